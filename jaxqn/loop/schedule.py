"""Decide when a subproblem of the method of multipliers ends, and set up the next one.

A subproblem minimises the augmented Lagrangian within the bounds, from a point called its anchor.
When it ends, the multipliers are usually updated and the penalty weights raised. There are three
exceptions:

- x has left the region in which the weights were measured, so they are measured again. If f
  decreased by violating the constraints, the solve also returns to the anchor, with higher weights.
- x makes slow progress along a curved constraint, because the weights make the valley around it
  narrow. They are then lowered.
- The violation has stalled several times in a row. A restoration then sets f aside and minimises
  the violation alone, which either finds a feasible point or shows that there is none nearby.

Each weight is

    ρᵢ = levelᵢ · (typical change of f) / (typical change of cᵢ)²,

so the units of f and of the constraints do not matter. The shift of a constraint is the rᵢ of
`problems/lagrangian.py`. An update subtracts ρᵢrᵢ from the multiplier λᵢ, so the shifts tend to
zero as the method converges.

The constants were chosen on CUTEst's small problems, both as they are and in random units.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian, Penalty
from jaxqn.problems.sizes import Sizes
from jaxqn.verdict.feasibility import are_met
from jaxqn.verdict.status import REFORMULATE, RUNNING, Status, first_case

# At the first level, a subproblem's minimiser lies outside the feasible region by about a tenth of
# the scale of x. A level rises or is lowered by the factor `_GROWTH`.
_FIRST_LEVEL, _GROWTH = 10, 10
# Up to this power of 1/eps, the levels rise even when they need not, since that speeds convergence.
# Such a level still leaves the Hessian two thirds of its digits.
_EASY_LEVEL_DIGITS = 1 / 3
# With a level beyond this power of 1/eps, the penalty on a constraint's rounding error alone would
# destroy half the digits of f.
_HIGHEST_LEVEL_DIGITS = 1.5
# The multipliers are updated once the predicted decrease is at most this share of the penalty term.
NEAR_MINIMUM = 0.1
# The multipliers are estimated only if no shift exceeds this share of its constraint's typical
# change. Further from feasibility an estimate can be wrong by 1e4, and take dozens of updates to
# undo.
_LARGEST_TRUSTED_SHIFT = 0.02
# A subproblem should reduce the shifts to the first share of what they were. If it leaves more than
# the second share, it has stalled.
_EXPECTED_SHARE, _STALLED_SHARE = 0.03, 0.5
# The rounding error of a constraint is usually at most an eighth of the bound measured for it.
_USUAL_ROUNDING = 1 / 8
_STALLS_TO_WIDEN_ROUNDING, _STALLS_BEFORE_RESTORING = 2, 4
# Most subproblems take under five steps, so one that takes 20 counts as slow. A step that a jump or
# a kink cut very short is no sign of a narrow valley, and is not counted.
_MOST_SUBPROBLEM_STEPS, _SHORTEST_COUNTED = 20, 0.01

# This is the `verdict` of a schedule before its first subproblem, when no sizes have been measured.
UNMEASURED = REFORMULATE


class Schedule(NamedTuple):
    """What the method of multipliers carries between subproblems.

    The field names are a stored format.
    """

    levels: Array  # These are the penalty weights in a form that has no units.
    anchor: Array  # This subproblem began at this point.
    sizes: Sizes  # These are the sizes of f and the constraints at the anchor.
    shifts: Array  # These are the shifts at the last update of the multipliers.
    steps: Array  # This counts the steps of this subproblem.
    stalls: Array  # This counts the subproblems that stalled since the last one that made progress.
    verdict: Array  # This is the status of this subproblem, or `UNMEASURED` before the first.

    @staticmethod
    def begin(problem: AugmentedLagrangian, x: Array) -> "Schedule":
        zeros, zero_count = problem.zero_values(), xp.int32(0)
        sizes = Sizes(zeros, zeros + 1, zeros, zeros)
        levels, shifts = zeros[1:] + _FIRST_LEVEL, zeros[1:] + xp.inf
        return Schedule(levels, x, sizes, shifts, zero_count, zero_count, xp.int32(UNMEASURED))

    def after_step(self, length: Array) -> "Schedule":
        return self._replace(steps=self.steps + (length > _SHORTEST_COUNTED))


def easy_level(eps: float) -> float:
    """Return the level up to which the weights may rise without harm to the accuracy."""
    return eps**-_EASY_LEVEL_DIGITS


def _largest_relative(amounts: Array, sizes: Sizes) -> Array:
    """Return the largest of the amounts, each as a share of its constraint's typical change."""
    return xp.max(xp.abs(amounts) / sizes.typical[1:])


