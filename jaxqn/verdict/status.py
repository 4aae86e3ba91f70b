"""Why a solve stopped, as a code and in words."""

import enum


class Status(enum.IntEnum):
    """The values of `result.status`. Only `CONVERGED` is success."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    SADDLE = 5
    CALLBACK = 6
    INVALID_BOUNDS = 7
    NOT_A_ROOT = 8


# Codes of a solve in progress, which a user never sees.
RUNNING = -1
PAUSED = -2  # the method can do no more; the probe must go on or give a verdict
CHECKUP = -3  # the method has run for long; the probe may help it along

_EXPLANATIONS = {
    Status.CONVERGED: "Converged {after}: {error}{accuracy}.",
    Status.MAX_ITERATIONS: (
        "Reached the iteration limit {after}, with {error}{target}. "
        "Raise maxiter, or continue with state=result.state."
    ),
    Status.STALLED: (
        "Stalled {after}, with {error}{target}: no step makes progress. {remedy}"
        "Check for a kink, a jump, a region of NaN or a wrong custom gradient here; "
        "if the function has a limited domain, give bounds."
    ),
    Status.NONFINITE: (
        "The start, or the function or its gradient there, is NaN or infinite. "
        "Check the data, and choose a start where all are finite."
    ),
    Status.UNBOUNDED: (
        "The function seems unbounded below: it fell to {value:.3g} {after}. "
        "Check its sign, or give bounds."
    ),
    Status.SADDLE: (
        "Stopped at a saddle or maximum {after}, with {error}. "
        "Use a line search or method='trust-region', which go on downhill."
    ),
    Status.CALLBACK: "Stopped by the callback {after}, with {error}.",
    Status.INVALID_BOUNDS: "Some lower bound is above its upper bound, or NaN. Correct the bounds.",
    Status.NOT_A_ROOT: (
        "Found no root: {after}, {error} is at a local minimum{target}. "
        "Try another start; there may be no root."
    ),
}


def explain(
    status: Status, nit: int, value: float, error_name: str, error: float, tol: float | None
) -> str:
    no_tol = tol is None
    return _EXPLANATIONS[status].format(
        after=f"after {nit} iteration{'' if nit == 1 else 's'}",
        value=value,
        error=f"{error_name} = {error:.3g}",
        accuracy=", and no step gains more than rounding error"
        if no_tol
        else f" <= tol = {tol:.3g}",
        target="" if no_tol else f" (tol = {tol:.3g})",
        remedy="" if no_tol else "The dtype may not reach this tol: omit it, or use float64. ",
    )
