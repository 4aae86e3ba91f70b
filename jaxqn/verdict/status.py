"""The codes that say why a solve stopped, or what it must do next."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp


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
    UNDETERMINED = 9
    INFEASIBLE = 10
    UNCONFIRMED = 11


# The negative codes belong to a solve in progress, and a user never sees them.
RUNNING = -1
# The method can do no more, so a convergence check must find a step or end the solve.
CHECK_DUE = -2
PERIODIC_CHECK = -3  # The method has run for long, and a check may find a better step.
REFORMULATE = -4  # The residuals need another unit, or the constraints other multipliers.
IN_FIRST_STAGES = -5  # The solve is in one of the stages that precede the main iteration.


class Cause(enum.IntEnum):
    """What the verdict found: the cause of a failure, or the evidence for a success."""

    NONE = 0
    KINK = 1
    JUMP = 2
    RAN_OFF = 3
    LOST_EFFECT = 4
    PRECISION = 5
    NOISE = 6
    CUT_SHORT = 7
    CERTIFICATE = 8
    NEGLIGIBLE_STEP = 9
    NO_DECREASE = 10
    EQUATIONS_MET = 11
    TOL_MET = 12
    SINGULAR_ROOT = 13
    DEPENDENT = 14
    UNBALANCED = 15
    SHRUNK = 16
    PLATEAU = 17
    RTOL_MET = 18
    WRONG_JACOBIAN = 19


class Diagnosis(NamedTuple):
    """The details from which the message of a result is written."""

    cause: Array
    noise: Array  # This is the noise in f, where noise is the cause.
    suspects: Any  # These flags mark the variables that the message should name.
    unmet: Any = None  # These flags mark the constraints that the message should name.
    # This holds the number of restarts, and the iterates at which the first and the last took
    # place.
    restarts: Any = None


def first_case(cases: list, otherwise: Array | int) -> Array:
    """Return the code of the first (condition, code) pair that holds."""
    chosen = xp.asarray(otherwise, xp.int32)
    for holds, code in reversed(cases):
        chosen = xp.where(holds, xp.int32(code), chosen)
    return chosen
