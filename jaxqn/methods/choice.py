"""Choose between a dense, a sparse and a matrix-free model of the exact curvature.

A small problem gets a dense matrix. A large one gets a sparse factorisation if it has a useful
sparsity pattern. If it has none and a dense matrix would not fit, it may use products alone.
"""

from typing import Any

from jaxqn.curvature.gauss_newton import GaussNewtonFactor
from jaxqn.curvature.jacobian_solve import ByElimination, ByGMRES
from jaxqn.curvature.matrix_free import GaussNewtonProducts, HessianProducts
from jaxqn.curvature.model import CurvatureModel
from jaxqn.curvature.normal_equations import NormalEquations
from jaxqn.curvature.sparse import SparseGaussNewton, SparseHessian, SparseLagrangian
from jaxqn.loop.stages.newton import NewtonStage
from jaxqn.runtime.capacity import MODEST_ENTRIES
from jaxqn.runtime.method import ProblemFacts

# Up to this many variables, a dense solve takes under a second, which is about what finding a
# sparsity pattern takes.
_LARGEST_DENSE = 500
# A dense step with constraints takes n Hessian products and a few factorisations, each of which is
# about n³/50 units of work. Above this work for a step, L-BFGS is the faster, as long as there
# are few constraints for each variable. With many, it converges too slowly.
_CUBES_PER_WORK, _MOST_WORK_OF_A_DENSE_STEP, _FEW_CONSTRAINTS = 16, 8e7, 0.1
# If J has this many entries for each unit of a gradient's work, the n/10 products that are tried
# first cost a small share of its QR factorisation.
_ENTRIES_PER_WORK = 4


def sparse_hessian_model(facts: ProblemFacts, pattern: Any) -> CurvatureModel | None:
    """Return a model that forms no dense Hessian, or None if the dense one is better."""
    is_large = pattern is not None or facts.variables > _LARGEST_DENSE
    if is_large and facts.may_be_sparse:
        if factoriser := facts.find_factoriser(True, pattern):
            return SparseHessian(factoriser=factoriser)
        if pattern is not None and not facts.dense_fits:
            return HessianProducts()
    return None


def sparse_lagrangian_model(facts: ProblemFacts) -> CurvatureModel | None:
    """Return a sparse model for a constrained problem, or None if the dense one is to be used."""
    is_large = facts.variables > _LARGEST_DENSE and facts.may_be_sparse
    if is_large and (found := facts.find_constrained_factoriser()):
        return SparseLagrangian(factoriser=found[0], kkt=found[1])
    return None


def prefers_gradients_alone(facts: ProblemFacts) -> bool:
    """Tell whether a constrained problem with no useful pattern should use L-BFGS."""
    if facts.state is not None:
        return "memory.pairs" in facts.state.arrays
    n = facts.variables
    if not facts.dense_fits or n <= _LARGEST_DENSE or facts.constraints > n * _FEW_CONSTRAINTS:
        return not facts.dense_fits
    return n * facts.gradient_work() + n**3 / _CUBES_PER_WORK > _MOST_WORK_OF_A_DENSE_STEP


def _sparse_jacobian_model(facts: ProblemFacts) -> CurvatureModel | None:
    pattern = facts.jac_sparsity
    is_large = pattern is not None or facts.variables > _LARGEST_DENSE
    factoriser = is_large and facts.may_be_sparse and facts.find_factoriser(False, pattern)
    return SparseGaussNewton(factoriser=factoriser) if factoriser else None


def has_sparse_jacobian(facts: ProblemFacts) -> bool:
    return _sparse_jacobian_model(facts) is not None


def _dense_jacobian_model(facts: ProblemFacts) -> CurvatureModel:
    if facts.variables <= _LARGEST_DENSE or not (facts.may_be_sparse and facts.is_default):
        return GaussNewtonFactor()
    # A function that costs far less than J's size, as a convolution does, tries products first.
    is_cheap = facts.gradient_work() * _ENTRIES_PER_WORK < facts.residuals * facts.variables
    if not facts.dense_fits or (is_cheap and not facts.is_sharded) or facts.state is not None:
        return GaussNewtonProducts(may_form_jacobian=facts.dense_fits and not facts.is_sharded)
    return GaussNewtonFactor()


def jacobian_model(facts: ProblemFacts) -> CurvatureModel:
    """Return the Gauss-Newton model for a fit or a system of equations."""
    return _sparse_jacobian_model(facts) or _dense_jacobian_model(facts)


def square_system_model(facts: ProblemFacts) -> CurvatureModel:
    """Return the model for Newton's method on equations, which tries GMRES on a large system."""
    is_square = facts.residuals == facts.variables
    if not (is_square and facts.variables > _LARGEST_DENSE and facts.may_be_sparse):
        return jacobian_model(facts)
    return _sparse_jacobian_model(facts) or GaussNewtonProducts(may_form_jacobian=facts.dense_fits)


def damped_fit_model(facts: ProblemFacts) -> CurvatureModel:
    """Return the Gauss-Newton model for Levenberg-Marquardt, which may use the normal equations."""
    m, n = facts.residuals, facts.variables
    # Only pointwise residuals can give their Jacobian in chunks.
    fits = (min(m, n) ** 2 if facts.has_rows else m * n) <= MODEST_ENTRIES
    is_large = n > _LARGEST_DENSE
    is_better = facts.is_network() or (facts.has_rows and (not facts.dense_fits or is_large))
    if facts.state is not None:
        is_better = "memory.gram" in facts.state.arrays
    if not (fits and is_better and facts.may_be_sparse) or facts.is_sharded:
        return jacobian_model(facts)
    return _sparse_jacobian_model(facts) or NormalEquations(facts.is_network())


def newton_stage_for(model: CurvatureModel, mixing: Any = None) -> NewtonStage:
    """Return Newton's stage for a square system, with the linear solver that suits the model."""
    return NewtonStage(
        ByElimination() if model.dense else ByGMRES(model.lu, model.may_form_jacobian), mixing
    )
