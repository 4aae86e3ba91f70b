"""What the opening asks of each of its phases."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.problems.residuals import Equations


class StageStep(NamedTuple):
    """What one pass of a phase led to."""

    memory: Any
    moved: Array  # it counts as an iteration
    length: Array  # the multiple of the phase's step that was taken
    status: Array  # `IN_FIRST_STAGES` to go on, `RUNNING` to hand over, or a verdict
    evaluations: Any = 1


class StageResult(NamedTuple):
    status: Array
    cause: Array
    grad: Array  # JᵀF
    factor: Factor | None


class StageContext(NamedTuple):
    problem: Any
    x0: Array  # as the user gave it, with or without a state
    tol: Array | None
    is_last_resort: bool  # no driver follows, as with the quick verdict
    is_last_pass: Array
    # Tells from the residuals at the start whether a stored memory is of this same function.
    # It is None if nothing was stored.
    is_resumed: Callable[[Array], Array] | None
    nit: Array


class Stage:
    """A phase is fixed settings. Its memory has the fields `x` and `residuals`."""

    is_stored = True  # its memory is part of a `State`, so its field names are a stored format
    may_not_end = False  # so the sequence must limit its steps

    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def following(self, x: Array, residuals: Array) -> Any:
        """Return the memory with which to go on from where another phase has ended."""
        raise NotImplementedError

    def advance(self, memory: Any, starting: Array, context: StageContext) -> StageStep:
        """Evaluate the function: at `memory.x` if `starting`, and else where the phase chooses."""
        raise NotImplementedError

    def conclude(self, memory: Any, status: Array, problem: Equations) -> StageResult:
        """Only the last phase is asked."""
        raise NotImplementedError
