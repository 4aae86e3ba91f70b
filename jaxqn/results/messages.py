"""Say in words why a solve stopped, and what to try.

Each message is a template. The one for the status and its cause is used if it exists, and
otherwise the one for the status alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.verdict.status import Cause, Status

# A message names at most this many variables or constraints, and counts the rest.
_MOST_NAMED = 4

_BY_STATUS = {
    Status.CONVERGED: "Converged {after}: {error}{evidence}.",
    Status.MAX_ITERATIONS: (
        "Reached the iteration limit {after}, with {error}{target}. "
        "Raise maxiter, or any limit on evaluations, or continue with state=result.state."
    ),
    Status.STALLED: (
        "Stalled {after}, with {error}{target}: no step makes progress. {remedy}"
        "Check for a kink, a jump, a region of NaN or a wrong custom gradient here; "
        "if the function has a limited domain, give bounds."
    ),
    Status.NONFINITE: (
        "{nonfinite} is NaN or infinite {where}. "
        "Check the data, and choose a start where all is finite."
    ),
    Status.UNBOUNDED: (
        "The function seems unbounded below: it fell to {value:.3g} {after}, "
        "as {suspects} ran off. Check its sign, or give bounds."
    ),
    Status.SADDLE: (
        "Stopped at a saddle or maximum {after}, with {error}. "
        "Use a line search or method='trust-region', which go on downhill."
    ),
    Status.CALLBACK: "Stopped by the callback {after}, with {error}.",
    Status.INVALID_BOUNDS: (
        "Some lower bound is above its upper bound, or NaN; or a 2×2 nest of bounds could be both "
        "two (low, high) pairs and the two sides. Pass a correct jaxqn.Bounds(lower, upper)."
    ),
    Status.INFEASIBLE: (
        "Found no feasible point: {after}, the violation of {unmet} is at a local minimum of "
        "{violation:.3g}. Check that the constraints and bounds can all hold, or try another start."
    ),
    Status.UNCONFIRMED: (
        "Stopped {after}, with {error}{target}, where the certificate does not hold. "
        "This may still be a solution: go on with state=result.state and verdict='full'."
    ),
    Status.NOT_A_ROOT: ("Found no root: {after}, {error} is at a local minimum{target}. {region}"),
}
_BY_CAUSE = {
    (
        Status.CONVERGED,
        Cause.KINK,
    ): "Converged {after} on a kink: the gradients around x enclose zero.",
    (Status.CONVERGED, Cause.NOISE): (
        "Converged {after} to within the function's own noise, which is about {noise:.1g}: {error}."
    ),
    (Status.STALLED, Cause.KINK): (
        "Stalled {after}, with {error}{target}: f rises in proportion to a step that should lower "
        "it, and neither noise nor a minimum on a kink explains that. {remedy}"
        "Check for a wrong custom gradient here."
    ),
    (Status.STALLED, Cause.JUMP): (
        "Stalled {after}, with {error}{target}: f jumps, overflows or turns NaN right beside x. "
        "{remedy}If the function has a limited domain, give bounds."
    ),
    (Status.STALLED, Cause.NOISE): (
        "Stalled {after}: rounding error in f is as large as any change in it here, as beside a "
        "singular matrix. Give bounds that keep x away from this point{finer}."
    ),
    (Status.STALLED, Cause.CUT_SHORT): (
        "Stalled {after}, with {error}: the problem is too ill-conditioned for conjugate gradients "
        "to confirm a solution. That is usual for a network, whose x may still be good. Otherwise "
        "use newton, or lbfgs with a preconditioner, or pass tol{finer}."
    ),
    (Status.STALLED, Cause.PRECISION): (
        "Stopped {after}: rounding to {dtype} corrupts over 1% of the variation in the data or "
        "the model. Centre x and y by subtracting their offsets{finer}."
    ),
    (Status.STALLED, Cause.WRONG_JACOBIAN): (
        "The jac given disagrees with differences of the function, in its derivatives by "
        "{suspects}. Correct it, or leave it out if the function is written with jax.numpy."
    ),
    (Status.STALLED, Cause.DEPENDENT): (
        "Stalled {after}, with {error}: the constraints are too nearly dependent for {dtype} to "
        "meet them, and f may be far off. Remove the redundant ones{finer}."
    ),
    (Status.STALLED, Cause.UNBALANCED): (
        "Stalled {after}, with {error}: no multipliers balance the gradient of f. If a constraint "
        "has a kink, write it smoothly: for Σ|x| ≤ b, split x into two parts that are not negative."
    ),
    (Status.STALLED, Cause.SHRUNK): (
        "Stalled {after}, with {error}: x is so much smaller than its start that the constraints "
        "are not resolved. Start nearer its size, or change its units."
    ),
    (Status.NOT_A_ROOT, Cause.JUMP): (
        "Found no root: {after}, F changes sign at x without nearing zero, as at a pole or a jump; "
        "{error}. Give bounds that leave this point out."
    ),
    (Status.NOT_A_ROOT, Cause.RAN_OFF): (
        "Found no root: {after}, x has run off to where F only fades or rounds to zero. "
        "Try another start, or give bounds; a map may diverge and have no fixed point."
    ),
    (Status.NOT_A_ROOT, Cause.PLATEAU): (
        "Found no root: {after}, x is on a plateau where F does not change in any direction, as "
        "when it underflows. Start nearer the scale of the problem, or take logarithms. If F is "
        "meant to be zero everywhere, pass tol."
    ),
    (Status.UNDETERMINED, Cause.PLATEAU): (
        "Stopped on a plateau {after}: f stays at {value:.6g} in every direction, as when it "
        "underflows. Start nearer the scale of the problem, or minimise a logarithm."
    ),
    (Status.UNDETERMINED, Cause.RAN_OFF): (
        "Found no finite minimum {after}: {suspects} ran off while f levelled out at {value:.6g}. "
        "Try another start, give bounds or a penalty, or use a simpler model."
    ),
    (Status.UNDETERMINED, Cause.LOST_EFFECT): (
        "Stopped on a plateau {after}: {suspects} lost all separate effect on a fit that is still "
        "poor, at cost {value:.6g}. Start nearer the scale of the data, or give bounds."
    ),
}
_EVIDENCE = {
    Cause.CERTIFICATE: "the derivatives are regular, and Newton's correction is within rounding",
    Cause.NEGLIGIBLE_STEP: "Newton's step is negligible, and f falls along no flat direction",
    Cause.RTOL_MET: "f is estimated to be within rtol of its minimum",
    Cause.EQUATIONS_MET: "each equation is met to within the rounding of x",
    Cause.SINGULAR_ROOT: "each equation is met, at a root whose Jacobian is singular or infinite",
}
_WITHOUT_BOUNDS = "Try another start; there may be no root, as when a map diverges."
_WITHIN_BOUNDS = (
    "There may be none within the bounds. Widen them, or try another start; with one unknown, "
    "choose bounds at which F has opposite signs."
)
_NO_DECREASE = "no step gains more than rounding error"


class MessageFacts(NamedTuple):
    """What a message needs to know about a finished solve. None of the values is traced."""

    status: Status
    cause: Cause
    noise: float
    nit: int
    value: Any
    error_name: str
    error: float
    tol: float | None
    x: Any
    grad: Any
    residuals: Any  # This is None for a minimisation.
    jacobian: Any
    suspects: Any  # These flags, shaped like x, mark the variables that the message should name.
    labels: Sequence[str]  # These are the names of the variables, if x is a vector that has them.
    violation: float | None
    unmet: Any  # These flags, shaped like the constraints, mark those that are violated.
    is_bounded: bool


def _flagged_names(flags: Any, root: str, labels: Sequence[str] = ()) -> str:
    """Name the entries that a pytree of flags marks, by their labels or by paths from `root`."""
    names, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(flags):
        places = np.argwhere(leaf)
        count += len(places)
        for place in places[:_MOST_NAMED].tolist():
            index = str(place) if place else ""
            names.append(labels[place[0]] if labels else root + jax.tree_util.keystr(path) + index)
    more = f" and {count - _MOST_NAMED} more" if count > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _not_finite(tree: Any) -> Any:
    """Return a pytree of flags that mark the entries that are NaN or infinite."""

    def flags(leaf: Any) -> Any:
        is_float = hasattr(leaf, "dtype") and jax.numpy.issubdtype(leaf.dtype, np.inexact)
        return ~np.isfinite(leaf) if is_float else None

    return jax.tree.map(flags, tree)


def _first_not_finite(facts: MessageFacts) -> str:
    """Name the first quantity that is not finite, trying x, then values, then derivatives."""
    if names := _flagged_names(_not_finite(facts.x), "x", facts.labels):
        return f"The value of {names}"
    if rows := _flagged_names(_not_finite(facts.residuals), "residual"):
        return f"The value of {rows}"
    if facts.violation is not None and not np.isfinite(facts.violation):
        return f"The value of {_flagged_names(facts.unmet, 'constraints')}"
    if not np.isfinite(facts.value) and facts.residuals is None:
        return "The function"
    names = _flagged_names(_not_finite(facts.grad), "x", facts.labels)
    rows = "the function" if facts.violation is None else "the function or a constraint"
    if facts.jacobian is not None:
        rows = _flagged_names(~np.isfinite(facts.jacobian).all(axis=1), "residual") or rows
    return f"The derivative of {rows} with respect to {names or 'x'}"


def explain(facts: MessageFacts) -> str:
    """Return the message for a finished solve."""
    tol, dtype = facts.tol, np.asarray(facts.value).dtype
    after = f"after {facts.nit} iteration{'' if facts.nit == 1 else 's'}"
    error = f"{facts.error_name} = {facts.error:.3g}"
    if facts.violation is not None:
        error = f"violation = {facts.violation:.3g} and {error}"
    has_suspects = facts.suspects is not None and (
        facts.status in (Status.UNBOUNDED, Status.UNDETERMINED)
        or facts.cause == Cause.WRONG_JACOBIAN
    )
    return _BY_CAUSE.get((facts.status, facts.cause), _BY_STATUS.get(facts.status, "")).format(
        after=after,
        noise=facts.noise,
        where=after if facts.nit else "at the start",
        value=float(facts.value),
        error=error,
        violation=facts.violation,
        unmet=_flagged_names(facts.unmet, "constraints"),
        evidence=f"; {_EVIDENCE.get(facts.cause, _NO_DECREASE)}"
        if tol is None
        else f" <= tol = {tol:.3g}",
        target="" if tol is None else f" (tol = {tol:.3g})",
        remedy="" if tol is None else "The dtype may not reach this tol: omit it, or use float64. ",
        region=_WITHIN_BOUNDS if facts.is_bounded else _WITHOUT_BOUNDS,
        dtype=dtype,
        finer="" if dtype == np.float64 else ", or use float64 by setting jax_enable_x64",
        suspects=(has_suspects and _flagged_names(facts.suspects, "x", facts.labels)) or "x",
        nonfinite=facts.status == Status.NONFINITE and _first_not_finite(facts),
    )


def describe_restarts(total: int, first: int, last: int) -> str:
    """Return a sentence on the method's restarts to add to a message, if there were any."""
    if total > 1:
        return f" The method was restarted {total} times, from iterate {first} to {last}."
    return f" The method was restarted at iterate {first}." if total else ""
