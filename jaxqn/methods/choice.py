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

# Up to these numbers of variables, a dense solve takes about a second in all, which is less than
# finding a sparsity pattern takes. A Hessian stays dense for longer than a Jacobian, because only
# the dense model gives `hess_inv`.
_LARGEST_DENSE_JACOBIAN, _LARGEST_DENSE_HESSIAN = 500, 2000


def sparse_hessian_model(facts: ProblemFacts, pattern: Any) -> CurvatureModel | None:
    """Return a model that forms no dense Hessian, or None if the dense one is better."""
    is_large = pattern is not None or facts.variables > _LARGEST_DENSE_HESSIAN
    if is_large and facts.may_be_sparse:
        if factoriser := facts.find_factoriser(True, pattern):
            return SparseHessian(factoriser=factoriser)
        if pattern is not None and not facts.dense_fits:
            return HessianProducts()
    return None


def sparse_lagrangian_model(facts: ProblemFacts) -> CurvatureModel | None:
    """Return a sparse model for a constrained problem, or None if the dense one is to be used."""
    is_large = facts.variables > _LARGEST_DENSE_JACOBIAN and facts.may_be_sparse
    if is_large and (found := facts.find_constrained_factoriser()):
        return SparseLagrangian(factoriser=found[0], kkt=found[1])
    if not facts.dense_fits:
        raise ValueError(
            f"With constraints, {facts.variables:,} variables need a sparse Hessian and Jacobian "
            "whose factor stays sparse, and none was found. Each variable may meet at most 100 "
            "others, in f and in all but 50 of the constraints; index arrays must be concrete, and "
            "nothing sharded. Otherwise, add the constraints to f as a penalty and use 'lbfgs'."
        )
    return None


def _sparse_jacobian_model(facts: ProblemFacts) -> CurvatureModel | None:
    pattern = facts.jac_sparsity
    is_large = pattern is not None or facts.variables > _LARGEST_DENSE_JACOBIAN
    factoriser = is_large and facts.may_be_sparse and facts.find_factoriser(False, pattern)
    return SparseGaussNewton(factoriser=factoriser) if factoriser else None


def has_sparse_jacobian(facts: ProblemFacts) -> bool:
    return _sparse_jacobian_model(facts) is not None


def _dense_jacobian_model(facts: ProblemFacts) -> CurvatureModel:
    is_too_large = facts.variables > _LARGEST_DENSE_JACOBIAN and not facts.dense_fits
    if is_too_large and facts.may_be_sparse and facts.is_default:
        return GaussNewtonProducts()
    return GaussNewtonFactor()


def jacobian_model(facts: ProblemFacts) -> CurvatureModel:
    """Return the Gauss-Newton model for a fit or a system of equations."""
    return _sparse_jacobian_model(facts) or _dense_jacobian_model(facts)


def damped_fit_model(facts: ProblemFacts) -> CurvatureModel:
    """Return the Gauss-Newton model for Levenberg-Marquardt, which may use the normal equations."""
    m, n = facts.residuals, facts.variables
    # Only pointwise residuals can give their Jacobian in chunks.
    fits = (min(m, n) ** 2 if facts.has_rows else m * n) <= MODEST_ENTRIES
    is_large = n > _LARGEST_DENSE_JACOBIAN
    is_better = facts.is_network() or (facts.has_rows and (not facts.dense_fits or is_large))
    if facts.state is not None:
        is_better = "memory.gram" in facts.state.arrays
    if not (fits and is_better and facts.may_be_sparse) or facts.is_sharded:
        return jacobian_model(facts)
    return _sparse_jacobian_model(facts) or NormalEquations(facts.is_network())


def newton_stage_for(model: CurvatureModel, mixing: Any = None) -> NewtonStage:
    """Return Newton's stage for a square system, with the linear solver that suits the model."""
    return NewtonStage(ByElimination() if model.dense else ByGMRES(model.lu), mixing)
