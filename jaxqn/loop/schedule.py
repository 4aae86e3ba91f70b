"""The method of multipliers: when a subproblem has been solved far enough, and what comes next.

A subproblem minimises the augmented Lagrangian within the bounds. Usually its end updates the
multipliers and raises the weights. The exceptions:

- x has left the region that the weights were measured in. They are measured again; and if f
  fell at the constraints' expense, the solve returns to the subproblem's start with higher ones.
- x creeps along a curved constraint, whose valley the weights make narrow. They are lowered.
- The violation has stalled several times in a row. Then f is set aside, and a local minimum of
  the violation alone shows either a feasible point or that there is none nearby.

A weight is a level times the ratio of f's typical change to the square of its constraint's. So
no units matter. The constants were chosen on CUTEst's small problems, also in random units.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian, Penalty
from jaxqn.problems.sizes import Sizes
from jaxqn.verdict.feasibility import are_met
from jaxqn.verdict.status import REFORMULATE, RUNNING, Status, first_case

# At this level, f pushes x out by about a tenth of its scale.
_FIRST_LEVEL, _GROWTH = 10, 10
# Levels rise unasked to this power of 1/eps, for speed, and leave the Hessian 2/3 of its digits.
_EASY_DIGITS = 1 / 3
# Beyond this one, the penalty on a constraint's mere rounding would blur half the digits of f.
_UTMOST_DIGITS = 1.5
# The multipliers are updated once the fall still in sight is this share of the penalty.
_NEAR_MINIMUM = 0.1
# Further from feasibility an estimate can be wrong by 1e4, and take dozens of updates to undo.
_LARGEST_TRUSTED_SHIFT = 0.02
# A subproblem should leave the first share of the shifts. If it leaves the second, it has stalled.
_EXPECTED, _PROGRESS = 0.03, 0.5
# The rounding of a constraint is mostly an eighth of the bound measured for it, or less.
_USUAL_ROUNDING = 1 / 8
_STALLS_TO_WIDEN_ROUNDING, _STALLS_BEFORE_RESTORING = 2, 4
# Most subproblems take under five steps. One that a jump or kink cut very short is no creeping.
_PATIENCE, _SHORTEST_COUNTED = 20, 0.01

UNMEASURED = REFORMULATE


class Schedule(NamedTuple):
    """Its field names are a stored format."""

    levels: Array
    anchor: Array  # where this subproblem began
    sizes: Sizes  # there
    shifts: Array  # at the last update of the multipliers
    steps: Array  # in this subproblem
    stalls: Array
    verdict: Array  # on this subproblem, or `UNMEASURED` before the first

    @staticmethod
    def begin(problem: AugmentedLagrangian, x: Array) -> "Schedule":
        blank, none = problem.zero_values(), xp.int32(0)
        sizes, zeros = Sizes(blank, blank + 1, blank, blank), blank[1:]
        return Schedule(
            zeros + _FIRST_LEVEL, x, sizes, zeros + xp.inf, none, none, xp.int32(UNMEASURED)
        )

    def after_step(self, length: Array) -> "Schedule":
        return self._replace(steps=self.steps + (length > _SHORTEST_COUNTED))


def easy_level(eps: float) -> float:
    return eps**-_EASY_DIGITS


def _worst(amounts: Array, sizes: Sizes) -> Array:
    return xp.max(xp.abs(amounts) / sizes.typical[1:])


def _straying(
    problem: AugmentedLagrangian, values: Array, schedule: Schedule, sizes: Sizes
) -> Array:
    """Return the violation over what is tolerable: a typical change, or twice the anchor's."""
    before = _worst(problem.violations(schedule.sizes.values), sizes)
    return _worst(problem.violations(values), sizes) / xp.maximum(2 * before, 1)


def only_chases_rounding(
    schedule: Schedule, problem: AugmentedLagrangian, values: Array, fall: Array
) -> Array:
    """Tell whether the `fall` in sight is no more than the penalty on the constraints' rounding."""
    gaps = xp.where(problem.gaps(values)[0], _USUAL_ROUNDING * schedule.sizes.rounding[1:], 0)
    return fall < xp.sum(problem.penalty.weights * gaps**2) / 2


def is_due(
    schedule: Schedule, problem: AugmentedLagrangian, values: Array, fall: Array, tol: Array | None
) -> Array:
    """Tell whether to end a subproblem before its verdict, given the `fall` still in sight."""
    sizes, shifts = schedule.sizes, problem.shifts(values)
    is_met = xp.all(are_met(problem, values, sizes.rounding, tol))
    is_near = fall <= _NEAR_MINIMUM * problem.tension(values)
    is_within_rounding = xp.all(are_met(problem, values, sizes.wide_rounding, tol))
    # In the blur, only rapid convergence is worth pursuing.
    wanted = xp.where(is_within_rounding, _EXPECTED, _PROGRESS)
    # Without progress x may be at a saddle, which only the verdict can tell.
    ratio = _worst(shifts, sizes) / _worst(schedule.shifts, sizes)
    has_left = _straying(problem, values, schedule, sizes) > 1
    ends = (is_near & (ratio <= wanted) & ~is_met) | has_left | (schedule.steps >= _PATIENCE)
    return xp.where(problem.penalty.objective > 0, ends, is_met)


class _Ending(NamedTuple):
    """How a subproblem ended. At most one holds; none does after a restoration, or at the start."""

    strayed: Array
    crept: Array
    solved: Array


