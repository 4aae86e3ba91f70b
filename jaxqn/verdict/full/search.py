"""Evaluate f along each doubtful direction in turn, until f decreases or no direction is left.

The derivatives only choose the directions (`directions.py`), and the values of f decide. Each
direction gives a line through x, with up to three rays (`rays.py`). One leads outwards, away from
zero, and one leads backwards. The third also leads backwards, but approaches the place where some
variable is zero without passing it.

A ray is called level if f neither rises nor decreases along it by more than its noise. A variable
has "run off" if f only approaches its least value as that variable tends to infinity.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import size_of_terms
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import table as tables
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import rays
from jaxqn.verdict.full.directions import Directions, RayKind
from jaxqn.verdict.full.newton_step import SHRINK, NewtonStep
from jaxqn.verdict.full.rays import LengthGrid, Ray, RaySamples
from jaxqn.verdict.table import RayTable

# Four moves of 1 to 3.3 ulps measure the noise. The largest of so few changes can be well below the
# worst, so it is multiplied by 4.
_ROUNDING_STRIDE, _MOST_ULPS, _NOISE_OVER_SAMPLES = 1.5, 3.3, 4
# A ray goes out to ten times the size of x, since further along a symmetry x loses its digits. But
# flat variables have no known scale, so a ray along them spans the range of values in SI units.
_REACH, _REACH_IF_FLAT = 10, 1e19
# Each pair is the stride and the resolution of a `LengthGrid`. Where f has curvature it changes as
# a power of the length, and a coarse grid misses nothing. But a plateau needs a fine one: exp(−eˣ)
# goes from level over a dip to a rise within three units of x.
_COARSE, _FINE = (16, 5), (4, 1.1)
# Halfway back along an exponential asymptote, f has regained at most the square root of its
# rounding error. This power of eps allows a little more.
_DIGITS_OF_AN_ASYMPTOTE = 0.4
# A rise must be this many times the variation on the other side to count as one-sided. A weak
# curvature can rise just above the noise on one side and stay just below it on the other.
_RISE_OVER_VARIATION = 4
_SHARE_TO_NAME = 0.1  # A message names the variables that move at least this share as far as any.
_OUTWARDS, _BACKWARDS, _TOWARDS_ZERO = range(3)


class Side(NamedTuple):
    """What f did along one ray."""

    rise: Array  # This is the largest rise beyond the noise, or 0.
    is_level: Array
    variation: Array  # This is the largest finite change within `_REACH`, whether noise or not.


class RayFindings(NamedTuple):
    """What all the rays of one check have shown."""

    noise: Array  # This is the noise in f at x.
    newton: RayTable  # This is the table of f along Newton's step.
    newton_has_decreased: Array
    is_kinked: Array  # Along Newton's step, f rises in proportion to the length.
    step: Vector  # This step leads to a lower point, if a ray has found one.
    change: Array  # This is the change in f over that step, or 0.
    has_risen: Array  # Along some ray, f has risen.
    was_level: Array  # Along some ray, f was level.
    # These flags mark the variables along which f only approaches its least value.
    runs_off: Vector
    # These flags mark the variables along which f does not rise on both sides.
    without_effect: Vector
    is_unbounded: Array  # At some point near x, f is −∞.
    evaluations: Array


def is_one_sided(outwards: Side, backwards: Side) -> Array:
    """Tell whether f rises on one side, and changes far less than that on the other.

    A function that is built of smooth operations cannot reach a level and stay there. So for such
    a function this shows a variable that has run off.
    """

    def only(rising: Side, level: Side) -> Array:
        return level.is_level & (rising.rise > _RISE_OVER_VARIATION * level.variation)

    return only(backwards, outwards) | only(outwards, backwards)


def runs_off(sides: tuple[Side, ...], slope: Array, total_decrease: Array, eps: float) -> Array:
    """Tell whether f is level outwards only because it is on an asymptote.

    A hinge, which reaches its least value and stays there, is also level outwards and rises on the
    way back, but it is a true minimum. Unlike an asymptote, it has no outward `slope`, and on the
    way back it soon regains a fair share of its height.
    """
    outwards, backwards, towards_zero = sides
    height = xp.maximum(total_decrease, backwards.rise)
    is_an_asymptote = (slope < 0) | (towards_zero.rise <= eps**_DIGITS_OF_AN_ASYMPTOTE * height)
    return outwards.is_level & (towards_zero.rise > 0) & is_an_asymptote


class _Line(NamedTuple):
    """A direction d, with the quantities that its rays share."""

    kind: Array
    direction: Vector
    outwards: Array  # This multiple of d takes some variable away from zero by its own size.
    to_zero: Array  # This is the shortest multiple of d that takes some variable back to zero.
    reach: Array  # This is the longest length to try, if no curvature shows along d.
    slope: Array  # This is gᵀd.
    terms: Array  # This is √(Σ hᵢdᵢ²), where h is the diagonal of the Hessian.


def _line(
    kind: Array,
    direction: Vector,
    directions: Directions,
    analysis: EigenAnalysis,
    context: CheckContext,
) -> _Line:
    x, sizes = context.point.x, directions.sizes
    is_outward = vector.dot(vector.divide(direction, sizes), vector.divide(x, sizes)) >= 0
    outwards = directions.unit_multiple(direction)
    outwards = xp.where(is_outward, outwards, -outwards)
    growth = vector.each(
        lambda d, v: xp.maximum(vector.finite_or_zero(outwards * d / v), 0), direction, x
    )
    active = directions.unit_multiple(directions.without_flat(direction))
    return _Line(
        kind,
        direction,
        outwards=xp.where(kind <= RayKind.NEWTON, xp.abs(xp.sign(outwards)), outwards),
        to_zero=-outwards * linalg.positive_or(1 / vector.max_abs(growth), 0),
        reach=xp.minimum(
            _REACH * linalg.positive_or(active / xp.abs(outwards), xp.inf), _REACH_IF_FLAT
        ),
        slope=vector.dot(direction, context.point.grad),
        terms=size_of_terms(direction, analysis.diagonal),
    )


def _length_grid(
    line: _Line, side: Array, visible: Array, tries_newton: Array, eps: float
) -> LengthGrid:
    """Choose the lengths to try along one ray of a line. The last case that holds applies.

    `visible` is the length at which the variables' own curvatures would just show in f.
    """

    def grid(*lengths: Any) -> LengthGrid:
        return LengthGrid(*(xp.asarray(length, visible.dtype) for length in lengths))

    first, is_newton = xp.maximum(visible, eps), line.kind == RayKind.NEWTON
    cases = [
        (~(visible < 1), grid(1, eps, line.reach, *_FINE)),
        (side == _TOWARDS_ZERO, grid(1, 1, 1 / eps, *_FINE)),
        (is_newton, grid(tries_newton, 0, 1, SHRINK, xp.inf)),
        (line.kind == RayKind.ROUNDING, grid(eps, 0, _MOST_ULPS * eps, _ROUNDING_STRIDE, xp.inf)),
    ]
    chosen = grid(first, first, line.reach, *_COARSE)
    for holds, other in cases:
        chosen = vector.select(holds, other, chosen)
    return chosen


def _shows_unboundedness(line: _Line, multiple: Array, context: CheckContext) -> Array:
    """Tell whether a value of −∞, at this multiple of the direction, shows f to be unbounded.

    It does if it is right beside x, or is near x and down a real slope. Beyond a level stretch, it
    comes from a mere underflow.
    """
    eps, point = context.problem.eps, context.point
    slopes_down = -multiple * line.slope > eps**0.5 * xp.abs(point.value)
    share = xp.abs(multiple) * vector.max_abs(line.direction) / vector.max_abs(point.x)
    return (share <= eps**0.25) | (slopes_down & (share <= 1 + eps))


class _LineFindings(NamedTuple):
    """What the rays of one line have shown so far."""

    taken: Array  # This counts the rays that have been sampled.
    sides: tuple[Side, ...]
    last: RaySamples
    multiple: Array  # This multiple of the direction leads to the last ray's lowest point.
    is_unbounded: Array
    evaluations: Array


def _search_line(
    line: _Line, analysis: EigenAnalysis, context: CheckContext, newton: NewtonStep, noise: Array
) -> _LineFindings:
    """Sample f outwards, backwards, and then towards zero if a plateau's edge may lie that way."""
    problem, is_newton = context.problem, line.kind == RayKind.NEWTON
    noise_of_terms = problem.noise_of_terms(context.point, context.point.x, analysis.diagonal)
    if isinstance(problem, Equations):
        # Newton's step may still meet one equation although the others' rounding error hides that.
        noise = xp.where(is_newton, problem.noise(context.point.value), noise)

    def is_needed(along: _LineFindings) -> Array:
        # A fit such as v x / (k + x) is level along (v, k) on both sides of zero, except near it.
        may_rise = ~along.sides[_BACKWARDS].is_level | (analysis.degeneracy is not None)
        has_an_edge = along.sides[_OUTWARDS].is_level & may_rise
        count = xp.where(has_an_edge | (line.kind >= RayKind.FLAT_VARIABLE), 3, 2)
        count = xp.where(line.kind <= RayKind.NEWTON, 1, count)
        return (
            (along.taken < count) & (along.last.bracket.lowest_change == 0) & (line.outwards != 0)
        )

    def sample_side(along: _LineFindings) -> _LineFindings:
        side = along.taken
        multiple = xp.where(side == _OUTWARDS, line.outwards, -line.outwards)
        multiple = xp.where(side == _TOWARDS_ZERO, line.to_zero, multiple)
        terms = xp.abs(multiple) * line.terms
        visible = xp.sqrt(noise_of_terms + noise) / terms
        ray = Ray(
            direction=vector.scale(multiple, line.direction),
            grid=_length_grid(line, side, visible, ~newton.is_negligible, problem.eps),
            is_asymptotic=side == _TOWARDS_ZERO,
            linear_decrease=xp.where(is_newton, newton.linear_decrease, 0),
            # While the noise is being measured, no change counts as a rise or a decrease.
            noise=xp.where(line.kind == RayKind.ROUNDING, xp.inf, noise),
            # Newton's step along a weak axis is long, but f's terms need not be large there.
            far_noise=xp.where(is_newton, 0, problem.noise_of_a_move(context.point, terms)),
        )
        samples = rays.sample(ray, context)
        rise = tables.rise(samples.table)
        is_level = (rise == 0) & (samples.bracket.near >= 1) & ~samples.is_clipped
        variation = tables.largest_change(samples.table, longest=_REACH)
        this_side = Side(rise, is_level & (samples.bracket.lowest_change == 0), variation)
        return _LineFindings(
            taken=side + 1,
            sides=tuple(
                vector.select(side == k, this_side, old) for k, old in enumerate(along.sides)
            ),
            last=samples,
            multiple=multiple * ray.distance(samples.bracket.lowest),
            is_unbounded=along.is_unbounded
            | _shows_unboundedness(line, multiple * samples.minus_infinity_at, context),
            evaluations=along.evaluations + samples.evaluations,
        )

    zero, none, no = xp.zeros_like(noise), xp.int32(0), xp.array(False)
    start = _LineFindings(
        none, (Side(zero, no, zero),) * 3, RaySamples.not_taken(noise), zero, no, none
    )
    return loops.while_loop(is_needed, sample_side, start)


