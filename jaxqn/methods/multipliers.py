"""The method for general constraints.

A primal-dual interior-point method runs first; see `loop/interior/`. If that does not end the
solve, the method of multipliers minimises one augmented Lagrangian after another within the bounds;
see `loop/schedule.py`. This file has the Newton step for those subproblems.

That step uses negative curvature. A shift that makes an indefinite Hessian definite would also
shorten the step along every convex direction, and would never leave a plane of symmetry.
"""

from jax import Array

from jaxqn.curvature.hessian import ExactHessian, NewtonState
from jaxqn.curvature.kkt import DenseKKTSolver, SparseKKTSolver
from jaxqn.curvature.model import CurvatureModel
from jaxqn.curvature.sparse import SparseLagrangian
from jaxqn.curvature.spectrum import decompose, flat_curvature
from jaxqn.loop.interior.primal_dual import PrimalDualStage
from jaxqn.loop.stages.stage import Stage
from jaxqn.methods.choice import prefers_gradients_alone, sparse_lagrangian_model
from jaxqn.methods.lbfgs import LimitedMemoryModel
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import restrict, restrict_matrix
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.sizes import scales
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import LineSearchRule
from jaxqn.steps.searches import Wolfe
from jaxqn.steps.within_box import BoundedLineSearchRule

# In a matrix with entries of at most 1, an eigenvalue below this many ulps is rounding error.
_ULPS_OF_A_CURVATURE = 16
# The step along an eigenvector moves no variable by more than this many times its scale. With 0.5
# or 10, fewer of CUTEst's bilinear problems were solved. The line search can still go further.
_LARGEST_RELATIVE_MOVE = 2


@pytree_dataclass
class IndefiniteHessian(ExactHessian):
    """The exact Hessian, with a direction that makes use of negative curvature."""

    def inverse_hessian(self, state: NewtonState) -> None:  # type: ignore[override]
        return None

    def direction(self, state: NewtonState, problem: Problem, point: Point) -> Array:
        """Return Newton's step if the Hessian is definite and that step is not too long.

        Otherwise build the step in the eigenvectors of the Hessian. Along each, go downhill by
        |slope| / |curvature|, up to a limit that the sizes of the variables set.
        """
        free, grad = problem.free(point), problem.free_gradient(point)
        hessian = restrict_matrix(state.hessian, free)
        scale = linalg.equilibrate(hessian, flat_curvature(point))
        newton = -linalg.solve_definite(hessian / scale / scale[:, None], grad / scale) / scale

        largest_move = _LARGEST_RELATIVE_MOVE * scales(problem, point.x)

        def by_eigenvalues() -> Array:
            curvatures, slopes, axes = decompose(hessian, grad, scale, free)
            floor = _ULPS_OF_A_CURVATURE * problem.eps
            sizes = xp.maximum(xp.abs(curvatures), floor)
            lengths = xp.abs(slopes) / sizes
            # Along the most negative curvature, go far enough for the model to decrease by as much
            # as it does in the rest of the step.
            is_lowest = (xp.arange(len(grad)) == 0) & (curvatures < -(problem.eps**0.5))
            decrease = xp.sum(xp.where(sizes > floor, lengths * xp.abs(slopes), 0))
            lengths = xp.where(is_lowest, xp.sqrt(decrease / sizes), lengths)
            lengths = xp.minimum(lengths, 1 / xp.max(xp.abs(axes) / largest_move[:, None], axis=0))
            return restrict(linalg.matmul(axes, xp.where(slopes > 0, -lengths, lengths)), free)

        return loops.replace_if(~xp.all(xp.abs(newton) <= largest_move), by_eigenvalues, newton)


@pytree_dataclass
class MethodOfMultipliers(Method):
    """The primal-dual method, and if that fails, Newton's method on the augmented Lagrangian."""

    name = "augmented-lagrangian"

    def parts(self, facts: ProblemFacts) -> Parts:
        if sparse := sparse_lagrangian_model(facts):
            return sparse, BoundedLineSearchRule(Wolfe())
        if prefers_gradients_alone(facts):
            return LimitedMemoryModel(), LineSearchRule(Wolfe())
        return IndefiniteHessian(), BoundedLineSearchRule(Wolfe())

    def first_stages(self, facts: ProblemFacts, model: CurvatureModel) -> tuple[Stage, ...]:
        if not model.exact:
            return ()
        solver = (
            SparseKKTSolver(model.kkt) if isinstance(model, SparseLagrangian) else DenseKKTSolver()
        )
        return (PrimalDualStage(solver, facts.constraints, facts.is_quadratic_programme()),)
