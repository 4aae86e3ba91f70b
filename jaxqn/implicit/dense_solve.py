"""A derivative's dense solve: by the certificate's factor, or else by one that can be singular."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.local_quadratic import Factor, regular_factor
from jaxqn.curvature.principal_axes import principal_axes
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.iterative.conjugate_gradient import Operator
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import stack_products
from jaxqn.tracing.rarely import rarely

_ULPS_OF_A_SINGULAR_VALUE = 4
# A share of a right side, or of a null vector, beyond this power of eps is not rounding.
_SURE_DIGITS = 1 / 3


class LinearSystem(NamedTuple):
    """None of it carries a derivative."""

    product: Operator
    probe: Vector  # the right side for a random change
    free: Vector
    is_symmetric: bool
    is_kkt: bool
    eps: float


class _Inverse(NamedTuple):
    matrices: tuple[Array, ...]  # whose product it is
    missing: Array  # flags for the variables that no solution determines


def _without_derivative(left_null: Array, right_null: Array, system: LinearSystem) -> Array:
    """Flag the variables of each null vector along which the right side pushes."""
    least, probe = system.eps**_SURE_DIGITS, restrict(system.probe, system.free)
    pushed = jnp.abs(matmul(probe, left_null)) > least * matmul(jnp.abs(probe), jnp.abs(left_null))
    takes_part = jnp.abs(right_null) > least * jnp.max(jnp.abs(right_null), axis=0)
    return jnp.any(takes_part & pushed, axis=1)


def _symmetric_inverse(system: LinearSystem) -> _Inverse:
    def hessian_in(basis: Array) -> Array:
        return matmul(stack_products(system.product, system.probe, basis.T), basis)

    axes = principal_axes(
        hessian_in, system.free, jnp.ones_like(system.probe), system.eps, least_passes=2
    )
    basis, null = (jnp.where(flags, axes.unit, 0) for flags in (~axes.is_null, axes.is_null))
    scale = jnp.sqrt(linalg.positive_or(jnp.abs(axes.diagonal), 1))
    signed = jnp.where(axes.is_negative, -basis, basis)
    return _Inverse((signed, basis.T), _without_derivative(null, null * scale[:, None], system))


def _general_inverse(system: LinearSystem) -> _Inverse:
    free, matrix = system.free, stack_products(system.product, system.probe).T
    matrix = jnp.where(free & free[:, None], matrix, jnp.eye(len(free), dtype=matrix.dtype))

    def pseudo_inverse() -> _Inverse:
        # Scale first, so that units cannot pose as rank deficiency.
        rows = linalg.positive_or(jnp.max(jnp.abs(matrix), axis=1), 1)[:, None]
        columns = linalg.positive_or(jnp.max(jnp.abs(matrix) / rows, axis=0), 1)
        left, singular, right = jnp.linalg.svd(matrix / rows / columns)
        is_null, left = (
            singular <= _ULPS_OF_A_SINGULAR_VALUE * system.eps * singular[0],
            left / rows,
        )
        inverse = matmul(jnp.where(is_null, 0, right.T / singular), left.T) / columns[:, None]
        left, right = (jnp.where(is_null, side, 0) for side in (left, right.T))
        # An equation with no slope at all, as at a multiple root, leaves the derivative as 0/0.
        is_blank = jnp.all(matrix == 0, axis=1) & (not system.is_kkt)
        pushing = system._replace(probe=jnp.where(is_blank, 1, system.probe))
        return _Inverse((inverse,), _without_derivative(left, right, pushing))

    if system.is_kkt:  # dependent constraints are usual, and rounding can make them look regular
        return pseudo_inverse()
    factor = regular_factor(matrix)
    regular = _Inverse((factor.matrix,), jnp.zeros_like(free))
    return loops.replace_if(~factor.is_safe(system.eps), pseudo_inverse, regular)


def by_a_factor(
    system: LinearSystem, factor: Factor | None, is_wanted: Array
) -> tuple[tuple, Vector]:
    """Return a solve and its transpose, and flags for the variables that have no derivative."""
    like = system.probe
    flat = system._replace(
        product=lambda v: vector.flat(system.product(vector.shaped(v, like))),
        probe=vector.flat(like),
        free=vector.flat(system.free),
    )
    afresh = _symmetric_inverse if system.is_symmetric else _general_inverse
    if factor is None:
        inverse = afresh(flat)
    else:
        matrices: tuple = (
            (factor.matrix.T, factor.matrix) if system.is_symmetric else (factor.matrix,)
        )
        known = _Inverse(matrices, jnp.zeros_like(flat.free))
        inverse = rarely(is_wanted & ~factor.is_safe(system.eps), lambda _: afresh(flat), (), known)
    matrices = vector.finite_or_zero(inverse.matrices)

    def solve(_: Any, rhs: Vector) -> Vector:
        image = functools.reduce(lambda v, m: matmul(m, v), reversed(matrices), vector.flat(rhs))
        return vector.shaped(image, like)

    def transposed(_: Any, rhs: Vector) -> Vector:
        return vector.shaped(functools.reduce(matmul, matrices, vector.flat(rhs)), like)

    return (solve, transposed), vector.shaped(inverse.missing, like)