def _with_line(
    found: RayFindings, line: _Line, along: _LineFindings, variables: Vector, context: CheckContext
) -> RayFindings:
    """Add what one line has shown. `variables` flags the flat variables that it tests."""
    (outwards, backwards, towards_zero), table = along.sides, along.last.table
    is_newton, lowest_change = line.kind == RayKind.NEWTON, along.last.bracket.lowest_change
    has_run_off = runs_off(
        along.sides, line.outwards * line.slope, context.total_decrease, context.problem.eps
    )
    if context.problem.is_smooth:
        has_run_off |= is_one_sided(outwards, backwards)
    # Once some variables are flagged as having run off, only the rays along flat variables may add
    # to them.
    has_run_off &= (line.kind == RayKind.FLAT_VARIABLE) | ~vector.any_true(found.runs_off)
    is_a_symmetry = (line.kind == RayKind.SCALING) & outwards.is_level & towards_zero.is_level

    def has_moved(was_named: Array, d: Array, x: Array) -> Array:
        share = xp.abs(vector.finite_or_zero(line.to_zero * d / x))
        return (was_named & ~is_a_symmetry) | (has_run_off & (share > _SHARE_TO_NAME))

    is_kinked = not context.problem.is_smooth and tables.shows_a_kink(table)
    has_effect = (outwards.rise > 0) & (backwards.rise > 0)
    measured = xp.maximum(found.noise, _NOISE_OVER_SAMPLES * tables.largest_change(table))
    return RayFindings(
        noise=xp.where(line.kind == RayKind.ROUNDING, measured, found.noise),
        newton=vector.select(is_newton, table, found.newton),
        newton_has_decreased=found.newton_has_decreased | (is_newton & (lowest_change < 0)),
        is_kinked=found.is_kinked | (is_newton & is_kinked),
        step=vector.scale(along.multiple, line.direction),
        change=lowest_change,
        has_risen=found.has_risen | (outwards.rise + backwards.rise + towards_zero.rise > 0),
        was_level=found.was_level | outwards.is_level | backwards.is_level,
        runs_off=vector.each(has_moved, found.runs_off, line.direction, context.point.x),
        without_effect=vector.each(
            lambda old, new: old | (new & ~has_effect), found.without_effect, variables
        ),
        is_unbounded=found.is_unbounded | along.is_unbounded,
        evaluations=found.evaluations + along.evaluations,
    )


