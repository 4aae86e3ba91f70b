"""The opening of a solve: lean iterations, each going on from where the last gave up.

They take no gradient and keep no record of progress. What they leave goes to the driver.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Factor
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.opening.phase import Ending, Phase, Setting
from jaxqn.loop.run import Checkpoint, Run
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import Equations
from jaxqn.steps.damping import Damper
from jaxqn.verdict.progress import Limits, Watch
from jaxqn.verdict.status import OPENING, RUNNING, Cause, Status, first_case

# A regular root takes a dozen of Newton's steps. A singular one halves x for ever, which the
# verdict can end; so a checkup follows at once.
_MOST_STEPS = 100


class Tally(NamedTuple):
    status: Array  # `OPENING`, or `RUNNING` once the driver is due, or a final status
    phase: Array  # the number of the one that is running
    starting: Array  # the phase has not yet evaluated its start
    steps: Array  # of Newton's, on this function
    was_in_driver: Array  # the start is a state of the driver's own, for this same function
    nit: Array
    nfev: Array
    log: Any


class Opening(NamedTuple):
    point: Point
    tally: Tally
    cause: Array
    factor: Factor | None
    stored: Any  # the first phase's memory, if that is part of a `State`
    working: Any  # the last phase's, if it is not

    def stripped(self) -> "Opening":
        """Drop what only the iteration needs, which a batch would write out for every member."""
        return self._replace(working=None)


@dataclasses.dataclass(frozen=True)
class Sequence:
    phases: tuple[Phase, ...]  # a stored one, or one that is not, or both
    problem: Equations
    limits: Limits
    monitor: Monitor
    start: Checkpoint  # in which a damping of 0 marks a solve that is still in the opening
    control: Any  # with which the driver takes over
    factor: Factor | None  # a blank one, if the driver keeps any
    is_quick: bool
    x0: Array  # as the user gave it, with or without a state
    has_state: bool  # the start is one that the user passed

    def begin(self) -> Opening:
        start, last, no = self.start, self.phases[-1], xp.array(False)
        x = self.problem.box.project(start.x)
        status = first_case([(self.is_valid(), OPENING)], Status.INVALID_BOUNDS)
        log = self.monitor.begin(x, start.nit)
        tally = Tally(
            status, xp.int32(0), ~no, start.watch.unprobed, no, start.nit, start.nfev, log
        )
        point = Point(x, start.value, 0 * x, self.blank_residuals(x))
        stored, working = (
            start.opening and self.first_memory(x),
            None if last.is_stored else last.init(x),
        )
        return Opening(point, tally, xp.int32(Cause.NONE), self.factor, stored, working)

    def first_memory(self, x: Array) -> Any:
        stored = self.start.opening
        if not self.has_state:
            return stored
        return vector.select(vector.equal(x, stored.x), stored, self.phases[0].init(x))

    def is_valid(self) -> Array:
        return self.problem.box.is_valid()

    def blank_residuals(self, x: Array) -> Array:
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
        control = self.start.control
        has_damped = isinstance(control, Damper) and control.damping > 0
        return self._is_resumed(residuals) & has_damped

    def advance(self, opening: Opening, until: Any = None, once: bool = False) -> Opening:
        """Go on until `until` steps have been taken; with `once`, make one pass and no loop."""
        _, tally, _, _, stored, working = opening
        if stored is not None:
            was_first = (tally.status == OPENING) & (tally.phase == 0)
            tally, stored = self._iterate(0, tally, stored, until, once)
        if stored is not None and working is not None:
            begun = self.phases[1].following(stored.x, stored.residuals)
            working = vector.select(was_first, begun, working)
            goes_on = was_first & (tally.status == RUNNING) & ~tally.was_in_driver
            status = xp.where(goes_on, xp.int32(OPENING), tally.status)
            tally = tally._replace(
                status=status, phase=tally.phase + goes_on, starting=tally.starting | goes_on
            )
        if working is not None and not (once and stored is not None):
            tally, working = self._iterate(len(self.phases) - 1, tally, working, until, once)
        last = stored if working is None else working

        def ending() -> Ending:
            return self._ending(last, tally.status)

        found = Ending(tally.status, opening.cause, opening.point.grad, opening.factor)
        found = (
            ending() if until is None else loops.replace_if(tally.status != OPENING, ending, found)
        )
        point = self.point_at(last.x, last.residuals, found.grad)
        tally = tally._replace(status=found.status)
        return Opening(point, tally, found.cause, found.factor, stored, working)

    def _ending(self, memory: Any, status: Array) -> Ending:
        found = self.phases[-1].conclude(memory, status, self.problem)
        if self.limits.tol is not None:  # success then means no more than that the tol is met
            found = found._replace(status=status)
        if factor := found.factor:
            factor = factor.kept_if(factor.is_safe(self.problem.eps) & (found.status >= 0))
        return found._replace(factor=factor)

    def _iterate(
        self, number: int, tally: Tally, memory: Any, until: Any, once: bool
    ) -> tuple[Tally, Any]:
        def goes_on(carry: tuple[Tally, Any]) -> Array:
            is_its_turn = (carry[0].status == OPENING) & (carry[0].phase == number)
            return is_its_turn & (until is None or carry[0].nit < until)

        one_pass = functools.partial(self._pass, number)
        if once:
            return loops.update_if(goes_on((tally, memory)), one_pass, (tally, memory))
        return loops.main_loop(goes_on, one_pass, (tally, memory))

    def _is_resumed(self, residuals: Array) -> Array:
        return self.problem.is_same_value(
            self.point_at(residuals, residuals, None).value, self.start.value
        )

    def _pass(self, number: int, carry: tuple[Tally, Any]) -> tuple[Tally, Any]:
        (old, memory), phase, tol = carry, self.phases[number], self.limits.tol
        is_last_pass = self.limits.are_reached(old.nit, old.nfev + 1)
        recognise = self._is_resumed if self.has_state else None
        setting = Setting(
            self.problem, self.x0, tol, self.is_quick, is_last_pass, recognise, old.nit
        )
        memory, moved, length, status, evaluations = phase.advance(memory, old.starting, setting)
        nit, nfev, (point, error) = old.nit + moved, old.nfev + evaluations, self.shown(memory)

        steps, was_in_driver = old.steps + (moved & phase.may_not_end), xp.array(False)
        if number == 0 and self.has_state:
            steps = xp.where(old.starting & ~self._is_resumed(memory.residuals), 0, steps)
            was_in_driver = old.starting & self.was_in_driver(memory.residuals)
        log, halt = self.monitor.record(old.log, (nit, nfev), point, error, length, moved)
        cases = [
            (self.is_solved(status, error), Status.CONVERGED),
            (status > Status.CONVERGED, status),
            (halt, Status.CALLBACK),
            ((status != OPENING) | was_in_driver | (steps >= _MOST_STEPS), RUNNING),
            (self.limits.are_reached(nit, nfev), Status.MAX_ITERATIONS),
        ]
        status = first_case(cases, OPENING)
        return Tally(
            status, old.phase, xp.array(False), steps, was_in_driver, nit, nfev, log
        ), memory

    def shown_in(self, run: Run, opening: Opening) -> Run:
        """Return the driver's run at the point reached. `run` must not have begun to iterate."""
        tally, control = opening.tally, self.control
        if isinstance(control, Damper):
            control = control._replace(damping=control.damping * (tally.status == RUNNING))
        watch = Watch.begin(self.problem, opening.point)
        # After Anderson's steps x is mostly a root already, from which damping could only drift.
        is_due = (tally.steps >= _MOST_STEPS) | (len(self.phases) > 1)
        is_due &= tally.status == RUNNING
        watch = watch._replace(unprobed=xp.where(is_due, watch.patience, tally.steps))
        stored = (self.start.watch, self.start.control)
        watch, control = vector.select(tally.was_in_driver, stored, (watch, control))
        return run._replace(
            point=opening.point,
            plan=run.plan._replace(control=control),
            watch=watch,
            status=tally.status,
            cause=opening.cause,
            nit=tally.nit,
            nfev=tally.nfev,
            log=tally.log,
            factor=opening.factor,
            opening=opening,
        )
