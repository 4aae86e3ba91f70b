"""The precision test of a curve fit: has rounding spoilt the data, or the model's values?

A line through timestamps in float32 is the usual case. The solver then finds a
true minimum, but of a problem that is no longer the user's.
"""

from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.rounding import SPOILT_SHARE
from jaxqn.verdict.status import Cause, Status

# Terms this many times the data, or fewer, are no cancellation, even if the data are constant.
_HARMLESS_CANCELLATION = 64


def model_is_spoilt(
    columns: Array, x: Array, data_size: Array, data_spread: Array, eps: float
) -> Array:
    """Compare the rounding of the model's terms with the norms of y and of y less its mean."""
    terms = linalg.norm(linalg.matmul(xp.abs(x), xp.abs(columns)))
    cancels = (terms > _HARMLESS_CANCELLATION * data_size) & (data_spread > 0)
    return cancels & (eps / 2 * terms > SPOILT_SHARE * data_spread)


def is_coarse(values: Array, eps: float) -> Array:
    """Tell whether the spacing of floats is a visible share of the variation in some row."""
    values = xp.abs(values) if xp.iscomplexobj(values) else values
    rows = values.T if values.ndim == 2 and len(values) > values.shape[1] else values
    rows = rows if rows.ndim == 2 else rows.reshape(1, -1)
    size = linalg.positive_or(xp.max(xp.abs(rows), axis=1), 1)
    spread = xp.std(rows / size[:, None], axis=1)
    varies = xp.max(rows, axis=1) > xp.min(rows, axis=1)
    return xp.any(varies & (eps / 2 > SPOILT_SHARE * spread))


def overrule(status: Array, cause: Array, spoilt: Array) -> tuple[Array, Array]:
    """Return the status and its cause, given the outcome of the test."""
    applies = spoilt & ((status == Status.CONVERGED) | (status == Status.STALLED))
    return (
        xp.where(applies, xp.int32(Status.STALLED), status),
        xp.where(applies, xp.int32(Cause.PRECISION), cause),
    )
