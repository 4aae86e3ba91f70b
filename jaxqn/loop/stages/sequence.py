"""Run the first stages of a solve, each going on from where the one before gave up.

The stages are cheap iterations that compute no gradient of ½‖F‖² and keep no progress record. This
module counts their steps, reports them to the monitor, and hands what they leave unsolved to the
driver.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.loop.stages.stage import Stage, StageContext, StageResult
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import Equations
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Limits, Progress

# A nonsingular root takes about a dozen of Newton's steps. Near a singular root they can halve x
# for ever, which only the verdict can end. So after this many, the driver takes over and runs a
# periodic check at once.
_MOST_STEPS = 100


class StageCounters(NamedTuple):
    """The status and the counts that all the stages share."""

    status: Array  # This is `IN_FIRST_STAGES`, `RUNNING` once the driver is due, or a final status.
    stage: Array  # This is the index of the stage that is running.
    starting: Array  # The stage has not yet evaluated its starting point.
    steps: Array  # This counts the steps of Newton's method on this function.
    was_in_driver: Array  # The solve resumes a state that the driver left for this same function.
    nit: Array
    nfev: Array
    log: Any


class FirstStagesState(NamedTuple):
    """What the first stages carry from one call of `FirstStages.advance` to the next."""

    point: Point
    counters: StageCounters
    cause: Array
    factor: Factor | None
    stored: Any  # This is the state of the first stage, if that is part of a `State`.
    working: Any  # This is the state of the last stage, if that is not part of a `State`.

    def stripped(self) -> "FirstStagesState":
        """Drop the working state, which a batch would otherwise write out for every member."""
        return self._replace(working=None)


@dataclasses.dataclass(frozen=True)
class FirstStages:
    """The stages of one solve, and the loop that runs them."""

    # There is a stored stage, or one that is not stored, or both in that order.
    stages: tuple[Stage, ...]
    problem: Equations
    limits: Limits
    monitor: Monitor
    start: Checkpoint  # A damping of 0 in it marks a solve that is still in its first stages.
    control: Any  # This is the state of the step rule with which the driver takes over.
    factor: Factor | None  # This is an empty factor, if the driver keeps one at all.
    is_quick: bool
    x0: Array  # This is the x0 that the user gave, even if the solve resumes from a state.
    has_state: bool  # The solve resumes from a state that the user passed.

    def begin(self) -> FirstStagesState:
        start, last, no = self.start, self.stages[-1], xp.array(False)
        x = self.problem.box.project(start.x)
        status = first_case([(self.is_valid(), IN_FIRST_STAGES)], Status.INVALID_BOUNDS)
        log = self.monitor.begin(x, start.nit)
        counters = StageCounters(
            status, xp.int32(0), ~no, start.progress.since_check, no, start.nit, start.nfev, log
        )
        point = Point(x, start.value, 0 * x, self.zero_residuals(x))
        stored = start.first_stages and self.first_memory(x)
        working = None if last.is_stored else last.init(x)
        return FirstStagesState(point, counters, xp.int32(Cause.NONE), self.factor, stored, working)

    def first_memory(self, x: Array) -> Any:
        """Return the first stage's state. A stored one is used only if it is at this same x."""
        stored = self.start.first_stages
        if not self.has_state:
            return stored
        return vector.select(vector.equal(x, stored.x), stored, self.stages[0].init(x))

    def is_valid(self) -> Array:
        return self.problem.box.is_valid()

    def zero_residuals(self, x: Array) -> Array:
        return 0 * x

    def point_at(self, x: Array, residuals: Array, grad: Any) -> Point:
        return Point(x, self.problem.cost(residuals), grad, residuals)

    def shown(self, memory: Any) -> tuple[Point, Array]:
        """Return the point for the history, and its error."""
        point = self.point_at(memory.x, memory.residuals, None)
        return point, self.problem.error(point)

    def is_solved(self, status: Array, error: Array) -> Array:
        return status == Status.CONVERGED if self.limits.tol is None else error <= self.limits.tol

    def was_in_driver(self, residuals: Array) -> Array:
        """Tell whether the stored solve had already reached the driver, on this same function."""
        control = self.start.control
        has_damped = hasattr(control, "damping") and control.damping > 0
        return self._is_resumed(residuals) & has_damped

    def advance(
        self, first_stages: FirstStagesState, until: Any = None, once: bool = False
    ) -> FirstStagesState:
        """Run the stages until they end, or until `until` steps have been taken.

        With `once`, make a single pass and trace no loop.
        """
        _, counters, _, _, stored, working = first_stages
        if stored is not None:
            was_first = (counters.status == IN_FIRST_STAGES) & (counters.stage == 0)
            counters, stored = self._iterate(0, counters, stored, until, once)
        if stored is not None and working is not None:
            begun = self.stages[1].following(stored.x, stored.residuals)
            working = vector.select(was_first, begun, working)
            goes_on = was_first & (counters.status == RUNNING) & ~counters.was_in_driver
            status = xp.where(goes_on, xp.int32(IN_FIRST_STAGES), counters.status)
            counters = counters._replace(
                status=status, stage=counters.stage + goes_on, starting=counters.starting | goes_on
            )
        if working is not None and not (once and stored is not None):
            counters, working = self._iterate(len(self.stages) - 1, counters, working, until, once)
        last = stored if working is None else working

        def ending() -> StageResult:
            return self._ending(last, counters.status)

        found = StageResult(
            counters.status, first_stages.cause, first_stages.point.grad, first_stages.factor
        )
        found = (
            ending()
            if until is None
            else loops.replace_if(counters.status != IN_FIRST_STAGES, ending, found)
        )
        point = self.point_at(last.x, last.residuals, found.grad)
        counters = counters._replace(status=found.status)
        return FirstStagesState(point, counters, found.cause, found.factor, stored, working)

    def _ending(self, memory: Any, status: Array) -> StageResult:
        """Return the last stage's conclusion, with its factor only if that is safe to use."""
        found = self.stages[-1].conclude(memory, status, self.problem)
        # With a `tol`, success means only that it is met, so the stage cannot withdraw it.
        if self.limits.tol is not None:
            found = found._replace(status=status)
        if factor := found.factor:
            factor = factor.kept_if(factor.is_safe(self.problem.eps) & (found.status >= 0))
        return found._replace(factor=factor)

    def _iterate(
        self, number: int, counters: StageCounters, memory: Any, until: Any, once: bool
    ) -> tuple[StageCounters, Any]:
        """Repeat the passes of the stage with this number for as long as it is the running one."""

        def goes_on(carry: tuple[StageCounters, Any]) -> Array:
            is_its_turn = (carry[0].status == IN_FIRST_STAGES) & (carry[0].stage == number)
            return is_its_turn & (until is None or carry[0].nit < until)

        one_pass = functools.partial(self._pass, number)
        if once:
            return loops.update_if(goes_on((counters, memory)), one_pass, (counters, memory))
        return loops.main_loop(goes_on, one_pass, (counters, memory))

    def _is_resumed(self, residuals: Array) -> Array:
        """Tell whether these residuals give the stored value, so that the function is the same."""
        return self.problem.is_same_value(
            self.point_at(residuals, residuals, None).value, self.start.value
        )

    def _pass(self, number: int, carry: tuple[StageCounters, Any]) -> tuple[StageCounters, Any]:
        """Make one pass of a stage, count and record it, and apply the stopping tests."""
        (old, memory), stage, tol = carry, self.stages[number], self.limits.tol
        is_last_pass = self.limits.are_reached(old.nit, old.nfev + 1)
        is_resumed = self._is_resumed if self.has_state else None
        context = StageContext(
            self.problem, self.x0, tol, self.is_quick, is_last_pass, is_resumed, old.nit
        )
        memory, moved, length, status, evaluations = stage.advance(memory, old.starting, context)
        nit, nfev, (point, error) = old.nit + moved, old.nfev + evaluations, self.shown(memory)

        steps, was_in_driver = old.steps + (moved & stage.may_not_end), xp.array(False)
        if number == 0 and self.has_state:
            steps = xp.where(old.starting & ~self._is_resumed(memory.residuals), 0, steps)
            was_in_driver = old.starting & self.was_in_driver(memory.residuals)
        log, halt = self.monitor.record(old.log, (nit, nfev), point, error, length, moved)
        cases = [
            (self.is_solved(status, error), Status.CONVERGED),
            (status > Status.CONVERGED, status),
            (halt, Status.CALLBACK),
            ((status != IN_FIRST_STAGES) | was_in_driver | (steps >= _MOST_STEPS), RUNNING),
            (self.limits.are_reached(nit, nfev), Status.MAX_ITERATIONS),
        ]
        status = first_case(cases, IN_FIRST_STAGES)
        counters = StageCounters(
            status, old.stage, xp.array(False), steps, was_in_driver, nit, nfev, log
        )
        return counters, memory

    def to_solver_state(self, state: SolverState, first_stages: FirstStagesState) -> SolverState:
        """Return the solver state at the point that the stages have reached.

        The given `state` must be one with which the driver has not yet begun to iterate.
        """
        counters, control = first_stages.counters, self.control
        if hasattr(control, "damping"):
            control = control._replace(damping=control.damping * (counters.status == RUNNING))
        progress = Progress.begin(self.problem, first_stages.point)
        # After Anderson's steps x is usually a root already, from which damped steps could only
        # drift away. So a periodic check is due at once.
        is_due = (counters.steps >= _MOST_STEPS) | (len(self.stages) > 1)
        is_due &= counters.status == RUNNING
        progress = progress._replace(
            since_check=xp.where(is_due, progress.check_interval, counters.steps)
        )
        stored = (self.start.progress, self.start.control)
        progress, control = vector.select(counters.was_in_driver, stored, (progress, control))
        return state._replace(
            point=first_stages.point,
            plan=state.plan._replace(control=control),
            progress=progress,
            status=counters.status,
            cause=first_stages.cause,
            nit=counters.nit,
            nfev=counters.nfev,
            log=counters.log,
            factor=first_stages.factor,
            first_stages=first_stages,
        )
