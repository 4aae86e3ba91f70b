"""Why a solve stopped."""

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


# Codes of a solve in progress, which a user never sees.
RUNNING = -1
CHECK_DUE = -2  # the method can do no more; the check must go on or give a verdict
PERIODIC_CHECK = -3  # the method has run for long; the check may help it along
REFORMULATE = -4  # the sum of squares needs another unit, or the constraints other multipliers
IN_FIRST_STAGES = -5  # the solve is in a phase of its opening


class Cause(enum.IntEnum):
    """What the verdict saw: the cause of a failure, or the evidence for a success."""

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
    cause: Array
    noise: Array  # in f, where that is the cause
    suspects: Any  # flags for the variables to name
    unmet: Any = None  # and for the constraints
    restarts: Any = None  # These are their number, and the iterates of the first and the last.


def first_case(cases: list, otherwise: Array | int) -> Array:
    """Return the code of the first (condition, code) pair that holds."""
    chosen = xp.asarray(otherwise, xp.int32)
    for holds, code in reversed(cases):
        chosen = xp.where(holds, xp.int32(code), chosen)
    return chosen
