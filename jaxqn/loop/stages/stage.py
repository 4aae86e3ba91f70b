"""The interface of a stage, which is a cheap iteration that runs before the driver.

`FirstStages` in `sequence.py` runs the stages in turn and does the counting for them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.problems.residuals import Equations


class StageStep(NamedTuple):
    """The outcome of one pass of a stage."""

    memory: Any  # This is the stage's new state.
    moved: Array  # A pass that moved counts as an iteration.
    length: Array  # This multiple of the stage's step was taken.
    # This is `IN_FIRST_STAGES` to go on, `RUNNING` to hand over to the next stage or the driver, or
    # else a verdict.
    status: Array
    evaluations: Any = 1


class StageResult(NamedTuple):
    """What the last stage reports when it has ended."""

    status: Array
    cause: Array
    grad: Array  # This is JᵀF, the gradient of ½‖F‖².
    factor: Factor | None


class StageContext(NamedTuple):
    """What a stage is told about the solve at each pass."""

    problem: Any
    x0: Array  # This is the x0 that the user gave, even if the solve resumes from a state.
    tol: Array | None
    is_last_resort: bool  # The driver will not follow, as is the case with the quick verdict.
    is_last_pass: Array  # The limit on iterations or evaluations allows no further pass.
    # This tells from the residuals at the start whether a stored state belongs to this same
    # function. It is None if no state was passed.
    is_resumed: Callable[[Array], Array] | None
    nit: Array


class Stage:
    """A stage holds only fixed settings.

    What changes from pass to pass is in its state, `memory`, which has the attributes `x` and
    `residuals`.
    """

    # If the stage's state is part of a `State`, then its field names are a stored format.
    is_stored = True
    may_not_end = False  # If the stage could go on for ever, then `FirstStages` limits its steps.

    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def following(self, x: Array, residuals: Array) -> Any:
        """Return the state with which to go on from where another stage has ended."""
        raise NotImplementedError

    def advance(self, memory: Any, starting: Array, context: StageContext) -> StageStep:
        """Make one pass.

        It evaluates the function at `memory.x` if `starting`, and otherwise where the stage
        chooses.
        """
        raise NotImplementedError

    def conclude(self, memory: Any, status: Array, problem: Equations) -> StageResult:
        """Return the final status and its evidence. This is called on the last stage only."""
        raise NotImplementedError
