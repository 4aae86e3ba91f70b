"""The true Hessian as a dense matrix, which Newton's method and its variants all hold."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.curvature.principal_axes import dense_quadratic
from jaxqn.curvature.spectrum import flat_curvature
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.problem import Point, Problem


class NewtonState(NamedTuple):
    """The Hessian at the iterate. The field names are part of the stored format."""

    hessian: Array
    scale: Array  # This is the diagonal of D: the largest scale that each variable has had.


@pytree_dataclass
class ExactHessian(CurvatureModel):
    """Evaluates the Hessian at each new iterate. Each method adds its own way to find a step."""

    scaled: bool = static(True)
    description = "dense Hessian"
    exact = True

    def init(self, problem: Problem) -> NewtonState:
        zeros = xp.zeros_like(problem.x0)
        return NewtonState(xp.outer(zeros, zeros), zeros)

    def update(self, state: NewtonState, problem: Problem, move: Move) -> NewtonState:
        def at_new_point() -> NewtonState:
            hessian = problem.hessian(move.new.x)
            if not self.scaled:
                return NewtonState(hessian, xp.ones_like(state.scale))
            scale = linalg.equilibrate(hessian, flat_curvature(move.new))
            return NewtonState(hessian, xp.maximum(state.scale, scale))

        return loops.replace_if(move.accepted, at_new_point, state)

    def local_quadratic(self, state: NewtonState, problem: Problem, point: Point) -> LocalQuadratic:
        return dense_quadratic(problem, point)

    def restart(self, state: NewtonState, restart_data: Any, when: Array) -> NewtonState:
        return state._replace(scale=xp.where(when, 0, state.scale))

    def inverse_hessian(self, state: NewtonState) -> Array:
        return linalg.invert(state.hessian)

    def product(self, state: NewtonState, problem: Problem, point: Point, v: Array) -> Array:
        return matmul(state.hessian, v)

    def curvature(self, state: NewtonState, problem: Problem, point: Point, s: Array) -> Array:
        """Return sᵀBs."""
        return vector.dot(s, self.product(state, problem, point, s))
