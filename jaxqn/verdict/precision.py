"""The precision test of a curve fit: has rounding corrupted the data or the model's values?

The usual case is a straight line through timestamps in float32. The solver then finds a true
minimum, but of a problem that is no longer the user's.
"""

from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.rounding import MAX_ROUNDING_SHARE
from jaxqn.verdict.status import Cause, Status

# If the model's terms are at most this many times the size of the data, they do not count as
# cancelling, even if the data are constant.
_HARMLESS_CANCELLATION = 64


def model_loses_precision(
    columns: Array, x: Array, data_size: Array, data_spread: Array, eps: float
) -> Array:
    """Tell whether cancellation in the model leaves an error that is visible in the data.

    The size of the model's terms is ‖|J||x|‖, where `columns` is Jᵀ. It is compared with
    `data_size`, which is ‖y‖, and with `data_spread`, which is the norm of y less its mean.
    """
    terms = linalg.norm(linalg.matmul(xp.abs(x), xp.abs(columns)))
    cancels = (terms > _HARMLESS_CANCELLATION * data_size) & (data_spread > 0)
    return cancels & (eps / 2 * terms > MAX_ROUNDING_SHARE * data_spread)


def is_coarse(values: Array, eps: float) -> Array:
    """Tell whether the spacing of floats is a visible share of the variation in some row."""
    values = xp.abs(values) if xp.iscomplexobj(values) else values
    rows = values.T if values.ndim == 2 and len(values) > values.shape[1] else values
    rows = rows if rows.ndim == 2 else rows.reshape(1, -1)
    size = linalg.positive_or(xp.max(xp.abs(rows), axis=1), 1)
    spread = xp.std(rows / size[:, None], axis=1)
    varies = xp.max(rows, axis=1) > xp.min(rows, axis=1)
    return xp.any(varies & (eps / 2 > MAX_ROUNDING_SHARE * spread))


def overrule(status: Array, cause: Array, is_imprecise: Array) -> tuple[Array, Array]:
    """Return the status and its cause, changed to a failure of precision if the test found one."""
    applies = is_imprecise & ((status == Status.CONVERGED) | (status == Status.STALLED))
    return (
        xp.where(applies, xp.int32(Status.STALLED), status),
        xp.where(applies, xp.int32(Cause.PRECISION), cause),
    )
