"""Carry the errors of estimates over to a function of them, by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.curvature.inverse import constant
from jaxqn.inference.covariance import task_at
from jaxqn.inputs.start import from_table, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import is_traced, warn
from jaxqn.numerics.devices import entry_point
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime.kernels import outputs_at, problem_at
from jaxqn.runtime.solve import analyse
from jaxqn.task.task import Kind, Task

# Rounding the entries of C changes J C Jᵀ by up to an ulp of the sum of its terms' magnitudes. So a
# variance below this many such ulps gives an error that may be off by over 2%.
_ULPS_OF_A_VARIANCE = 25
# With an eps below this, so small a variance is as good as zero: its error is under a millionth of
# its terms'. That is how a quantity comes out that a constraint holds constant.
_FINE_EPS = 1e-14


def _errors(columns: Array, cov: Array, eps: float) -> Array:
    """Return the square roots of the diagonal of J C Jᵀ, given Jᵀ as `columns`."""
    variances = linalg.diagonal(cov)[:, None]
    is_undetermined = xp.any(xp.isinf(variances) & (columns != 0), axis=0)
    # A fixed variable adds no error, even where its slope is infinite.
    is_unused = xp.isinf(variances) | (variances == 0)
    columns, cov = xp.where(is_unused, 0, columns), xp.where(xp.isinf(cov), 0, cov)
    # Each column is divided by its largest contribution, whose square could overflow.
    spreads = xp.sqrt(xp.where(is_unused, 0, constant(variances)))
    sizes = linalg.positive_or(xp.max(xp.abs(constant(columns)) * spreads, axis=0), 1)
    columns = columns / sizes
    squares = xp.sum(columns * linalg.matmul(cov, columns), axis=0)
    terms = xp.sum(xp.abs(columns) * linalg.matmul(xp.abs(cov), xp.abs(columns)), axis=0)
    least = _ULPS_OF_A_VARIANCE * eps * constant(terms)
    is_lost = xp.abs(squares) <= least
    at_most = xp.where((eps < _FINE_EPS) | (least == 0), xp.sqrt(least), xp.nan)
    errors = xp.where(is_lost, at_most, xp.sqrt(xp.where(is_lost, 1, squares)))
    return xp.where(is_undetermined, xp.inf, sizes * errors)


def _propagated(task: Task, variables: list[Array], cov: Array) -> tuple[Any, Any]:
    x = task.layout.pack(variables)
    problem, (value, _) = problem_at(task, x), outputs_at(task, x)
    assert isinstance(problem, LeastSquares)
    errors = _errors(problem.jacobian_columns(x), cov.astype(x.dtype), task.eps)
    if task.is_complex:  # The rows of all the real parts come before those of the imaginary ones.
        real, imaginary = xp.split(errors, 2)
        errors = real + 1j * imaginary
    leaves, structure = jax.tree.flatten(value)
    pieces = xp.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1].tolist())
    shaped = (
        (piece if jnp.iscomplexobj(leaf) else piece.real).reshape(leaf.shape)
        for piece, leaf in zip(pieces, leaves, strict=True)
    )
    return value, jax.tree.unflatten(structure, shaped)


@entry_point
def propagate(g: Callable[[Any], Any], x: Any, cov: Any) -> tuple[Any, Any]:
    """Return g(x) and its standard errors, to first order in the errors of x.

        stderr = √diag(J C Jᵀ),   J = ∂g/∂x

    The time and memory grow in proportion to the size of g(x), so it may be a whole curve. It works
    under `jit`, `vmap` and `grad`.

    Args:
        g: A jittable function of x, which returns a number, an array or a pytree of them.
        x: The estimates, such as `fit.popt`.
        cov: Their covariance matrix C over the flattened x, such as `fit.pcov`.

    Returns:
        The value g(x), and its standard errors in the same structure. An error is infinite if its
        entry depends on a variable of infinite variance. It is NaN if float32 cannot resolve it. A
        complex one holds the errors of the real and the imaginary part.

    Examples:
        >>> import jaxqn
        >>> area, error = jaxqn.propagate(lambda p: p[0] * p[1], [3.0, 4.0], [[1, 0], [0, 1]])
        >>> print(area, error)
        12.0 5.0

    References:
        Casella and Berger, Statistical Inference, 2nd edition, section 5.5.
    """
    variables, _ = read_start(x)
    task = task_at(Kind.LEAST_SQUARES, g, x, (), None, None, None)
    matrix = jnp.asarray(cov) if is_traced(cov) else np.asarray(from_table(cov), float)
    size = task.layout.size
    if matrix.shape != (size, size) and (size, matrix.ndim) != (1, 0):
        raise ValueError(
            f"cov must be the {size}×{size} covariance matrix of x; got shape {matrix.shape}. For "
            "independent errors, pass np.diag(stderr**2). For a batch, use jax.vmap."
        )
    value, errors = analyse(_propagated, task, variables, matrix.reshape(size, size))
    if not is_traced(errors) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(errors)):
        warn(
            "Some errors are NaN. Either g or cov is not finite, or the errors of strongly "
            "correlated variables cancel beyond float32's digits. Centre the data, or use float64."
        )
    return value, errors