def _violation_ratio(
    problem: AugmentedLagrangian, values: Array, schedule: Schedule, sizes: Sizes
) -> Array:
    """Return the violation as a multiple of the largest one that a subproblem may reach.

    That limit is a typical change of the constraint, or twice the anchor's violation if larger.
    """
    before = _largest_relative(problem.violations(schedule.sizes.values), sizes)
    return _largest_relative(problem.violations(values), sizes) / xp.maximum(2 * before, 1)


def is_decrease_only_rounding(
    schedule: Schedule, problem: AugmentedLagrangian, values: Array, predicted: Array
) -> Array:
    """Tell whether the predicted decrease is below the penalty on the constraints' rounding."""
    gaps = xp.where(problem.gaps(values)[0], _USUAL_ROUNDING * schedule.sizes.rounding[1:], 0)
    return predicted < xp.sum(problem.penalty.weights * gaps**2) / 2


def should_end_subproblem(
    schedule: Schedule,
    problem: AugmentedLagrangian,
    values: Array,
    predicted: Array,
    tol: Array | None,
) -> Array:
    """Tell whether to end a subproblem before it has converged, given the predicted decrease."""
    sizes, shifts = schedule.sizes, problem.shifts(values)
    is_met = xp.all(are_met(problem, values, sizes.rounding, tol))
    is_near = predicted <= NEAR_MINIMUM * problem.quadratic_penalty(values)
    is_within_rounding = xp.all(are_met(problem, values, sizes.wide_rounding, tol))
    # Once the constraints are met to within rounding error, only rapid convergence is worth another
    # update of the multipliers.
    wanted = xp.where(is_within_rounding, _EXPECTED_SHARE, _STALLED_SHARE)
    # If the shifts have not shrunk, x may be at a saddle point, which only the verdict can tell.
    ratio = _largest_relative(shifts, sizes) / _largest_relative(schedule.shifts, sizes)
    has_left = _violation_ratio(problem, values, schedule, sizes) > 1
    is_slow = schedule.steps >= _MOST_SUBPROBLEM_STEPS
    ends = (is_near & (ratio <= wanted) & ~is_met) | has_left | is_slow
    return xp.where(problem.penalty.objective > 0, ends, is_met)


class _Ending(NamedTuple):
    """How a subproblem ended.

    At most one of the flags holds. None does after a restoration, or before the first subproblem.
    """

    went_too_far: Array  # It ended far from feasibility, so the next starts from the same anchor.
    was_slow: Array  # It took too many steps, so the weights are lowered.
    solved: Array  # It ended normally, so the multipliers are updated.


def _ending(old: Schedule, problem: AugmentedLagrangian, sizes: Sizes) -> _Ending:
    values = sizes.values
    was_minimising = (old.verdict != UNMEASURED) & (problem.penalty.objective > 0)
    is_unbounded = old.verdict == Status.UNBOUNDED
    has_left = (_violation_ratio(problem, values, old, old.sizes) > 1) | is_unbounded
    is_out = ~(_violation_ratio(problem, values, old, sizes) <= 1 / 2)
    went_too_far = was_minimising & has_left & is_out
    was_slow = (old.verdict < 0) & (old.steps >= _MOST_SUBPROBLEM_STEPS)
    stayed = was_minimising & ~has_left
    return _Ending(went_too_far, stayed & was_slow, stayed & ~was_slow)


def _next_levels(
    old: Schedule, problem: AugmentedLagrangian, values: Array, ending: _Ending, shift_ratios: Array
) -> Array:
    """Return the levels for the next subproblem.

    `shift_ratios` holds the shift of each unmet constraint, divided by the largest shift at the
    previous update.
    """
    raised, active = old.levels * _GROWTH, problem.gaps(values)[0]
    # In a stall the active constraints work against each other, so all their weights rise together
    # in order to stay in balance.
    must_rise = (shift_ratios > _EXPECTED_SHARE) | (active & xp.any(shift_ratios > _STALLED_SHARE))
    is_violated = problem.violations(values) > 0
    must_rise = (ending.solved & must_rise) | (ending.went_too_far & is_violated)
    easy = xp.maximum(old.levels, xp.minimum(raised, easy_level(problem.eps)))
    lowered = xp.maximum(old.levels / _GROWTH, _FIRST_LEVEL)
    levels = xp.where(ending.solved, easy, xp.where(ending.was_slow, lowered, old.levels))
    return xp.where(must_rise, raised, levels)


def _allowances(old: Schedule, problem: AugmentedLagrangian, sizes: Sizes) -> Array:
    """Return how far each constraint may be from its bound and still count as met.

    The wider allowance for rounding error applies only once higher weights have failed to close the
    gap, or during a restoration.
    """
    has_tried = (old.stalls >= _STALLS_TO_WIDEN_ROUNDING) | (xp.max(old.levels) * problem.eps > 1)
    return xp.where(
        has_tried | (problem.penalty.objective == 0), sizes.wide_rounding, 2 * sizes.rounding
    )


