"""Curvature models for a sparse Hessian or Jacobian.

Columns that share no row get the same colour, so one product for each colour gives all the entries
of the matrix. A factorisation of that matrix then preconditions conjugate gradients on the true
products. With a complete sparsity pattern they end after one step. An entry that the pattern lacks
costs more steps, and changes no answer.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.matrix_free import (
    GaussNewtonProducts,
    HessianProducts,
    newton_step,
    quadratic_by_products,
)
from jaxqn.curvature.model import Move
from jaxqn.numerics import loops, rows, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.iterative.conjugate_gradient import Operator
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.sparse.definite import Factoriser
from jaxqn.numerics.sparse.kkt import SparseKKT
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.numerics.sparse.sparsity import Pattern
from jaxqn.numerics.vector import Vector
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares
from jaxqn.tracing.host_call import call_host

# With this tolerance a step is almost exact. Rounding error in the products allows no tighter one
# in float32.
_RELATIVE_RESIDUAL = 1e-3


def flat_product(problem: Problem, point: Point, symmetric: bool) -> Callable[[Array], Array]:
    """Return the product with the Hessian, or with the weighted Jacobian, on flat arrays."""

    def product(flat: Array) -> Array:
        v = vector.shaped(flat.astype(point.value.dtype), point.x)
        if symmetric:
            return vector.flat(problem.hessian_product(point.x, v))
        assert isinstance(problem, LeastSquares) and point.residuals is not None
        return problem.reweight(point.residuals)[0] * problem.jacobian_product(point.x, v)

    return product


def by_superlu(function: Callable[..., Any], like: Array, *arrays: Array) -> Array:
    """Call a function that uses SciPy's SuperLU, through a host callback if the solve is traced.

    The result must have the shape and dtype of `like`.
    """
    if is_host():
        return function(*arrays)
    remedy = "It is sparse, and factors with SciPy. Pass options={'sparse': False}."
    return call_host(function, like, remedy, *arrays)


def products_by_colour(pattern: Pattern, product: Operator, dtype: Any) -> Array:
    """Return one product for each colour, from which the pattern's entries are recovered."""
    colours = xp.asarray(pattern.colours)

    def add(k: Array, stack: Array) -> Array:
        return rows.write(stack, k, vector.finite_or_zero(product((colours == k).astype(dtype))))

    empty = xp.zeros((pattern.colour_count, pattern.shape[0]), dtype)
    return loops.repeat(pattern.colour_count, add, empty)


def coloured_products(pattern: Pattern, problem: Problem, point: Point) -> Array:
    """Return `products_by_colour` for a problem's Hessian or Jacobian at a point."""
    product = flat_product(problem, point, pattern.symmetric)
    return products_by_colour(pattern, product, point.value.dtype)


def inverse_by_lu(lu: SparseLU, products: Array, transposed: bool = False) -> Operator:
    """Return the function that solves with the sparse matrix that `products` determine."""
    return lambda v: by_superlu(functools.partial(lu.solve, transposed), v, products, v)


def factor_at(
    factoriser: Factoriser, problem: Problem, point: Point, damping: Vector
) -> tuple[Operator, Vector]:
    """Return a function that solves with the sparse matrix plus `damping`, and a diagonal shift.

    The shift is what had to be added besides, to make the matrix positive definite.
    """
    products, x = coloured_products(factoriser.pattern, problem, point), vector.flat(point.x)
    free = problem.free(point)
    inputs = (
        products,
        xp.ones(len(x), bool) if free is None else vector.flat(free),
        xp.zeros_like(x) if damping is None else vector.flat(damping),
    )

    def inverse(v: Vector) -> Vector:
        return vector.shaped(by_superlu(factoriser.solve, x, *inputs, vector.flat(v)), point.x)

    return inverse, vector.shaped(by_superlu(factoriser.ridge, x, *inputs), point.x)


class _SparseFactor:
    """The methods with which a sparse model preconditions the solves of a matrix-free one."""

    factoriser: Factoriser
    operator: Callable[[Problem, Point], Operator]

    def factor(self, problem: Problem, point: Point, damping: Vector) -> tuple[Operator, Vector]:
        return factor_at(self.factoriser, problem, point, damping)

    def inverse_at(self, problem: Problem, point: Point) -> Operator:
        return self.factor(problem, point, None)[0]

    def _step(self, problem: Problem, point: Point, damping: Vector) -> Vector:
        inverse, ridge = self.factor(problem, point, damping)
        ridge = ridge if damping is None else vector.add_scaled(ridge, 1, damping)
        product = self.operator(problem, point)

        def shifted(v: Vector) -> Vector:
            return vector.add_scaled(product(v), 1, vector.multiply(ridge, v))

        return newton_step(shifted, inverse, problem, point, _RELATIVE_RESIDUAL)

    def direction(self, state: Any, problem: Problem, point: Point) -> Vector:
        return self._step(problem, point, None)

    def damped_step(
        self, state: Any, problem: Problem, point: Point, damping: Array
    ) -> tuple[Vector, Array]:
        return self._step(problem, point, vector.scale(damping, state.diagonal)), damping

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        true_product = functools.partial(problem.hessian_product, point.x)
        inverse = self.inverse_at(problem, point)
        return quadratic_by_products(
            self.operator(problem, point), problem, point, inverse, true_product
        )


@pytree_dataclass
class SparseHessian(_SparseFactor, HessianProducts):
    """Newton's model for a sparse Hessian."""

    factoriser: Factoriser = static(None)
    description = "sparse Hessian"

    def update(self, state: Any, problem: Problem, move: Move) -> Any:
        return self.update_with_scale(state, problem, move)


@pytree_dataclass
class SparseGaussNewton(_SparseFactor, GaussNewtonProducts):
    """The Gauss-Newton model for a sparse Jacobian."""

    factoriser: Factoriser = static(None)
    description = "sparse Jacobian"

    @property
    def lu(self) -> SparseLU:
        return self.factoriser.lu


@pytree_dataclass
class SparseLagrangian(_SparseFactor, HessianProducts):
    """Newton's model for an augmented Lagrangian with a sparse Hessian.

    A constraint on many variables would make the factor dense. It is therefore left out of the
    factor, and conjugate gradients make up for it.
    """

    factoriser: Factoriser = static(None)
    kkt: SparseKKT = static(None)
    description = "sparse Hessian"

    def factor(self, problem: Problem, point: Point, damping: Vector) -> tuple[Operator, Vector]:
        assert isinstance(problem, AugmentedLagrangian)
        sparser: Any = copy.copy(problem)
        if dense_rows := self.kkt.dense_rows:
            flags = np.isin(np.arange(len(problem.range.lower)), dense_rows)
            sparser.hessian_product = lambda x, v: problem.product_without(x, v, xp.asarray(flags))
        return super().factor(sparser, point, damping)


@pytree_dataclass
class SparseTakeover(SparseHessian):
    """Sparse Newton, when it takes over another method's solve. It leaves that state unchanged."""

    def update(self, state: Any, problem: Problem, move: Move) -> Any:
        return state
