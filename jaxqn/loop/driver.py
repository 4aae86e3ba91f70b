"""The driver: the loop that runs every method.

The inner loop, `iterate`, repeats the iteration of `iteration.py` until the solve ends or a
convergence check is due. The outer loop, `advance`, then runs that check, which either gives a
verdict or finds a step with which the inner loop goes on.
"""

import functools
from typing import Any

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.curvature.model import Move
from jaxqn.loop.convergence_check import certify, check_context, judge
from jaxqn.loop.iteration import SPARE_PASSES, Iteration
from jaxqn.loop.restarts import Restarts
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.bundle import Bundle
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import Equations, LeastSquares
from jaxqn.steps.rule import LineSearchState, Plan
from jaxqn.verdict import runaway, tracking
from jaxqn.verdict.status import (
    CHECK_DUE,
    PERIODIC_CHECK,
    REFORMULATE,
    RUNNING,
    Cause,
    Status,
    first_case,
)
from jaxqn.verdict.tracking import Progress


class Driver(Iteration):
    """The loops around an `Iteration`, with the start and the end of a solve."""

    def first_checkpoint(self, x: Vector) -> Checkpoint:
        """Return the checkpoint of a solve that has not yet evaluated f."""
        unknown, zero_count = xp.full((), xp.inf, vector.dtype(x)), xp.int32(0)
        progress = Progress.begin(self.problem, Point(x, unknown, x))
        memory, control = self.model.init(self.problem), self.rule.init(unknown.dtype)
        return Checkpoint(x, unknown, memory, control, progress, zero_count, zero_count)

    def advance(
        self, state: SolverState, until: Array | None = None, defers_verdict: bool = False
    ) -> SolverState:
        """Go on until the solve ends, or has taken `until` steps.

        With `defers_verdict`, a solve that needs the full verdict is returned with its check still
        due, and the last few members of a batch are left unfinished. Stopping early does not change
        what the solve does afterwards.
        """
        bundle = Bundle(state)
        if not self.checks and state.formulation is None:
            return self.iterate(state, until, defers_verdict, bundle)

        def until_checked(state: SolverState) -> SolverState:
            if state.formulation is not None:
                state = loops.update_if(state.status == REFORMULATE, self.reformulate, state)
            driver = self.with_formulation(state.formulation)
            state = driver.iterate(state, until, defers_verdict, bundle)
            if not self.checks:
                return state
            examine: Any = functools.partial(driver.examine, bundle=bundle)
            examine = driver.try_certificate if defers_verdict and not self.is_quick else examine
            return bundle.update_if(state.needs_check & state.is_before(until), examine, state)

        def goes_on(state: SolverState) -> Array:
            return (
                state.is_unfinished & state.is_before(until) & ~(state.needs_check & defers_verdict)
            )

        return bundle.while_loop(goes_on, until_checked, state, defers_verdict)

    def describe_start(self, state: SolverState) -> SolverState:
        """Evaluate the start and try the certificate on it, without any loop."""
        problem, yes = self.problem, xp.array(True)
        evaluation = problem.evaluate_lazily(state.point.x)
        point, is_valid = evaluation.point(), state.status == RUNNING
        error, zero = problem.error(point), xp.zeros_like(point.value)
        log, _ = self.monitor.record(
            state.log, (state.nit, state.nfev), problem.shown(point), error, zero, ~yes
        )
        state = self.with_new_function(state, point)._replace(
            point=point, nfev=state.nfev + 1, log=log
        )
        is_solved = ~yes if self.limits.tol is None else error <= self.limits.tol
        if self.model.dense and self.checks and state.schedule is None:
            move = Move(point, point, point, zero, yes, yes, evaluation.columns)
            state = state._replace(memory=self.model.update(state.memory, problem, move))
            state = certify(self, state, *check_context(self, state))
            is_solved = state.status == Status.CONVERGED
        is_finite = xp.isfinite(point.value) & problem.has_gradient(point, error)
        cases = [
            (~is_valid, Status.INVALID_BOUNDS),
            (~is_finite, Status.NONFINITE),
            (is_solved & (state.schedule is None), Status.CONVERGED),
        ]
        return state._replace(status=first_case(cases, Status.MAX_ITERATIONS))

    def final_status(self, state: SolverState, stationary: Point) -> tuple[Array, Array]:
        """Return the status and its cause.

        Without the full verdict, a solve that is stuck is still tested for two evident failures: a
        value that is not finite, and iterates that have diverged.
        """
        if self.checks and not self.is_quick:
            return state.status, state.cause
        is_stuck = (state.status == Status.STALLED) | (state.status == Status.UNCONFIRMED)
        cases = [
            (is_stuck & ~vector.all_finite(stationary), Status.NONFINITE),
            (
                is_stuck & runaway.has_run_away(state.progress, self.problem, state.point),
                Status.UNBOUNDED,
            ),
        ]
        return first_case(cases, state.status), state.cause

    def final_points(self, state: SolverState) -> tuple[Point, Point, Any]:
        """Return the point to report, one whose gradient should vanish, and any multipliers."""
        return state.point, state.point, None

    def resume(self, start: Checkpoint, log: Any = None) -> SolverState:
        """Return the solver state that goes on from a checkpoint.

        Its first pass takes an imposed step of length 0, which evaluates f at the start.
        """
        x = self.problem.box.project(start.x)
        zero = xp.zeros_like(start.value)
        valid = self.problem.box.is_valid()
        return SolverState(
            point=self.problem.unevaluated_point(x, start.value),
            memory=start.memory,
            plan=Plan(vector.zeros_like(x), zero, zero, start.control),
            imposed=zero,
            progress=start.progress,
            status=xp.where(valid, xp.int32(RUNNING), xp.int32(Status.INVALID_BOUNDS)),
            nit=start.nit,
            nfev=start.nfev,
            spare_passes=xp.int32(SPARE_PASSES),
            log=log or self.monitor.begin(x, start.nit),
            cause=xp.int32(Cause.NONE),
            noise=zero,
            gain_per_growth=zero,
            formulation=zero + 1 if self.problem.residual_count else None,
            checks=xp.int32(0),
            factor=self.empty_factor(x),
            restarts=Restarts.none() if self.monitor.counts_restarts else None,
        )

    def empty_factor(self, x: Vector) -> Factor | None:
        return Factor.none(x) if self.model.dense and self.checks else None

    def iterate(
        self, state: SolverState, until: Array | None, defers_verdict: bool, bundle: Bundle
    ) -> SolverState:
        """Iterate until the solve ends, a convergence check is due, or `until` steps are taken.

        One pass of the loop is `whole_step`, `whole_search` or `one_trial`. The choice depends on
        whether the step rule searches, and on whether branches are expensive on this device.
        """

        def whole_step(state: SolverState) -> SolverState:
            """Make one step of a rule that does not search, which needs only one trial."""
            search = self.begin_search(state)
            if is_host() and search.done:
                return self.complete_pass(state, search, state.point)
            return self.complete_pass(state, *self.try_next_unless_done(state, search))

        def whole_search(state: SolverState) -> SolverState:
            """Run a line search to its end, in a loop of its own."""
            start = self.begin_search(state), state.point
            search, trial = Bundle(start).inner_loop(
                lambda carry: ~carry[0].done,
                lambda carry: self.try_next(state, carry[0])[:2],
                start,
            )
            return self.complete_pass(state, search, trial)

        def one_trial(
            carry: tuple[SolverState, LineSearchState],
        ) -> tuple[SolverState, LineSearchState]:
            """Make one trial, and finish the iteration only if that ends the line search.

            No member of a batch then waits for another's search, and a GPU has to stop for the host
            only once in each trial.
            """
            search, trial, columns = self.try_next_unless_done(*carry)

            def concluded(
                pair: tuple[SolverState, LineSearchState],
            ) -> tuple[SolverState, LineSearchState]:
                state = self.complete_pass(*pair, trial, columns)
                return state, self.begin_search(state)

            pair = (carry[0], search)
            return loops.update_if(search.done, concluded, pair, cheap=not self.model.exact)

        if self.rule.searches and loops.avoids_branches():
            start = (state, self.begin_search(state))
            return loops.main_loop(
                lambda c: c[0].is_running(until), one_trial, start, defers_verdict
            )[0]
        one_pass = whole_search if self.rule.searches else whole_step
        return bundle.inner_loop(
            lambda state: state.is_running(until), one_pass, state, defers_verdict
        )

    def try_certificate(self, state: SolverState) -> SolverState:
        """Apply the certificate if it decides anything, and otherwise leave the state as it is."""
        checked = certify(
            self, state._replace(checks=state.checks + 1), *check_context(self, state)
        )
        return vector.select(checked.needs_check, state, checked)

    def examine(self, state: SolverState, bundle: Bundle) -> SolverState:
        """Run the convergence check: the certificate first, and the full verdict if needed."""
        quadratic, context = check_context(self, state)
        state = state._replace(checks=state.checks + 1)
        # The first stages of a square system have already tried a certificate of their own.
        if isinstance(self.problem, Equations) and state.first_stages is not None:
            return judge(self, state, quadratic, context)
        state = certify(self, state, quadratic, context)
        if self.is_quick:
            cases = [
                (state.status == CHECK_DUE, Status.UNCONFIRMED),
                (state.status == PERIODIC_CHECK, RUNNING),
            ]
            return state._replace(status=first_case(cases, state.status))
        return bundle.update_if(
            state.needs_check, lambda state: judge(self, state, quadratic, context), state
        )

    def reformulate(self, state: SolverState) -> SolverState:
        """Evaluate the same point again, with the residuals in a unit of about their own size."""
        problem = self.problem_with(state.formulation)
        assert isinstance(problem, LeastSquares) and state.formulation is not None
        unit, yes = problem.better_unit(state.point), xp.array(True)
        ratio = state.formulation / unit
        return state._replace(
            point=state.point._replace(value=state.point.value * ratio * ratio),
            memory=self.model.restart(state.memory, None, yes),
            plan=state.plan._replace(direction=vector.zeros_like(state.point.x)),
            imposed=xp.zeros_like(state.imposed),
            progress=tracking.in_another_unit(state.progress, ratio),
            status=xp.int32(RUNNING),
            formulation=unit,
        )
