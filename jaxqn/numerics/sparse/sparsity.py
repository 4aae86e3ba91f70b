"""Find the sparsity pattern of a matrix from its products, and recover its entries from a few.

If several columns have no nonzero row in common, one product with the sum of their unit vectors
gives all their entries. Such columns are given the same colour, and the whole matrix then costs one
product for each colour.

A row with many entries would force all of its columns to have different colours, so such rows are
left out. The recovered matrix is only a preconditioner for the true products, and conjugate
gradients make up for each missing row in a step or two.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

Product = Callable[[Any], Any]

# A row with more entries than this counts as dense. A 3-D stencil has 27 entries in a row, and each
# entry costs about one product.
LONGEST_ROW = 100
_MOST_DENSE_ROWS = 50
_MOST_COLOURS = 250
# `detect` splits each block of columns into this many parts at each level. Splitting in two would
# take as many products, in twice as many levels.
_SPLIT = 4
_SAMPLED_COLUMNS = 5


def _ones_at(rows: Any, columns: Any, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def without_rows(pattern: scipy.sparse.csr_array, dropped: np.ndarray) -> scipy.sparse.csr_array:
    rows, columns = pattern.nonzero()
    return _ones_at(rows[~dropped[rows]], columns[~dropped[rows]], pattern.shape)


def colour(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """Colour the columns greedily, so that no two with a row in common have the same colour."""
    by_column = pattern.tocsc()
    starts, indices = by_column.indptr.tolist(), by_column.indices.tolist()
    # For each row, `taken_in` holds the set of colours used so far, as the bits of an integer.
    taken_in, colours = [0] * pattern.shape[0], []
    for start, end in itertools.pairwise(starts):
        rows, taken = indices[start:end], 0
        for row in rows:
            taken |= taken_in[row]
        least = ~taken & (taken + 1)  # This is the lowest bit that is not set.
        for row in rows:
            taken_in[row] |= least
        colours.append(least.bit_length() - 1)
    return np.array(colours)


def detect(
    product: Product, shape: tuple[int, int]
) -> tuple[scipy.sparse.csr_array, np.ndarray] | None:
    """Return the sparsity pattern, and flags for the dense rows that were left out of it.

    Blocks of columns are split again and again, down to single columns. A product with a vector
    that is random on one block and zero elsewhere shows which rows have an entry in that block.
    Blocks of the same colour share a product. The result is None if the matrix is too dense.
    """
    (m, n), rng = shape, np.random.default_rng(0)
    index, weights = np.arange(n), rng.uniform(1, 2, n)
    samples = [
        np.count_nonzero(product(1.0 * (index == k)))
        for k in rng.integers(n, size=_SAMPLED_COLUMNS)
    ]
    if np.median(samples) > LONGEST_ROW * max(m / n, 1):
        return None
    width = _SPLIT ** int(np.ceil(np.log(max(n, 2)) / np.log(_SPLIT)))
    block_pattern, dense = _ones_at(np.arange(m), np.zeros(m, int), (m, 1)), np.zeros(m, bool)
    while width > 1:
        colours, (rows, blocks) = colour(block_pattern), block_pattern.nonzero()
        if colours.max() >= _MOST_COLOURS:
            return None
        width //= _SPLIT
        groups = _SPLIT * colours[index // width // _SPLIT] + index // width % _SPLIT
        is_nonzero = np.zeros((_SPLIT * (colours.max() + 1), m), bool)
        for group in np.unique(groups):
            is_nonzero[group] = product(weights * (groups == group)) != 0
        entry, part = np.nonzero(
            is_nonzero[_SPLIT * colours[blocks, None] + np.arange(_SPLIT), rows[:, None]]
        )
        count = -(-n // width)
        inside = (children := _SPLIT * blocks[entry] + part) < count
        block_pattern = _ones_at(rows[entry][inside], children[inside], (m, count))
        dense |= np.diff(block_pattern.indptr) > LONGEST_ROW
        if dense.sum() > _MOST_DENSE_ROWS:
            return None
        block_pattern = without_rows(block_pattern, dense)
    return block_pattern, dense


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The positions of the entries to recover, and a colour for each column."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray
    shape: tuple[int, int]
    symmetric: bool
    is_dense: np.ndarray  # This flags the dense rows, which were left out.

    @staticmethod
    def of(entries: scipy.sparse.csr_array, dense: np.ndarray, symmetric: bool) -> "Pattern":
        """Leave out the dense rows of `entries`, and colour the columns of what remains."""
        dense = dense | (np.diff(entries.indptr) > LONGEST_ROW)
        if symmetric:
            entries = entries + entries.T + scipy.sparse.eye_array(len(dense), dtype=bool)
        entries = without_rows(entries, dense)
        colours, (rows, columns) = colour(entries), entries.nonzero()
        if symmetric:
            # Only the diagonal entry of a dense row and its column is kept. The column gets a
            # colour of its own, so that this entry can be recovered.
            dense_indices, kept = np.flatnonzero(dense), ~dense[columns]
            colours[dense_indices] = (
                colours[~dense].max(initial=-1) + 1 + np.arange(len(dense_indices))
            )
            rows, columns = np.r_[rows[kept], dense_indices], np.r_[columns[kept], dense_indices]
        return Pattern(rows, columns, colours, entries.shape, symmetric, dense)

    @functools.cached_property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    def with_dense_rows(self) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the rows and columns of all entries of a symmetric matrix, dense rows included.

        The third result says where in the products each entry is found. A dense column has a colour
        of its own, so its product gives the whole column, and by symmetry the row as well.
        """
        dense, sparse = np.flatnonzero(self.is_dense), np.flatnonzero(~self.is_dense)
        kept, every = ~self.is_dense[self.rows], np.arange(self.shape[0])
        rows = np.r_[self.rows[kept], np.tile(every, len(dense))]
        columns = np.r_[self.columns[kept], np.repeat(dense, len(every))]
        mirrored_rows, mirrored_columns = np.repeat(dense, len(sparse)), np.tile(sparse, len(dense))
        sources = self.colours[np.r_[columns, mirrored_rows]], np.r_[rows, mirrored_columns]
        return np.r_[rows, mirrored_rows], np.r_[columns, mirrored_columns], sources

    def fits(self, product: Product, eps: float) -> bool:
        """Tell whether the pattern is right for the matrix whose products are given.

        It is if the recovered matrix reproduces a product with a random vector to half the digits.
        """
        colours = range(self.colour_count)
        matrix = self.recover(np.array([product(1.0 * (self.colours == k)) for k in colours]))
        v = np.random.default_rng(1).uniform(1, 2, self.shape[1])
        v = v * ~self.is_dense if self.symmetric else v
        is_missed = np.abs(product(v) - matrix @ v) > eps**0.5 * (abs(matrix) @ v)
        return not np.any(is_missed & ~self.is_dense)

    def recover(self, products: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix, given its product with the sum of the unit vectors of each colour."""
        values = np.asarray(products[self.colours[self.columns], self.rows], float)
        values = np.where(np.isfinite(values), values, 0)
        return scipy.sparse.csr_array((values, (self.rows, self.columns)), self.shape)