def _weights(problem: AugmentedLagrangian, sizes: Sizes) -> Array:
    """Return the weights of level 1.

    A grossly violated constraint gets a lower weight, so that its term in the gradient is no larger
    than with a typical violation.
    """
    typical = sizes.typical[1:]
    return sizes.typical[0] / typical / xp.fmax(typical, problem.violations(sizes.values))


def _final_status(
    old: Schedule, problem: AugmentedLagrangian, sizes: Sizes, is_met: Array, ending: _Ending
) -> Array:
    """Return the verdict on the whole solve, or `RUNNING` if another subproblem should follow."""
    verdict, was_restoring = old.verdict, problem.penalty.objective == 0
    # Once f has decreased by more than 1/eps times its typical change at the anchor, no violation
    # can be corrected any more.
    has_huge_decrease = (old.sizes.values[0] - sizes.values[0]) * problem.eps > old.sizes.typical[0]
    is_clearly_unmet = ~is_met & ~xp.all(are_met(problem, sizes.values, sizes.wide_rounding, None))
    cases = [
        ((verdict >= 0) & is_met & ~was_restoring, verdict),
        ((verdict == Status.UNBOUNDED) & has_huge_decrease & ~ending.went_too_far, verdict),
        (
            (verdict >= 0) & (verdict != Status.STALLED) & is_clearly_unmet & was_restoring,
            xp.where(verdict == Status.UNCONFIRMED, verdict, xp.int32(Status.INFEASIBLE)),
        ),
        (was_restoring & (~is_met | _is_exhausted(old.levels, problem)), Status.STALLED),
    ]
    return first_case(cases, RUNNING)


def _is_exhausted(levels: Array, problem: AugmentedLagrangian) -> Array:
    """Tell whether some level has risen beyond the highest that is of any use."""
    return xp.max(levels) > problem.eps**-_HIGHEST_LEVEL_DIGITS


def revise(
    old: Schedule,
    problem: AugmentedLagrangian,
    penalty: Penalty,
    x: Array,
    sizes: Sizes,
    ahead: Array,
    tol: Array | None,
) -> tuple[Array, Penalty, Schedule]:
    """Return the status after a subproblem, and the penalty and schedule of the next one.

    `ahead` holds what the values of f and the constraints would be after one more Newton step.
    Multipliers estimated from there are right to second order, and are free of the rounding error
    in x, which the weights magnify.
    """
    values, ending = sizes.values, _ending(old, problem, sizes)
    met = are_met(problem, values, _allowances(old, problem, sizes), tol)
    shifts = problem.shifts(values)
    status = _final_status(old, problem, sizes, xp.all(met), ending)

    shift_ratios = xp.where(
        met, 0, xp.abs(shifts) / sizes.typical[1:] / _largest_relative(old.shifts, sizes)
    )
    levels = _next_levels(old, problem, values, ending, shift_ratios)
    is_unbounded = old.verdict == Status.UNBOUNDED
    has_stalled = (
        ending.went_too_far | is_unbounded | (ending.solved & xp.any(shift_ratios > _STALLED_SHARE))
    )
    stalls = xp.where(has_stalled, old.stalls + 1, xp.where(ending.solved, 0, old.stalls))
    restores = has_stalled & (stalls % _STALLS_BEFORE_RESTORING == 0)
    # A solve that is about to give up first looks for a feasible point at which to do so.
    restores |= _is_exhausted(levels, problem)

    anchor, sizes = vector.select(ending.went_too_far, (old.anchor, old.sizes), (x, sizes))
    is_trusted = (status != RUNNING) | (_largest_relative(shifts, sizes) <= _LARGEST_TRUSTED_SHIFT)
    estimate = xp.where(is_trusted, problem.estimate(ahead), 0)
    multipliers = xp.where(ending.solved, estimate, penalty.multipliers)
    next_penalty = Penalty(
        multipliers=multipliers,
        weights=xp.where(restores, 1, levels) * _weights(problem, sizes),
        objective=(~restores).astype(x.dtype),
        noise=xp.where(restores, 0, xp.sum(xp.abs(multipliers) * sizes.rounding[1:])),
    )
    shifts = xp.where(ending.solved, shifts, old.shifts)
    schedule = Schedule(levels, anchor, sizes, shifts, xp.int32(0), stalls, xp.int32(RUNNING))
    last = (penalty._replace(multipliers=multipliers), old._replace(sizes=sizes))
    return status, *vector.select(status == RUNNING, (next_penalty, schedule), last)
