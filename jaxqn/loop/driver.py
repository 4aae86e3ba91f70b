"""The one loop that runs every method.

An iteration is: try points along the plan until the step rule is content, let
the model observe the move, plan the next step, and decide whether to go on.
The start, and any step that the check finds, enter as a move of imposed
length, so the function and the model are each compiled in one place only.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jaxqn.curvature.bowl import Bowl, Factor
from jaxqn.curvature.model import Model, Move
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.run import Checkpoint, Run
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.bundle import Bundle
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import Equations, LeastSquares
from jaxqn.steps.line import plan_along
from jaxqn.steps.rule import Plan, Rule, Search
from jaxqn.verdict import certificate, progress, runaway, stopping
from jaxqn.verdict.full.check import check
from jaxqn.verdict.progress import Limits, Watch
from jaxqn.verdict.situation import Situation
from jaxqn.verdict.status import CHECKUP, PAUSED, RETUNE, RUNNING, Cause, Status, first_case

_NOT_IMPOSED = -1
# Rejected steps, checks and changes of tuning move nothing, so `maxiter` cannot count them. Each
# pass spends one of the first number, and each step earns back the second. The first lets a trust
# region shrink by 1e120 in one place; the second is far above damping's one rejection in two.
_SPARE_PASSES, _PASSES_PER_STEP = 200, 20
# With more variables, measuring a step before its first trial is a visible share of an iteration.
_MOST_KEPT_IN_REACH = 1000


class Driver:
    """`problem_with(tuning)` poses the problem: for least squares, in a unit of the residuals.

    With `is_quick`, a pause that the certificate does not settle ends the solve.
    """

    def __init__(
        self,
        problem_with: Callable[[Any], Problem],
        model: Model,
        rule: Rule,
        limits: Limits,
        monitor: Monitor,
        is_quick: bool,
    ):
        self.problem_with, self.problem = problem_with, problem_with(None)
        self.model, self.rule = model, rule
        self.limits, self.monitor, self.is_quick = limits, monitor, is_quick
        # With a tolerance, a quasi-Newton method needs no verdict and so no second derivatives.
        is_to_precision = limits.tol is None and limits.rtol is None
        self.checks = is_to_precision or model.exact or self.problem.residual_count > 0

    def tuned(self, tuning: Any) -> Self:
        driver = copy.copy(self)
        driver.problem = self.problem if tuning is None else self.problem_with(tuning)
        return driver

    def first_checkpoint(self, x: Vector) -> Checkpoint:
        unknown, none = xp.full((), xp.inf, vector.dtype(x)), xp.int32(0)
        watch = Watch.begin(self.problem, Point(x, unknown, x))
        memory, control = self.model.init(self.problem), self.rule.init(unknown.dtype)
        return Checkpoint(x, unknown, memory, control, watch, none, none)

    def advance(self, run: Run, until: Array | None = None, lockstep: bool = False) -> Run:
        """Go on until the solve ends, or has taken `until` steps.

        Stopping early changes nothing that follows.
        """
        iterate = Driver.iterate_in_lockstep if lockstep else Driver.iterate
        is_running = functools.partial(Run.is_running, until=until)
        bundle = Bundle(run)
        if not self.checks:
            return iterate(self, run, is_running, bundle)

        def until_paused(run: Run) -> Run:
            if run.tuning is not None:
                run = loops.update_if(run.status == RETUNE, self.retune, run)
            driver = self.tuned(run.tuning)
            run = iterate(driver, run, is_running, bundle)
            examine = functools.partial(driver.examine, bundle=bundle)
            return bundle.update_if(run.is_paused & run.is_before(until), examine, run)

        def goes_on(run: Run) -> Array:
            return run.is_unfinished & run.is_before(until)

        return bundle.while_loop(goes_on, until_paused, run)

    def advance_to_a_pause(self, run: Run, until: Array) -> Run:
        """Take the same steps, but leave a check or a change of tuning to the caller."""
        return self.tuned(run.tuning).iterate(run, lambda run: run.is_running(until), Bundle(run))

    def stand(self, run: Run) -> Run:
        """Evaluate the start and try the certificate on it, with no loop."""
        problem, yes = self.problem, xp.array(True)
        seen = problem.look(run.point.x)
        point, is_valid = seen.point(), run.status == RUNNING
        error, zero = problem.error(point), xp.zeros_like(point.value)
        log, _ = self.monitor.record(
            run.log, (run.nit, run.nfev), problem.shown(point), error, zero, ~yes
        )
        run = self.with_new_function(run, point)._replace(point=point, nfev=run.nfev + 1, log=log)
        is_solved = ~yes if self.limits.tol is None else error <= self.limits.tol
        if self.model.dense and self.checks and run.schedule is None:
            move = Move(point, point, point, zero, yes, yes, seen.columns)
            run = run._replace(memory=self.model.observe(run.memory, problem, move))
            run = self.certify(run, *self._situation(run))
            is_solved = run.status == Status.CONVERGED
        is_finite = xp.isfinite(point.value) & problem.has_gradient(point, error)
        cases = [
            (~is_valid, Status.INVALID_BOUNDS),
            (~is_finite, Status.NONFINITE),
            (is_solved & (run.schedule is None), Status.CONVERGED),
        ]
        return run._replace(status=first_case(cases, Status.MAX_ITERATIONS))

    def final_status(self, run: Run, stationary: Point) -> tuple[Array, Array]:
        """Return the status and its cause. Without the full verdict, name the plain failures."""
        if self.checks and not self.is_quick:
            return run.status, run.cause
        is_stuck = (run.status == Status.STALLED) | (run.status == Status.UNCONFIRMED)
        cases = [
            (is_stuck & ~vector.all_finite(stationary), Status.NONFINITE),
            (is_stuck & runaway.has_run_away(run.watch, self.problem, run.point), Status.UNBOUNDED),
        ]
        return first_case(cases, run.status), run.cause

    def final_points(self, run: Run) -> tuple[Point, Point, Any]:
        """Return the point to report, one whose gradient should vanish, and any multipliers."""
        return run.point, run.point, None

    def resume(self, start: Checkpoint, log: Any = None) -> Run:
        x = self.problem.box.project(start.x)
        zero = xp.zeros_like(start.value)
        valid = self.problem.box.is_valid()
        return Run(
            point=self.problem.blank_point(x, start.value),
            memory=start.memory,
            plan=Plan(vector.zeros_like(x), zero, zero, start.control),
            imposed=zero,
            watch=start.watch,
            status=xp.where(valid, xp.int32(RUNNING), xp.int32(Status.INVALID_BOUNDS)),
            nit=start.nit,
            nfev=start.nfev,
            spare_passes=xp.int32(_SPARE_PASSES),
            log=log or self.monitor.begin(x, start.nit),
            cause=xp.int32(Cause.NONE),
            noise=zero,
            gain_per_growth=zero,
            tuning=zero + 1 if self.problem.residual_count else None,
            checks=xp.int32(0),
            factor=self.blank_factor(x),
        )

    def blank_factor(self, x: Vector) -> Factor | None:
        return Factor.none(x) if self.model.dense and self.checks else None

    def iterate(self, run: Run, is_running: Callable[[Run], Array], bundle: Bundle) -> Run:
        """Iterate until the method ends or pauses."""

        def one_trial(run: Run) -> Run:
            search = self.open_search(run)
            if is_host() and search.done:
                return self.complete_pass(run, search, run.point)
            return self.complete_pass(run, *self.try_next_unless_done(run, search))

        def iteration(run: Run) -> Run:
            start = self.open_search(run), run.point
            search, trial = Bundle(start).inner_loop(
                lambda carry: ~carry[0].done, lambda carry: self.try_next(run, carry[0])[:2], start
            )
            return self.complete_pass(run, search, trial)

        return bundle.inner_loop(is_running, iteration if self.rule.searches else one_trial, run)

    def iterate_in_lockstep(
        self, run: Run, is_running: Callable[[Run], Array], bundle: Bundle
    ) -> Run:
        """Take the same steps in one flat loop, so no batch member waits for another's search."""
        if not self.rule.searches:
            return self.iterate(run, is_running, bundle)

        def one_trial(carry: tuple[Run, Search]) -> tuple[Run, Search]:
            search, trial, columns = self.try_next_unless_done(*carry)
            concluded = self.complete_pass(carry[0], search, trial, columns)
            following = (concluded, self.open_search(concluded))
            return vector.select(search.done, following, (carry[0], search))

        start = (run, self.open_search(run))
        return loops.while_loop(lambda carry: is_running(carry[0]), one_trial, start)[0]

    def open_search(self, run: Run) -> Search:
        imposed = Search.start(run.plan.slope, run.imposed)
        search = self.rule.start(run.plan)
        is_small = vector.size(run.point.x) <= _MOST_KEPT_IN_REACH
        if self.rule.searches and self.rule.descends and is_small:
            longest = progress.share_in_reach(run.watch, run.point.x, run.plan.direction)
            search = search._replace(length=xp.minimum(search.length, longest))
        return vector.select(run.imposed >= 0, imposed, search)

    def try_next_unless_done(self, run: Run, search: Search) -> tuple[Search, Point, Any]:
        """A branch would cost more than evaluating the present point again."""
        idle = search._replace(length=xp.where(search.done, 0, search.length))
        tried, trial, columns = self.try_next(run, idle)
        return vector.select(search.done, search, tried), trial, columns

    def try_next(self, run: Run, search: Search) -> tuple[Search, Point, Any]:
        """Return the search after one more trial, that trial, and a way to its Jacobian."""
        problem, point = self.problem, run.point
        wants_columns = self.model.exact and self.model.dense and not self.rule.searches
        look = problem.look_for_columns if wants_columns else problem.look
        seen = look(problem.move(point.x, search.length, run.plan.direction))
        trial = seen.point()
        slack = progress.slack(run.watch, problem, point, self.limits)
        reviewed = self.rule.review(search, run.plan, problem, point, trial, slack)
        taken = search._replace(trials=xp.int32(1), done=xp.array(True), accepted=xp.array(True))
        return vector.select(run.imposed >= 0, taken, reviewed), trial, seen.columns

    def with_new_function(self, run: Run, point: Point) -> Run:
        """Begin the record of progress at a point whose value is not the one that the run held."""
        return run._replace(watch=Watch.begin(self.problem, point))

    def complete_pass(self, run: Run, search: Search, trial: Point, columns: Any = None) -> Run:
        """Conclude a search, and charge it to the budget that makes every solve end."""
        after = self.conclude(run, search, trial, columns)
        earned = (after.nit - run.nit) * _PASSES_PER_STEP
        spare = xp.minimum(run.spare_passes + earned, _SPARE_PASSES) - 1
        is_spent = (spare <= 0) & after.is_unfinished
        status = xp.where(is_spent, xp.int32(Status.STALLED), after.status)
        return after._replace(spare_passes=spare, status=status)

    def conclude(self, run: Run, search: Search, trial: Point, columns: Any) -> Run:
        problem, limits, old = self.problem, self.limits, run.point
        searched, starting = run.imposed < 0, run.imposed == 0
        point = loops.update_if(~search.accepted, lambda _: old, trial)
        moved = search.accepted & ~starting
        nit, nfev = run.nit + moved, run.nfev + search.trials

        control, spent = self.rule.adapt(run.plan, search, problem.noise(old.value))
        control = vector.select(searched, control, run.plan.control)
        failed = searched & (spent | progress.has_idled(run.watch, limits, run.nit))
        if columns is None and isinstance(problem, LeastSquares):
            columns = functools.partial(problem.jacobian_columns, point.x)
        move = Move(old, trial, point, search.length, search.accepted, failed, columns)
        memory = self.model.observe(run.memory, problem, move)
        plan = self.rule.plan(control, self.model, memory, problem, point)

        error = problem.error(point)
        afresh = starting & ~problem.is_same_value(point.value, old.value)
        run = vector.select(afresh, self.with_new_function(run, point), run)
        watch = progress.record(
            run.watch, problem, point, error, moved, failed, self.rule.descends, limits.rtol
        )
        status, watch, plan = stopping.decide(
            watch,
            problem,
            point,
            error,
            plan,
            self.model.magnitudes(memory, point),
            limits,
            nit,
            nfev,
            self.checks,
            self.rule.descends and not self.is_quick,
        )

        if self.checks and self.model.dense and self.rule.searches:
            is_lost = (
                searched
                & (status == RUNNING)
                & stopping.searches_in_noise(search, run.plan, problem, point)
            )
            status = xp.where(is_lost, xp.int32(PAUSED), status)

        shown = problem.shown(point)
        log, halt = self.monitor.record(run.log, (nit, nfev), shown, error, search.length, moved)
        status = xp.where(halt & (status < 0), xp.int32(Status.CALLBACK), status)
        imposed = xp.full_like(run.imposed, _NOT_IMPOSED)
        return run._replace(
            point=point,
            memory=memory,
            plan=plan,
            imposed=imposed,
            watch=watch,
            status=status,
            nit=nit,
            nfev=nfev,
            log=log,
        )

    def _situation(self, run: Run) -> tuple[Bowl, Situation]:
        problem, point = (
            self.problem,
            run.point._replace(grad=vector.finite_or_zero(run.point.grad)),
        )
        place = point._replace(x=problem.regular_place(point.x))
        bowl = self.model.bowl(run.memory, problem, place)
        bowl = bowl._replace(is_regular=bowl.is_regular & vector.all_finite(run.point.grad))
        so_far = (run.nit, run.nfev, run.status == CHECKUP, run.gain_per_growth)
        return bowl, Situation(problem, point, run.watch, self.limits, *so_far, self.rule.descends)

    def examine(self, run: Run, bundle: Bundle) -> Run:
        """Give a paused solve the certificate, and the full verdict only if that is not enough."""
        (bowl, at), run = self._situation(run), run._replace(checks=run.checks + 1)
        # The opening of a square system has had its own certificate.
        if isinstance(self.problem, Equations) and run.opening is not None:
            return self.judge(run, bowl, at)
        run = self.certify(run, bowl, at)
        if self.is_quick:
            cases = [(run.status == PAUSED, Status.UNCONFIRMED), (run.status == CHECKUP, RUNNING)]
            return run._replace(status=first_case(cases, run.status))
        return bundle.update_if(run.is_paused, lambda run: self.judge(run, bowl, at), run)

    def certify(self, run: Run, bowl: Bowl, at: Situation) -> Run:
        """End the solve, or plan the Newton step that should end it, or leave it paused."""
        found, is_spent = certificate.take(bowl, at), self.limits.are_reached(run.nit, run.nfev)
        goes_on = found.is_near & ~is_spent
        cases = [
            (found.holds, Status.CONVERGED),
            (goes_on, RUNNING),
            (found.is_near, Status.MAX_ITERATIONS),
        ]
        plan = plan_along(found.step, at.problem, at.point)._replace(control=run.plan.control)
        watch = progress.after_check(
            run.watch, at.point, xp.zeros_like(plan.slope), xp.array(False)
        )
        watch = watch._replace(trusted_distance=found.decrement)
        plan, watch = vector.select(goes_on, (plan, watch), (run.plan, run.watch))
        return run._replace(
            plan=plan,
            watch=watch,
            status=first_case(cases, run.status),
            nfev=run.nfev + found.evaluations,
            cause=xp.where(found.holds, xp.int32(Cause.CERTIFICATE), run.cause),
            factor=bowl.factor.kept_if(bowl.is_regular & ~goes_on) if bowl.factor else run.factor,
        )

    def judge(self, run: Run, bowl: Bowl, at: Situation) -> Run:
        """Take the verdict's tests, and either end the solve or impose the step that they found."""
        survey = bowl.survey()
        finding = check(survey, at, vector.all_finite(run.point.grad), bowl.is_regular)
        restart = (finding.status == RUNNING) & (finding.length > 0)
        control = vector.select(restart, self.rule.init(finding.length.dtype), run.plan.control)
        # A start with no slope at all is mostly a symmetric one, whose Hessian holds nowhere else.
        # From that of two zero factors, x would drift until one is a thousand times the other.
        is_typical = (run.nit > 0) | (run.plan.slope != 0)
        return run._replace(
            memory=self.model.restart(run.memory, survey.learnt, restart & is_typical),
            plan=run.plan._replace(direction=finding.direction, control=control),
            imposed=xp.asarray(finding.length, run.imposed.dtype),
            watch=finding.watch,
            status=finding.status,
            cause=finding.cause,
            noise=finding.noise,
            factor=run.factor and run.factor.kept_if(finding.status >= 0),
            gain_per_growth=survey.degeneracy.gain_per_growth
            if survey.degeneracy
            else run.gain_per_growth,
            nfev=run.nfev + finding.nfev,
        )

    def retune(self, run: Run) -> Run:
        """Evaluate the same point again, with the residuals in a unit of about their own size."""
        problem = self.problem_with(run.tuning)
        assert isinstance(problem, LeastSquares) and run.tuning is not None
        unit, yes = problem.better_unit(run.point), xp.array(True)
        ratio = run.tuning / unit
        return run._replace(
            point=run.point._replace(value=run.point.value * ratio * ratio),
            memory=self.model.restart(run.memory, None, yes),
            plan=run.plan._replace(direction=vector.zeros_like(run.point.x)),
            imposed=xp.zeros_like(run.imposed),
            watch=progress.in_another_unit(run.watch, ratio),
            status=xp.int32(RUNNING),
            tuning=unit,
        )