def _ending(old: Schedule, problem: AugmentedLagrangian, sizes: Sizes) -> _Ending:
    values = sizes.values
    was_minimising = (old.verdict != UNMEASURED) & (problem.penalty.objective > 0)
    has_left = (_straying(problem, values, old, old.sizes) > 1) | (old.verdict == Status.UNBOUNDED)
    is_out = ~(_straying(problem, values, old, sizes) <= 1 / 2)
    strayed = was_minimising & has_left & is_out
    crept = (old.verdict < 0) & (old.steps >= _PATIENCE)
    stayed = was_minimising & ~has_left
    return _Ending(strayed, stayed & crept, stayed & ~crept)


def _next_levels(
    old: Schedule, problem: AugmentedLagrangian, values: Array, ending: _Ending, lag: Array
) -> Array:
    """`lag` is each unmet constraint's shift, over the worst one of the update before."""
    raised, active = old.levels * _GROWTH, problem.gaps(values)[0]
    # In a stall the constraints pull against each other, and so they must stay in balance.
    must_rise = (lag > _EXPECTED) | (active & xp.any(lag > _PROGRESS))
    must_rise = (ending.solved & must_rise) | (ending.strayed & (problem.violations(values) > 0))
    easy = xp.maximum(old.levels, xp.minimum(raised, easy_level(problem.eps)))
    lowered = xp.maximum(old.levels / _GROWTH, _FIRST_LEVEL)
    levels = xp.where(ending.solved, easy, xp.where(ending.crept, lowered, old.levels))
    return xp.where(must_rise, raised, levels)


def _allowances(old: Schedule, problem: AugmentedLagrangian, sizes: Sizes) -> Array:
    """A gap passes for mere blur only once higher weights have failed to close it."""
    has_tried = (old.stalls >= _STALLS_TO_WIDEN_ROUNDING) | (xp.max(old.levels) * problem.eps > 1)
    return xp.where(
        has_tried | (problem.penalty.objective == 0), sizes.wide_rounding, 2 * sizes.rounding
    )


def _weights(problem: AugmentedLagrangian, sizes: Sizes) -> Array:
    """Return those of level 1. A gross violation pulls no harder than a typical one."""
    typical = sizes.typical[1:]
    return sizes.typical[0] / typical / xp.fmax(typical, problem.violations(sizes.values))


def _final_status(
    old: Schedule, problem: AugmentedLagrangian, sizes: Sizes, is_met: Array, ending: _Ending
) -> Array:
    """Return the verdict on the whole solve, or `RUNNING`."""
    verdict, was_restoring = old.verdict, problem.penalty.objective == 0
    # Beside a fall in f that dwarfs its start, no violation can be mended any more.
    has_plunged = (old.sizes.values[0] - sizes.values[0]) * problem.eps > old.sizes.typical[0]
    is_apart = ~is_met & ~xp.all(are_met(problem, sizes.values, sizes.wide_rounding, None))
    cases = [
        ((verdict >= 0) & is_met & ~was_restoring, verdict),
        ((verdict == Status.UNBOUNDED) & has_plunged & ~ending.strayed, verdict),
        (
            (verdict >= 0) & (verdict != Status.STALLED) & is_apart & was_restoring,
            xp.where(verdict == Status.UNCONFIRMED, verdict, xp.int32(Status.INFEASIBLE)),
        ),
        (was_restoring & (~is_met | _is_exhausted(old.levels, problem)), Status.STALLED),
    ]
    return first_case(cases, RUNNING)


def _is_exhausted(levels: Array, problem: AugmentedLagrangian) -> Array:
    return xp.max(levels) > problem.eps**-_UTMOST_DIGITS


def revise(
    old: Schedule,
    problem: AugmentedLagrangian,
    penalty: Penalty,
    x: Array,
    sizes: Sizes,
    ahead: Array,
    tol: Array | None,
) -> tuple[Array, Penalty, Schedule]:
    """Return the status after a subproblem, and the next one, which begins at its anchor.

    `ahead` is what the values would be after one more Newton step. Multipliers taken from
    there are right to second order, and free of the rounding in x that the weights magnify.
    """
    values, ending = sizes.values, _ending(old, problem, sizes)
    met = are_met(problem, values, _allowances(old, problem, sizes), tol)
    shifts = problem.shifts(values)
    status = _final_status(old, problem, sizes, xp.all(met), ending)

    lag = xp.where(met, 0, xp.abs(shifts) / sizes.typical[1:] / _worst(old.shifts, sizes))
    levels = _next_levels(old, problem, values, ending, lag)
    has_run_off = old.verdict == Status.UNBOUNDED
    has_stalled = ending.strayed | has_run_off | (ending.solved & xp.any(lag > _PROGRESS))
    stalls = xp.where(has_stalled, old.stalls + 1, xp.where(ending.solved, 0, old.stalls))
    restores = has_stalled & (stalls % _STALLS_BEFORE_RESTORING == 0)
    # A solve that gives up does so at a feasible point, if there is one.
    restores |= _is_exhausted(levels, problem)

    anchor, sizes = vector.select(ending.strayed, (old.anchor, old.sizes), (x, sizes))
    is_trusted = (status != RUNNING) | (_worst(shifts, sizes) <= _LARGEST_TRUSTED_SHIFT)
    estimate = xp.where(is_trusted, problem.estimate(ahead), 0)
    multipliers = xp.where(ending.solved, estimate, penalty.multipliers)
    following = Penalty(
        multipliers=multipliers,
        weights=xp.where(restores, 1, levels) * _weights(problem, sizes),
        objective=(~restores).astype(x.dtype),
        noise=xp.where(restores, 0, xp.sum(xp.abs(multipliers) * sizes.rounding[1:])),
    )
    shifts = xp.where(ending.solved, shifts, old.shifts)
    schedule = Schedule(levels, anchor, sizes, shifts, xp.int32(0), stalls, xp.int32(RUNNING))
    last = (penalty._replace(multipliers=multipliers), old._replace(sizes=sizes))
    return status, *vector.select(status == RUNNING, (following, schedule), last)
