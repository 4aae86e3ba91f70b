"""A dense and a sparse matrix with the same few operations, for code that takes either."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import is_host, xp


class Dense(NamedTuple):
    """A matrix that is stored in full."""

    values: Array

    def times(self, v: Array) -> Array:
        return linalg.matmul(self.values, v)

    def transposed(self) -> "Dense":
        return Dense(self.values.T)

    def scaled(self, by_row: Array, by_column: Array) -> "Dense":
        return Dense(self.values * by_row[:, None] * by_column)

    def diagonal(self) -> Array:
        return linalg.diagonal(self.values)


class Sparse(NamedTuple):
    """A matrix that is stored as a list of entries, with the row and the column of each."""

    values: Array
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def _row_sums(self, entries: Any) -> Any:
        if is_host():
            return np.bincount(self.rows, entries, self.shape[0]).astype(entries.dtype)
        return xp.zeros(self.shape[0], entries.dtype).at[self.rows].add(entries)

    def times(self, v: Array) -> Array:
        return self._row_sums(self.values * v[self.columns])

    def transposed(self) -> "Sparse":
        return Sparse(self.values, self.columns, self.rows, self.shape[::-1])

    def scaled(self, by_row: Array, by_column: Array) -> "Sparse":
        return self._replace(values=self.values * by_row[self.rows] * by_column[self.columns])

    def diagonal(self) -> Array:
        return self._row_sums(xp.where(self.rows == self.columns, self.values, 0))


Matrix = Dense | Sparse


def magnitudes(matrix: Matrix) -> Matrix:
    return matrix._replace(values=xp.abs(matrix.values))


def squares(matrix: Matrix) -> Matrix:
    return matrix._replace(values=matrix.values * matrix.values)
