"""Solve the linear system for a solution's derivative with dense matrices.

The factorisation that the certificate made is reused if it is safely nonsingular. Otherwise the
matrix is factorised in a way that allows it to be singular, and a pseudo-inverse is used. If the
right-hand side has a component that the singular matrix cannot produce, the variables in the
corresponding null vector have no derivative.
"""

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

# A singular value counts as zero if it is at most this many times eps, relative to the largest.
_ULPS_OF_A_SINGULAR_VALUE = 4
# A component of a right-hand side or of a null vector is more than rounding error if its relative
# size exceeds eps to this power.
_SURE_DIGITS = 1 / 3


class LinearSystem(NamedTuple):
    """The system that determines dx. None of its fields carries a derivative."""

    product: Operator  # This multiplies a vector by the system's matrix.
    probe: Vector  # This is the right-hand side for a random change of the parameters.
    free: Vector  # This flags the variables that no bound holds.
    is_symmetric: bool
    is_kkt: bool
    eps: float


class _Inverse(NamedTuple):
    matrices: tuple[Array, ...]  # The inverse is the product of these.
    missing: Array  # This flags the variables that have no derivative.


def _without_derivative(left_null: Array, right_null: Array, system: LinearSystem) -> Array:
    """Flag the variables of each null vector along which the right-hand side has a component."""
    least, probe = system.eps**_SURE_DIGITS, restrict(system.probe, system.free)
    has_component = jnp.abs(matmul(probe, left_null)) > least * matmul(
        jnp.abs(probe), jnp.abs(left_null)
    )
    takes_part = jnp.abs(right_null) > least * jnp.max(jnp.abs(right_null), axis=0)
    return jnp.any(takes_part & has_component, axis=1)


def _symmetric_inverse(system: LinearSystem) -> _Inverse:
    """Return a pseudo-inverse of a symmetric matrix, from its principal axes."""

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
    """Return the inverse of a square matrix, or a pseudo-inverse by the SVD if that is unsafe."""
    free, matrix = system.free, stack_products(system.product, system.probe).T
    matrix = jnp.where(free & free[:, None], matrix, jnp.eye(len(free), dtype=matrix.dtype))

    def pseudo_inverse() -> _Inverse:
        # Rows and columns are scaled first, so that poor units are not taken for rank deficiency.
        rows = linalg.positive_or(jnp.max(jnp.abs(matrix), axis=1), 1)[:, None]
        columns = linalg.positive_or(jnp.max(jnp.abs(matrix) / rows, axis=0), 1)
        left, singular, right = jnp.linalg.svd(matrix / rows / columns)
        is_null = singular <= _ULPS_OF_A_SINGULAR_VALUE * system.eps * singular[0]
        left = left / rows
        inverse = matmul(jnp.where(is_null, 0, right.T / singular), left.T) / columns[:, None]
        left, right = (jnp.where(is_null, side, 0) for side in (left, right.T))
        # A row of zeros, as at a multiple root, makes the derivative 0/0. The probe is set to 1 in
        # such a row, so that the derivative is flagged as missing.
        is_zero_row = jnp.all(matrix == 0, axis=1) & (not system.is_kkt)
        probed = system._replace(probe=jnp.where(is_zero_row, 1, system.probe))
        return _Inverse((inverse,), _without_derivative(left, right, probed))

    # Dependent constraints are common, and rounding error can make their matrix seem nonsingular.
    if system.is_kkt:
        return pseudo_inverse()
    factor = regular_factor(matrix)
    regular = _Inverse((factor.matrix,), jnp.zeros_like(free))
    return loops.replace_if(~factor.is_safe(system.eps), pseudo_inverse, regular)


def by_a_factor(
    system: LinearSystem, factor: Factor | None, is_wanted: Array
) -> tuple[tuple, Vector]:
    """Return a solve and its transpose, and flags for the variables that have no derivative.

    `factor` is the certificate's, if there is one. An unsafe one is replaced only if `is_wanted`.
    """
    template = system.probe
    flat = system._replace(
        product=lambda v: vector.flat(system.product(vector.shaped(v, template))),
        probe=vector.flat(template),
        free=vector.flat(system.free),
    )
    invert = _symmetric_inverse if system.is_symmetric else _general_inverse
    if factor is None:
        inverse = invert(flat)
    else:
        matrices: tuple = (
            (factor.matrix.T, factor.matrix) if system.is_symmetric else (factor.matrix,)
        )
        known = _Inverse(matrices, jnp.zeros_like(flat.free))
        inverse = rarely(is_wanted & ~factor.is_safe(system.eps), lambda _: invert(flat), (), known)
    matrices = vector.finite_or_zero(inverse.matrices)

    def solve(_: Any, rhs: Vector) -> Vector:
        image = functools.reduce(lambda v, m: matmul(m, v), reversed(matrices), vector.flat(rhs))
        return vector.shaped(image, template)

    def transposed(_: Any, rhs: Vector) -> Vector:
        return vector.shaped(functools.reduce(matmul, matrices, vector.flat(rhs)), template)

    return (solve, transposed), vector.shaped(inverse.missing, template)
