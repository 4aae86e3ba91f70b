"""One iteration of any method.

An iteration tries points along a planned step until the step rule accepts one or gives up. It then
updates the curvature model, plans the next step, and applies the stopping tests.

The start, and any step that a convergence check finds, enter as a step of imposed length, which is
taken without a search. So the function and the model are each compiled in one place only.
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
# `maxiter` counts only accepted steps, so rejected steps, convergence checks and changes of
# formulation need a limit of their own. Each pass of the loop spends one of the spare passes, and
# each accepted step earns 20 back. 200 spare passes let a trust region shrink by 1e120 at one
# point, and 20 for each step is far more than damping needs, which rejects one trial in two.
SPARE_PASSES, _PASSES_PER_STEP = 200, 20
# The first trial of a line search is limited only in problems with at most this many variables.
# With more, measuring the step takes a noticeable share of an iteration's time.
_MOST_VARIABLES_TO_LIMIT_TRIAL = 1000


class Iteration:
    """The problem, curvature model and step rule of a solve, and the iteration that joins them.

    `problem_with(formulation)` returns the problem to minimise. For least squares, the formulation
    is the unit of the residuals. With `is_quick`, the full verdict is never run, and a solve ends
    when the method can do no more, even if the certificate does not hold.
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
        # With a tolerance, a quasi-Newton method needs no convergence check, and so it needs no
        # second derivatives. `checks` tells whether this solve runs convergence checks.
        is_to_precision = limits.tol is None and limits.rtol is None
        self.checks = is_to_precision or model.exact or self.problem.residual_count > 0

    def with_formulation(self, formulation: Any) -> Self:
        """Return a copy that works on the problem in another formulation."""
        driver = copy.copy(self)
        driver.problem = self.problem if formulation is None else self.problem_with(formulation)
        return driver

    def begin_search(self, state: SolverState) -> LineSearchState:
        """Return the search before its first trial, which has the imposed length if one is set."""
        imposed = LineSearchState.start(state.plan.slope, state.imposed)
        search = self.rule.start(state.plan)
        is_small = vector.size(state.point.x) <= _MOST_VARIABLES_TO_LIMIT_TRIAL
        if self.rule.limits_first_trial and is_small:
            longest = tracking.share_in_reach(state.progress, state.point.x, state.plan.direction)
            search = search._replace(length=xp.minimum(search.length, longest))
        return vector.select(state.imposed >= 0, imposed, search)

    def try_next_unless_done(
        self, state: SolverState, search: LineSearchState
    ) -> tuple[LineSearchState, Point, Any]:
        """Make the next trial, but leave a search that is done as it is.

        Such a search evaluates the present point again, which costs less than a branch would.
        """
        to_try = search._replace(length=xp.where(search.done, 0, search.length))
        tried, trial, columns = self.try_next(state, to_try)
        return vector.select(search.done, search, tried), trial, columns

    def try_next(
        self, state: SolverState, search: LineSearchState
    ) -> tuple[LineSearchState, Point, Any]:
        """Make one trial, and return the new search state and the trial point.

        The third result is a function that gives the Jacobian at that point, or else None.
        """
        problem, point = self.problem, state.point
        wants_columns = self.model.exact and self.model.dense and not self.rule.searches
        evaluate = problem.evaluate_with_jacobian if wants_columns else problem.evaluate_lazily
        evaluation = evaluate(problem.move(point.x, search.length, state.plan.direction))
        trial = evaluation.point()
        noise_limits = tracking.noise_limits(state.progress, problem, point, self.limits)
        reviewed = self.rule.review(search, state.plan, problem, point, trial, noise_limits)
        taken = search._replace(trials=xp.int32(1), done=xp.array(True), accepted=xp.array(True))
        return vector.select(state.imposed >= 0, taken, reviewed), trial, evaluation.columns

    def with_new_function(self, state: SolverState, point: Point) -> SolverState:
        """Begin a new progress record, since f at this point differs from the stored value."""
        return state._replace(progress=Progress.begin(self.problem, point))

    def complete_pass(
        self, state: SolverState, search: LineSearchState, trial: Point, columns: Any = None
    ) -> SolverState:
        """Finish the iteration, and charge it to the budget of passes that makes all solves end."""
        after = self.conclude(state, search, trial, columns)
        earned = (after.nit - state.nit) * _PASSES_PER_STEP
        spare = xp.minimum(state.spare_passes + earned, SPARE_PASSES) - 1
        is_budget_spent = (spare <= 0) & after.is_unfinished
        status = xp.where(is_budget_spent, xp.int32(Status.STALLED), after.status)
        return after._replace(spare_passes=spare, status=status)

    def conclude(
        self, state: SolverState, search: LineSearchState, trial: Point, columns: Any
    ) -> SolverState:
        """Finish an iteration whose search has ended, and return the next solver state."""
        problem, limits, old = self.problem, self.limits, state.point
        searched, starting = state.imposed < 0, state.imposed == 0
        point = loops.update_if(~search.accepted, lambda _: old, trial, cheap=True)
        moved = search.accepted & ~starting
        nit, nfev = state.nit + moved, state.nfev + search.trials
        if self.monitor.observer is not None and moved:
            self.monitor.observer(self, state, is_last=False)

        # The step rule and the curvature model learn from the search, and then plan the next step.
        control, is_rule_exhausted = self.rule.adapt(state.plan, search, problem.noise(old.value))
        control = vector.select(searched, control, state.plan.control)
        failed = searched & (
            is_rule_exhausted | tracking.has_idled(state.progress, limits, state.nit)
        )
        if columns is None and isinstance(problem, LeastSquares):
            columns = functools.partial(problem.jacobian_columns, point.x)
        move = Move(old, trial, point, search.length, search.accepted, failed, columns)
        memory = self.model.update(state.memory, problem, move)
        plan = self.rule.plan(control, self.model, memory, problem, point)

        # The stopping tests decide from the progress record whether the iteration goes on.
        error = problem.error(point)
        is_new_function = starting & ~problem.is_same_value(point.value, old.value)
        state = vector.select(is_new_function, self.with_new_function(state, point), state)
        progress = tracking.record(
            state.progress, problem, point, error, moved, failed, self.rule.descends, limits.rtol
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
            is_in_noise = stopping.searches_in_noise(
                search, state.plan, progress, problem, point, self.model.dense
            )
            is_in_noise &= searched & (status == RUNNING)
            status = xp.where(is_in_noise, xp.int32(CHECK_DUE), status)

        shown = problem.shown(point)
        log, halt = self.monitor.record(state.log, (nit, nfev), shown, error, search.length, moved)
        status = xp.where(halt & (status < 0), xp.int32(Status.CALLBACK), status)
        imposed = xp.full_like(state.imposed, _NOT_IMPOSED)
        return state._replace(
            point=point,
            memory=memory,
            plan=plan,
            imposed=imposed,
            progress=progress,
            status=status,
            nit=nit,
            nfev=nfev,
            log=log,
            restarts=state.restarts
            and state.restarts.after_search(state.nit, moved, ~searched, failed),
        )
