"""Estimate standard errors that remain valid when the model of the noise is wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn.curvature import inverse
from jaxqn.inference.covariance import inverse_information, task_at
from jaxqn.inputs.start import from_table, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import is_host
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.devices import entry_point
from jaxqn.problems.box import restrict
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime.kernels import problem_at
from jaxqn.runtime.solve import analyse
from jaxqn.task.task import Kind, Task


def _losses(fun: Callable[..., Any], x: Any, *args: Any) -> Array:
    losses = jnp.asarray(fun(x, *args))
    if losses.ndim != 1 or len(losses) < 2 or jnp.iscomplexobj(losses):
        raise ValueError(
            "sandwich needs a function that returns a vector with one real loss for each case, and "
            f"not their sum; got {losses.dtype}{list(losses.shape)}."
        )
    return losses


def _total(fun: Callable[..., Any], x: Any, *args: Any) -> Array:
    return jnp.sum(_losses(fun, x, *args))


def _cluster_numbers(clusters: Any, cases: int) -> Any:
    """Number the distinct labels from 0."""
    labels = clusters if is_traced(clusters) else np.asarray(from_table(clusters))
    if labels.shape != (cases,):
        raise ValueError(f"clusters needs a label for each of {cases} cases; got {labels.shape}.")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=cases)[1]
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("A label in clusters is missing. Give it a value, or drop its case.")
    # Labels of mixed types cannot be sorted as they are.
    sortable = labels.astype(str) if labels.dtype == object else labels
    distinct, numbers = np.unique(sortable, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("clusters needs at least two distinct labels, since scores sum to zero.")
    return numbers.astype(np.int32)


def _summed_within(scores: Array, numbers: Array) -> Array:
    """Add up the rows of each cluster. The rows that no cluster uses are zero."""
    if not is_host():
        return jax.ops.segment_sum(scores, numbers, len(scores))
    sums: Any = np.zeros_like(scores)
    np.add.at(sums, numbers, scores)
    return sums


def _sandwich(
    total: Task, each: Task, variables: list[Array], numbers: Array | None
) -> tuple[Array, list[Array]]:
    x = total.layout.pack(variables)
    root, is_undetermined = inverse_information(total, x)
    problem = problem_at(each, x)
    assert isinstance(problem, LeastSquares)
    scores = restrict(problem.jacobian_columns(x).T, problem.box.not_fixed())
    scores = scores if numbers is None else _summed_within(scores, numbers)
    # Row i is H⁻¹sᵢ, the influence of case i. Forming SᵀS first would square a condition number.
    influences = linalg.matmul(linalg.matmul(scores, root.T), root)
    matrix, errors = inverse.covariance_of(influences, is_undetermined)
    return matrix, total.layout.unpack(errors)


@entry_point
def sandwich(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    clusters: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = None,
) -> tuple[Array, Any]:
    """Return the covariance of the minimiser of a sum of losses, without trusting their model.

    With H the Hessian of the sum, and the score sᵢ the gradient of the loss of case i,

        C = H⁻¹ (Σ sᵢsᵢᵀ) H⁻¹.

    It has no small-sample factor, and does not depend on the scale of the losses. It works under
    `jit`, `vmap` and `grad`.

    Args:
        fun: A jittable function `fun(x, *args)` that returns a vector with one loss for each case.
        x: The minimum of the sum of those losses.
        args: Further arguments of `fun`.
        clusters: A label for each case. The scores are summed within each cluster, so that its
            cases need not be independent.
        bounds, fixed, constraints: As for `covariance`.

    Returns:
        The covariance matrix over the flattened variables, and the standard errors like `x`.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> y = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> cov, stderr = jaxqn.sandwich(lambda mean: (y - mean) ** 2, 3.0)
        >>> print(f"{stderr:.4f}")
        0.7906

    References:
        White, Maximum Likelihood Estimation of Misspecified Models, Econometrica 50, 1982.
    """
    variables, skeleton = read_start(x)
    each = task_at(Kind.LEAST_SQUARES, Partial(_losses, fun), x, args, bounds, fixed, None)
    total = task_at(Kind.MINIMIZE, Partial(_total, fun), x, args, bounds, fixed, constraints)
    numbers = None if clusters is None else _cluster_numbers(clusters, each.residual_count)
    matrix, errors = analyse(_sandwich, total, each, variables, numbers)
    return matrix, skeleton.fill(errors)
