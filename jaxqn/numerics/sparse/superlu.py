"""Call SuperLU, SciPy's sparse LU factorisation, and tell its failures apart.

SciPy raises the same `RuntimeError` for a singular matrix as for a lack of memory.
"""

from typing import Any

import scipy.sparse.linalg


def factor(matrix: Any, **settings: Any) -> Any:
    """Return the factor, or None if the matrix is exactly singular."""
    try:
        return scipy.sparse.linalg.splu(matrix.tocsc(), **settings)
    except RuntimeError as error:
        if "alloc" in str(error).lower():
            raise MemoryError(
                f"SuperLU ran out of memory for a matrix of {matrix.shape[0]:,} rows. "
                "Use a matrix-free method, with options={'sparse': False}."
            ) from error
        if "singular" in str(error) or "failed to factorize" in str(error):
            return None
        raise


def without_pivoting(matrix: Any, ordering: str) -> Any:
    """Factor without pivoting. For a symmetric matrix this gives LDLᵀ, with D on U's diagonal."""
    options = {"SymmetricMode": True}
    return factor(matrix, permc_spec=ordering, diag_pivot_thresh=0, options=options)
