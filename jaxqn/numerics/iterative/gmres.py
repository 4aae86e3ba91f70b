"""Restarted GMRES, which solves a square system Ax = b from products with A, and needs no Aᵀ.

The Arnoldi process builds an orthonormal basis of the Krylov space spanned by r, Ar, A²r, ...,
where r is the residual. In that basis A is a Hessenberg matrix, which Givens rotations make
triangular. A triangular solve then gives the step that minimises ‖b − Ax‖ over the space. To limit
the memory, the basis is discarded after a fixed number of products, which is one cycle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul

# If a cycle leaves more than this fraction of the residual, it has stagnated, and so would the
# next.
_STAGNATION = 0.99


class Solution(NamedTuple):
    """An approximate solution of Ax = b, and how accurate it is."""

    x: Array
    share: Array  # This is the relative residual ‖b − Ax‖ / ‖b‖.


class _Arnoldi(NamedTuple):
    """The state of the Arnoldi process within one cycle."""

    basis: Array  # Its rows are an orthonormal basis of the Krylov space.
    # This is the product of the Givens rotations that make the Hessenberg matrix triangular. Its
    # column 0 is the right side of the triangular system.
    rotation: Array
    columns: Array  # Each row of this holds one column of the triangular matrix.
    filled: Array  # This is the number of columns that have been computed.

    def relative_residual(self) -> Array:
        """Return, up to its sign, the fraction of the residual that this cycle has left so far."""
        return vector.at(self.rotation, self.filled)[0]


def _arnoldi_step(last: _Arnoldi, product: Callable[[Array], Array]) -> _Arnoldi:
    """Add one vector to the basis, and one column to the triangular matrix."""
    basis, rotation, columns, k = last
    image = product(vector.at(basis, k))
    column = xp.zeros_like(rotation[0])
    # Classical Gram-Schmidt, which treats all rows at once, gives orthogonality only if done twice.
    for _ in range(2):
        projections = rows.dot(basis, image)
        image, column = image - rows.combine(projections, basis), column + projections
    length, column = xp.sqrt(vector.dot(image, image)), matmul(rotation, column)

    pivot = xp.hypot(vector.at(column, k), length)
    # If the new column is zero, it cannot reduce the residual. A rotation by 90 degrees then keeps
    # the residual's norm as it was.
    cos, sin = (
        xp.where(pivot == 0, if_zero, side / pivot)
        for if_zero, side in ((0, vector.at(column, k)), (1, length))
    )
    upper, lower = vector.at(rotation, k), vector.at(rotation, k + 1)
    upper, lower = cos * upper + sin * lower, cos * lower - sin * upper
    return _Arnoldi(
        rows.write(basis, k + 1, image / linalg.positive_or(length, 1)),
        rows.write(rows.write(rotation, k, upper), k + 1, lower),
        rows.write(columns, k, xp.where(xp.arange(len(column)) == k, pivot, column)[:-1]),
        k + 1,
    )


def gmres(
    product: Callable[[Array], Array], rhs: Array, rtol: Any, restart: int, cycles: Any
) -> Solution:
    """Solve Ax = rhs to a relative residual of `rtol`, in at most `cycles` · `restart` products."""
    rhs_norm = linalg.norm(rhs)
    restart = min(restart, len(rhs))

    def cycle(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        (x, relative_norm), unit_residual, cycles_left = carry
        start = _Arnoldi(
            rows.write(rows.zeros(restart + 1, rhs), xp.int32(0), unit_residual),
            xp.eye(restart + 1, dtype=rhs.dtype),
            xp.zeros((restart, restart), rhs.dtype),
            xp.int32(0),
        )
        end = loops.while_loop(
            lambda last: (
                (last.filled < restart) & (relative_norm * xp.abs(last.relative_residual()) > rtol)
            ),
            lambda last: _arnoldi_step(last, product),
            start,
        )
        weights = linalg.solve_upper(end.columns.T, end.rotation[:-1, 0])
        step = rows.combine(xp.concatenate([weights, 0 * weights[:1]]), end.basis)
        reduction = end.relative_residual()
        unit_residual = xp.sign(reduction) * rows.combine(
            vector.at(end.rotation, end.filled), end.basis
        )
        cycles_left = xp.where(xp.abs(reduction) < _STAGNATION, cycles_left - 1, 0 * cycles_left)
        return (
            Solution(x + relative_norm * step, relative_norm * xp.abs(reduction)),
            unit_residual,
            cycles_left,
        )

    start = Solution(xp.zeros_like(rhs), xp.sign(rhs_norm))
    x, relative_norm = loops.while_loop(
        lambda carry: (carry[0].share > rtol) & (carry[2] > 0),
        cycle,
        (start, rhs / linalg.positive_or(rhs_norm, 1), xp.asarray(cycles, xp.int32)),
    )[0]
    return Solution(rhs_norm * x, relative_norm)
