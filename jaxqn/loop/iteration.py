"""One iteration of any method: try points along a planned step, then learn from it and plan again.

The start, and any step that a convergence check finds, enter as a step of imposed length. So the
function and the model are each compiled in one place only.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares
from jaxqn.steps.rule import LineSearchState, StepRule
from jaxqn.verdict import stopping, tracking
from jaxqn.verdict.status import CHECK_DUE, RUNNING, Status
from jaxqn.verdict.tracking import Limits, Progress

_NOT_IMPOSED = -1
# Rejected steps, checks and changes of tuning move nothing, so `maxiter` cannot count them. Each
# pass spends one of the first number, and each step earns back the second. The first lets a trust
# region shrink by 1e120 in one place; the second is far above damping's one rejection in two.
SPARE_PASSES, _PASSES_PER_STEP = 200, 20
# With more variables, measuring a step before its first trial is a visible share of an iteration.
_MOST_KEPT_IN_REACH = 1000


class Iteration:
    """`problem_with(tuning)` poses the problem: for least squares, in a unit of the residuals.

    With `is_quick`, a pause that the certificate does not settle ends the solve.
    """

    def __init__(
        self,
        problem_with: Callable[[Any], Problem],
        model: CurvatureModel,
        rule: StepRule,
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

    def with_formulation(self, formulation: Any) -> Self:
        driver = copy.copy(self)
        driver.problem = self.problem if formulation is None else self.problem_with(formulation)
        return driver

    def open_search(self, run: SolverState) -> LineSearchState:
        imposed = LineSearchState.start(run.plan.slope, run.imposed)
        search = self.rule.start(run.plan)
        is_small = vector.size(run.point.x) <= _MOST_KEPT_IN_REACH
        if self.rule.limits_first_trial and is_small:
            longest = tracking.share_in_reach(run.progress, run.point.x, run.plan.direction)
            search = search._replace(length=xp.minimum(search.length, longest))
        return vector.select(run.imposed >= 0, imposed, search)

    def try_next_unless_done(
        self, run: SolverState, search: LineSearchState
    ) -> tuple[LineSearchState, Point, Any]:
        """A branch would cost more than evaluating the present point again."""
        idle = search._replace(length=xp.where(search.done, 0, search.length))
        tried, trial, columns = self.try_next(run, idle)
        return vector.select(search.done, search, tried), trial, columns

    def try_next(
        self, run: SolverState, search: LineSearchState
    ) -> tuple[LineSearchState, Point, Any]:
        """Return the search after one more trial, that trial, and a way to its Jacobian."""
        problem, point = self.problem, run.point
        wants_columns = self.model.exact and self.model.dense and not self.rule.searches
        look = problem.evaluate_with_jacobian if wants_columns else problem.evaluate_lazily
        seen = look(problem.move(point.x, search.length, run.plan.direction))
        trial = seen.point()
        noise_limits = tracking.noise_limits(run.progress, problem, point, self.limits)
        reviewed = self.rule.review(search, run.plan, problem, point, trial, noise_limits)
        taken = search._replace(trials=xp.int32(1), done=xp.array(True), accepted=xp.array(True))
        return vector.select(run.imposed >= 0, taken, reviewed), trial, seen.columns

    def with_new_function(self, run: SolverState, point: Point) -> SolverState:
        """Begin the record of progress at a point whose value is not the one that the run held."""
        return run._replace(progress=Progress.begin(self.problem, point))

    def complete_pass(
        self, run: SolverState, search: LineSearchState, trial: Point, columns: Any = None
    ) -> SolverState:
        """Conclude a search, and charge it to the budget that makes every solve end."""
        after = self.conclude(run, search, trial, columns)
        earned = (after.nit - run.nit) * _PASSES_PER_STEP
        spare = xp.minimum(run.spare_passes + earned, SPARE_PASSES) - 1
        is_spent = (spare <= 0) & after.is_unfinished
        status = xp.where(is_spent, xp.int32(Status.STALLED), after.status)
        return after._replace(spare_passes=spare, status=status)

    def conclude(
        self, run: SolverState, search: LineSearchState, trial: Point, columns: Any
    ) -> SolverState:
        problem, limits, old = self.problem, self.limits, run.point
        searched, starting = run.imposed < 0, run.imposed == 0
        point = loops.update_if(~search.accepted, lambda _: old, trial, cheap=True)
        moved = search.accepted & ~starting
        nit, nfev = run.nit + moved, run.nfev + search.trials
        if self.monitor.observer is not None and moved:
            self.monitor.observer(self, run, is_last=False)

        control, spent = self.rule.adapt(run.plan, search, problem.noise(old.value))
        control = vector.select(searched, control, run.plan.control)
        failed = searched & (spent | tracking.has_idled(run.progress, limits, run.nit))
        if columns is None and isinstance(problem, LeastSquares):
            columns = functools.partial(problem.jacobian_columns, point.x)
        move = Move(old, trial, point, search.length, search.accepted, failed, columns)
        memory = self.model.update(run.memory, problem, move)
        plan = self.rule.plan(control, self.model, memory, problem, point)

        error = problem.error(point)
        afresh = starting & ~problem.is_same_value(point.value, old.value)
        run = vector.select(afresh, self.with_new_function(run, point), run)
        progress = tracking.record(
            run.progress, problem, point, error, moved, failed, self.rule.descends, limits.rtol
        )
        status, progress, plan = stopping.decide(
            progress,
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

        if self.checks and self.rule.searches and not limits.continues_by_slopes:
            is_lost = stopping.searches_in_noise(
                search, run.plan, progress, problem, point, self.model.dense
            )
            is_lost &= searched & (status == RUNNING)
            status = xp.where(is_lost, xp.int32(CHECK_DUE), status)

        shown = problem.shown(point)
        log, halt = self.monitor.record(run.log, (nit, nfev), shown, error, search.length, moved)
        status = xp.where(halt & (status < 0), xp.int32(Status.CALLBACK), status)
        imposed = xp.full_like(run.imposed, _NOT_IMPOSED)
        return run._replace(
            point=point,
            memory=memory,
            plan=plan,
            imposed=imposed,
            progress=progress,
            status=status,
            nit=nit,
            nfev=nfev,
            log=log,
            restarts=run.restarts and run.restarts.after_search(run.nit, moved, ~searched, failed),
        )
