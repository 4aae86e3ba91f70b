"""Restarted GMRES, which solves a square system from its products and needs no transpose."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul

# A cycle that leaves more of the residual than this has stagnated, and so would the next.
_STAGNATION = 0.99


class Solution(NamedTuple):
    x: Array
    share: Array  # of the right side's norm that is left in the residual


class _Arnoldi(NamedTuple):
    basis: Array  # orthonormal rows
    rotation: Array  # makes the Hessenberg matrix triangular; column 0 is the right side
    columns: Array  # of that triangle
    filled: Array

    def share_left(self) -> Array:
        return vector.at(self.rotation, self.filled)[0]


def _extended(last: _Arnoldi, product: Callable[[Array], Array]) -> _Arnoldi:
    basis, rotation, columns, k = last
    image = product(vector.at(basis, k))
    column = xp.zeros_like(rotation[0])
    for _ in range(2):  # Gram-Schmidt on all rows at once is orthogonal only if done twice
        overlaps = rows.dot(basis, image)
        image, column = image - rows.combine(overlaps, basis), column + overlaps
    length, column = xp.sqrt(vector.dot(image, image)), matmul(rotation, column)

    pivot = xp.hypot(vector.at(column, k), length)
    # An image of zero gains nothing, and a quarter turn says so.
    cos, sin = (
        xp.where(pivot == 0, turned, side / pivot)
        for turned, side in ((0, vector.at(column, k)), (1, length))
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
    """Shrink the residual by `rtol`, in at most `cycles` times `restart` products."""
    size, restart = linalg.norm(rhs), min(restart, len(rhs))

    def cycle(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        (x, share), heading, left = carry
        start = _Arnoldi(
            rows.write(rows.zeros(restart + 1, rhs), xp.int32(0), heading),
            xp.eye(restart + 1, dtype=rhs.dtype),
            xp.zeros((restart, restart), rhs.dtype),
            xp.int32(0),
        )
        end = loops.while_loop(
            lambda last: (last.filled < restart) & (share * xp.abs(last.share_left()) > rtol),
            lambda last: _extended(last, product),
            start,
        )
        weights = linalg.solve_upper(end.columns.T, end.rotation[:-1, 0])
        step = rows.combine(xp.concatenate([weights, 0 * weights[:1]]), end.basis)
        kept = end.share_left()
        heading = xp.sign(kept) * rows.combine(vector.at(end.rotation, end.filled), end.basis)
        left = xp.where(xp.abs(kept) < _STAGNATION, left - 1, 0 * left)
        return Solution(x + share * step, share * xp.abs(kept)), heading, left

    start = Solution(xp.zeros_like(rhs), xp.sign(size))
    x, share = loops.while_loop(
        lambda carry: (carry[0].share > rtol) & (carry[2] > 0),
        cycle,
        (start, rhs / linalg.positive_or(size, 1), xp.asarray(cycles, xp.int32)),
    )[0]
    return Solution(size * x, share)
