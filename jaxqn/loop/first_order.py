"""The method of multipliers with L-BFGS, for large problems that have no sparse Hessian.

`schedule.py` is made for Newton's method, which solves a subproblem in a few steps however high its
weights are. L-BFGS needs many steps, and high weights slow it, the more so where bounds cut its
steps short. So here the weights start low, and the multipliers are updated every few steps without
a convergence check. The pairs of L-BFGS carry over, since new multipliers hardly change the
curvature. Once a subproblem does converge, the usual schedule decides how the solve ends.
"""

from typing import Any

from jax import Array

from jaxqn.loop import schedule as schedules
from jaxqn.loop.constrained import ConstrainedDriver
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.verdict.feasibility import are_met
from jaxqn.verdict.status import RUNNING, Status

# The multipliers are updated after at least the first number of steps, if the predicted decrease is
# small beside the penalty term by then, and otherwise after the second number. On problems of
# design, portfolios and entropy, 10 for the first or 20 for the second is no better overall.
_FEWEST_STEPS, _MOST_STEPS = 5, 50
# A weight grows by the factor if an update leaves more than this share of its constraint's shift.
_EXPECTED_SHARE, _GROWTH = 0.5, 3
# The measured rounding error of a constraint is at most about this many ulps of its terms.
_ULPS_IN_THE_ROUNDING = 8


class FirstOrderDriver(ConstrainedDriver):
    def first_checkpoint(self, x: Array) -> Checkpoint:
        """Start at the level 1/√n, where a penalty is about as curved as f is in one variable.

        At ten times this level, a problem of topology optimisation takes four times as many steps.
        """
        start = super().first_checkpoint(x)
        levels = xp.full_like(start.schedule.levels, len(x) ** -0.5)
        return start._replace(schedule=start.schedule._replace(levels=levels))

    def feasibility_tol(self, state: SolverState) -> Array | None:
        """With an `rtol`, each constraint must hold to that share of the size of its terms."""
        if self.limits.rtol is None:
            return self.limits.tol
        ulps = self.limits.rtol / (_ULPS_IN_THE_ROUNDING * self.problem.eps)
        return state.schedule.sizes.rounding[1:] * xp.maximum(ulps, 2)

    def _are_unmet(self, state: SolverState) -> Array:
        values, sizes = xp.asarray(state.point.residuals), state.schedule.sizes
        problem: Any = self.with_formulation(state.formulation).problem
        return ~are_met(problem, values, sizes.rounding, self.feasibility_tol(state))

    def _can_update(self, state: SolverState) -> Array:
        """Tell whether the multipliers need an update, and the weights are still moderate."""
        is_moderate = xp.max(state.schedule.levels) < schedules.easy_level(self.problem.eps)
        return xp.any(self._are_unmet(state)) & is_moderate & (state.formulation.objective > 0)

    def should_end_subproblem(self, state: SolverState) -> Array:
        steps, values = state.schedule.steps, xp.asarray(state.point.residuals)
        penalty = self.problem.quadratic_penalty(values)
        is_near = state.plan.predicted <= schedules.NEAR_MINIMUM * penalty
        is_due = (steps >= _MOST_STEPS) | (is_near & (steps >= _FEWEST_STEPS))
        is_restored = (state.formulation.objective == 0) & ~xp.any(self._are_unmet(state))
        return (is_due & self._can_update(state)) | is_restored

    def reformulate(self, state: SolverState) -> SolverState:
        verdict = state.schedule.verdict
        is_early = (verdict < 0) & (verdict != schedules.UNMEASURED)
        is_simple = (is_early | (verdict == Status.CONVERGED)) & self._can_update(state)
        state = loops.update_if(~is_simple, super().reformulate, state)
        return loops.update_if(is_simple, self._with_new_multipliers, state)

    def _with_new_multipliers(self, state: SolverState) -> SolverState:
        """Take the update λ ← λ − ρc, and go on from the same point with the same progress."""
        old, values = state.schedule, xp.asarray(state.point.residuals)
        problem: Any = self.with_formulation(state.formulation).problem
        shifts = problem.shifts(values)
        relative, before = (xp.abs(v) / old.sizes.typical[1:] for v in (shifts, old.shifts))
        # A subproblem that was cut short says nothing about whether the weights suffice.
        must_grow = self._are_unmet(state) & (old.steps < _MOST_STEPS)
        growth = xp.where(must_grow & (relative > _EXPECTED_SHARE * xp.max(before)), _GROWTH, 1)
        multipliers = problem.estimate(values)
        penalty = state.formulation._replace(
            multipliers=multipliers,
            weights=state.formulation.weights * growth.astype(shifts.dtype),
            noise=xp.sum(xp.abs(multipliers) * old.sizes.rounding[1:]),
        )
        schedule = old._replace(
            levels=old.levels * growth.astype(shifts.dtype),
            anchor=state.point.x,
            sizes=old.sizes._replace(values=values),
            shifts=shifts,
            steps=xp.int32(0),
            verdict=xp.int32(RUNNING),
        )
        # The record of progress goes on, so its values move by as much as the function has.
        change = problem.with_penalty(penalty).merit(values) - problem.merit(values)
        progress = state.progress._replace(
            value=state.progress.value + change,
            checked_value=state.progress.checked_value + change,
            start_value=state.progress.start_value + xp.maximum(change, 0),
            best_error=xp.full_like(change, xp.inf),
            trusted_distance=xp.full_like(change, xp.inf),
            failures=xp.int32(0),
        )
        return state._replace(
            point=state.point._replace(value=state.point.value + change),
            plan=state.plan._replace(direction=vector.zeros_like(state.point.x)),
            imposed=xp.zeros_like(state.imposed),
            progress=progress,
            status=xp.int32(RUNNING),
            formulation=penalty,
            schedule=schedule,
        )
