"""Estimate the order of convergence from the iterates of a solve."""

from typing import Any

import jax
import numpy as np

from jaxqn.lab.traces import recorded
from jaxqn.loop.monitor import History
from jaxqn.results.result import Result


def convergence_order(source: Result | History, solution: Any = None, last: int = 4) -> float:
    """Estimate the order q with which the errors eₖ of a solve tend to zero.

        eₖ₊₁ ≈ C eₖ^q,   so that   log eₖ₊₁ ≈ log C + q log eₖ

    The estimate is the slope of the straight line that fits these logarithms best.

    Args:
        source: A result of a solve with `history=True`, or its history.
        solution: The exact solution, from which the errors are measured. Without it, the lengths
            of the steps are used, since they shrink with the same order.
        last: How many errors to fit. They are the last ones that are above rounding error.

    Returns:
        The order q, which is 1 for linear and 2 for quadratic convergence.

    Raises:
        ValueError: If fewer than three errors are above rounding error.

    Examples:
        >>> import jaxqn
        >>> from jaxqn import lab
        >>> pure = jaxqn.Newton(line_search=jaxqn.FixedStep(), modify=False)
        >>> result = jaxqn.root(lambda x: x**2 - 2, 2.0, method=pure, history=True)
        >>> round(lab.convergence_order(result, 2**0.5))
        2

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, appendix A.2.
    """
    x = recorded(source).x
    if solution is None:
        differences = np.diff(x, axis=0)
    else:
        one_vector = (
            np.ravel(solution)
            if isinstance(solution, list | tuple) and np.isscalar(solution[0])
            else solution
        )
        differences = x - np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(one_vector)])
    errors = np.linalg.norm(differences, axis=1)
    rounding = 16 * np.finfo(x.dtype).eps * np.linalg.norm(x[-1])
    below = np.flatnonzero(errors <= rounding)
    logs = np.log(errors[: below[0] if below.size else None][-last:])
    if len(logs) < 3:
        raise ValueError(
            f"An order needs 3 errors above rounding, and there are {len(logs)}. "
            "Start further away, or use float64."
        )
    return float(np.polyfit(logs[:-1], logs[1:], 1)[0])