def search_all_directions(
    directions: Directions,
    analysis: EigenAnalysis,
    context: CheckContext,
    newton: NewtonStep,
    valley_decrease: Array,
) -> tuple[RayFindings, Array]:
    """Return what the rays show, and whether x is on a plateau, level along every variable.

    A decrease along Newton's step or the generic direction counts only if it exceeds
    `valley_decrease`, which is all that an endless valley still holds.
    """

    def search_next(carry: tuple[RayFindings, Array, Vector]) -> tuple[RayFindings, Array, Vector]:
        found, number, unvisited = carry
        kind, direction, variables = directions.choose(number, unvisited, found.runs_off)
        line = _line(kind, direction, directions, analysis, context)
        # Beside a kink, many directions lead a little way down. The generic one is skipped there,
        # since the kink test finds the best.
        is_skipped = (kind == RayKind.GENERIC) & found.is_kinked
        line = line._replace(outwards=xp.where(is_skipped, 0, line.outwards))
        found = _with_line(
            found,
            line,
            _search_line(line, analysis, context, newton, found.noise),
            variables,
            context,
        )
        is_slight = ((kind == RayKind.NEWTON) | (kind == RayKind.GENERIC)) & (
            -found.change <= valley_decrease
        )
        found = found._replace(
            change=xp.where(is_slight | ~context.last_decrease_held, 0, found.change)
        )
        return found, number + 1, vector.each(lambda left, own: left & ~own, unvisited, variables)

    zero, none, no = xp.zeros_like(context.point.value), xp.int32(0), xp.array(False)
    no_variables = vector.zeros_like(directions.flat)
    nothing = RayFindings(
        noise=context.problem.noise(context.point.value),
        newton=RayTable.empty(zero.dtype),
        newton_has_decreased=no,
        is_kinked=no,
        step=vector.zeros_like(context.point.x),
        change=zero,
        has_risen=no,
        was_level=no,
        runs_off=no_variables,
        without_effect=no_variables,
        is_unbounded=no,
        evaluations=none,
    )
    found, _, _ = loops.while_loop(
        lambda carry: (carry[1] < directions.total) & (carry[0].change == 0),
        search_next,
        (nothing, none, directions.flat),
    )
    return found, vector.all_true(directions.flat) & found.was_level & ~found.has_risen
