"""Look along each doubtful direction in turn, until f falls or none is left.

The derivatives only say where to look. What decides is how f is seen to change.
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
from jaxqn.verdict.full.rays import Ladder, Ray, Walk
from jaxqn.verdict.table import RayTable

# Four moves of 1 to 3.3 ulps measure the noise. The largest of so few can be well below the worst.
_ROUNDING_STRIDE, _MOST_ULPS, _NOISE_OVER_SAMPLES = 1.5, 3.3, 4
# A ray goes out to ten times the size of x, since further along a symmetry x loses its digits. But
# idle variables have no known scale, and a ray along them spans the range of SI values.
_REACH, _REACH_IF_IDLE = 10, 1e19
# These are a stride and a resolution. Where f has curvature it changes as a power of the length,
# and a coarse ladder misses nothing. But on a plateau, exp(−eˣ) goes from level over a dip to a
# rise within three units of x.
_COARSE, _FINE = (16, 5), (4, 1.1)
# Halfway back along an exponential tail, f has regained the root of its rounding error or less.
_DIGITS_OF_A_TAIL = 0.4
# A weak curvature can rise just above the noise on one side and stay just below it on the other.
_RISE_OVER_RIPPLE = 4
_SHARE_TO_NAME = 0.1  # A message names the variables that move at least this share as far as any.
_OUTWARDS, _BACKWARDS, _TOWARDS_ZERO = range(3)


class Side(NamedTuple):
    """What f did along one ray."""

    rise: Array  # the largest one, or 0
    is_level: Array
    ripple: Array  # the largest finite change within the ordinary reach, whether noise or not


class Findings(NamedTuple):
    noise: Array  # in f at x
    newton: RayTable  # along Newton's step
    newton_fell: Array
    is_kinked: Array  # f rises in proportion to that step
    step: Vector  # to the lower point, if a ray has found one
    change: Array  # in f over that step, or 0
    has_risen: Array  # along some direction
    was_level: Array  # likewise
    runs_off: Vector  # flags for the variables along which f only nears its least value
    without_effect: Vector  # flags for the variables along which f does not rise on both sides
    plunges: Array  # f is −∞ nearby
    evaluations: Array


def is_one_sided(outwards: Side, backwards: Side) -> Array:
    """Tell whether f rises on one side, and changes far less than that on the other.

    A function that is built of smooth operations cannot reach a level and stay there. So for such
    a function this shows a variable that has run off.
    """

    def only(rising: Side, level: Side) -> Array:
        return level.is_level & (rising.rise > _RISE_OVER_RIPPLE * level.ripple)

    return only(backwards, outwards) | only(outwards, backwards)


def runs_off(sides: tuple[Side, ...], slope: Array, total_decrease: Array, eps: float) -> Array:
    """Tell whether f is level outwards and rises on the way back, having only neared its level.

    A hinge, which reaches its level and stays there, is a true minimum. It has no outward `slope`,
    and on the way back it soon regains a fair share of its height.
    """
    outwards, backwards, towards_zero = sides
    height = xp.maximum(total_decrease, backwards.rise)
    is_a_tail = (slope < 0) | (towards_zero.rise <= eps**_DIGITS_OF_A_TAIL * height)
    return outwards.is_level & (towards_zero.rise > 0) & is_a_tail


class _Line(NamedTuple):
    """A direction, with the measures of it that its rays share."""

    kind: Array
    direction: Vector
    outwards: Array  # the multiple of it that takes some variable away from zero by its own size
    to_zero: Array  # and the multiple that first takes one to zero
    reach: Array  # the longest length, if no curvature shows along it
    slope: Array
    terms: Array  # √(Σ hᵢdᵢ²)


def _line(
    kind: Array,
    direction: Vector,
    directions: Directions,
    analysis: EigenAnalysis,
    at: CheckContext,
) -> _Line:
    x, sizes = at.point.x, directions.sizes
    is_outward = vector.dot(vector.divide(direction, sizes), vector.divide(x, sizes)) >= 0
    outwards = directions.unit_multiple(direction)
    outwards = xp.where(is_outward, outwards, -outwards)
    growth = vector.each(
        lambda d, v: xp.maximum(vector.finite_or_zero(outwards * d / v), 0), direction, x
    )
    active = directions.unit_multiple(directions.without_idle(direction))
    return _Line(
        kind,
        direction,
        outwards=xp.where(kind <= RayKind.NEWTON, xp.abs(xp.sign(outwards)), outwards),
        to_zero=-outwards * linalg.positive_or(1 / vector.max_abs(growth), 0),
        reach=xp.minimum(
            _REACH * linalg.positive_or(active / xp.abs(outwards), xp.inf), _REACH_IF_IDLE
        ),
        slope=vector.dot(direction, at.point.grad),
        terms=size_of_terms(direction, analysis.diagonal),
    )


def _ladder(line: _Line, side: Array, visible: Array, tries_newton: Array, eps: float) -> Ladder:
    """`visible` is the length at which the variables' own curvatures would just show in f."""

    def ladder(*lengths: Any) -> Ladder:
        return Ladder(*(xp.asarray(length, visible.dtype) for length in lengths))

    first, is_newton = xp.maximum(visible, eps), line.kind == RayKind.NEWTON
    cases = [
        (~(visible < 1), ladder(1, eps, line.reach, *_FINE)),
        (side == _TOWARDS_ZERO, ladder(1, 1, 1 / eps, *_FINE)),
        (is_newton, ladder(tries_newton, 0, 1, SHRINK, xp.inf)),
        (line.kind == RayKind.ROUNDING, ladder(eps, 0, _MOST_ULPS * eps, _ROUNDING_STRIDE, xp.inf)),
    ]
    chosen = ladder(first, first, line.reach, *_COARSE)
    for holds, other in cases:
        chosen = vector.select(holds, other, chosen)
    return chosen


def _plunges(line: _Line, multiple: Array, at: CheckContext) -> Array:
    """Tell whether −∞, at this multiple, is right beside x, or near it and down a real slope.

    Past a level stretch it is a mere underflow.
    """
    eps, point = at.problem.eps, at.point
    slopes_down = -multiple * line.slope > eps**0.5 * xp.abs(point.value)
    share = xp.abs(multiple) * vector.max_abs(line.direction) / vector.max_abs(point.x)
    return (share <= eps**0.25) | (slopes_down & (share <= 1 + eps))


class _Looked(NamedTuple):
    """What the rays of one line have shown so far."""

    taken: Array
    sides: tuple[Side, ...]
    last: Walk
    multiple: Array  # of the direction, at the last ray's lowest point
    plunges: Array
    evaluations: Array


def _look_along(
    line: _Line, analysis: EigenAnalysis, at: CheckContext, newton: NewtonStep, noise: Array
) -> _Looked:
    """Walk outwards, backwards, and then towards zero if a plateau's edge may lie that way."""
    problem, is_newton = at.problem, line.kind == RayKind.NEWTON
    noise_of_terms = problem.noise_of_terms(at.point, at.point.x, analysis.diagonal)
    if isinstance(problem, Equations):
        # Newton's step may still meet one equation although the others' rounding error hides that.
        noise = xp.where(is_newton, problem.noise(at.point.value), noise)

    def is_needed(looked: _Looked) -> Array:
        # A fit such as v x / (k + x) is level along (v, k) on both sides of zero, except near it.
        may_rise = ~looked.sides[_BACKWARDS].is_level | (analysis.degeneracy is not None)
        has_an_edge = looked.sides[_OUTWARDS].is_level & may_rise
        count = xp.where(has_an_edge | (line.kind >= RayKind.IDLE_VARIABLE), 3, 2)
        count = xp.where(line.kind <= RayKind.NEWTON, 1, count)
        return (looked.taken < count) & (looked.last.bracket.fall == 0) & (line.outwards != 0)

    def walk_side(looked: _Looked) -> _Looked:
        side = looked.taken
        multiple = xp.where(side == _OUTWARDS, line.outwards, -line.outwards)
        multiple = xp.where(side == _TOWARDS_ZERO, line.to_zero, multiple)
        terms = xp.abs(multiple) * line.terms
        visible = xp.sqrt(noise_of_terms + noise) / terms
        ray = Ray(
            direction=vector.scale(multiple, line.direction),
            ladder=_ladder(line, side, visible, ~newton.is_negligible, problem.eps),
            is_asymptotic=side == _TOWARDS_ZERO,
            promise=xp.where(is_newton, newton.promise, 0),
            # While the noise is being measured, no change counts as a rise or a fall.
            noise=xp.where(line.kind == RayKind.ROUNDING, xp.inf, noise),
            # Newton's step along a weak axis is long, but f's terms need not be large there.
            far_noise=xp.where(is_newton, 0, problem.noise_of_a_move(at.point, terms)),
        )
        walk = rays.walk(ray, at)
        rise = tables.rise(walk.table)
        is_level = (rise == 0) & (walk.bracket.near >= 1) & ~walk.is_clipped
        ripple = tables.largest_change(walk.table, longest=_REACH)
        seen = Side(rise, is_level & (walk.bracket.fall == 0), ripple)
        return _Looked(
            taken=side + 1,
            sides=tuple(vector.select(side == k, seen, old) for k, old in enumerate(looked.sides)),
            last=walk,
            multiple=multiple * ray.distance(walk.bracket.lowest),
            plunges=looked.plunges | _plunges(line, multiple * walk.plunge, at),
            evaluations=looked.evaluations + walk.evaluations,
        )

    zero, none, no = xp.zeros_like(noise), xp.int32(0), xp.array(False)
    start = _Looked(none, (Side(zero, no, zero),) * 3, Walk.not_taken(noise), zero, no, none)
    return loops.while_loop(is_needed, walk_side, start)


def _with_line(
    found: Findings, line: _Line, looked: _Looked, variables: Vector, at: CheckContext
) -> Findings:
    """Add what one line has shown. `variables` flags the idle variables that it tests."""
    (outwards, backwards, towards_zero), table = looked.sides, looked.last.table
    is_newton, fall = line.kind == RayKind.NEWTON, looked.last.bracket.fall
    has_run_off = runs_off(
        looked.sides, line.outwards * line.slope, at.total_decrease, at.problem.eps
    )
    if at.problem.is_smooth:
        has_run_off |= is_one_sided(outwards, backwards)
    # Once some variables are named, only a direction of single variables adds to them.
    has_run_off &= (line.kind == RayKind.IDLE_VARIABLE) | ~vector.any_true(found.runs_off)
    is_a_symmetry = (line.kind == RayKind.SCALING) & outwards.is_level & towards_zero.is_level

    def has_moved(was_named: Array, d: Array, x: Array) -> Array:
        share = xp.abs(vector.finite_or_zero(line.to_zero * d / x))
        return (was_named & ~is_a_symmetry) | (has_run_off & (share > _SHARE_TO_NAME))

    is_kinked = not at.problem.is_smooth and tables.shows_a_kink(table)
    has_effect = (outwards.rise > 0) & (backwards.rise > 0)
    measured = xp.maximum(found.noise, _NOISE_OVER_SAMPLES * tables.largest_change(table))
    return Findings(
        noise=xp.where(line.kind == RayKind.ROUNDING, measured, found.noise),
        newton=vector.select(is_newton, table, found.newton),
        newton_fell=found.newton_fell | (is_newton & (fall < 0)),
        is_kinked=found.is_kinked | (is_newton & is_kinked),
        step=vector.scale(looked.multiple, line.direction),
        change=fall,
        has_risen=found.has_risen | (outwards.rise + backwards.rise + towards_zero.rise > 0),
        was_level=found.was_level | outwards.is_level | backwards.is_level,
        runs_off=vector.each(has_moved, found.runs_off, line.direction, at.point.x),
        without_effect=vector.each(
            lambda old, new: old | (new & ~has_effect), found.without_effect, variables
        ),
        plunges=found.plunges | looked.plunges,
        evaluations=found.evaluations + looked.evaluations,
    )


def look_around(
    analysis: EigenAnalysis, at: CheckContext, newton: NewtonStep, in_a_valley: Array
) -> tuple[Findings, Array]:
    """Return what the rays show, and whether x is on a plateau: f is level along every variable.

    A fall along the gradient counts only if it is more than `in_a_valley`, which is all that
    an endless valley still holds.
    """
    directions = Directions(analysis, at, newton.step)

    def look(carry: tuple[Findings, Array, Vector]) -> tuple[Findings, Array, Vector]:
        found, number, unvisited = carry
        kind, direction, variables = directions.choose(number, unvisited, found.runs_off)
        line = _line(kind, direction, directions, analysis, at)
        # Beside a kink many directions lead a little way down; the kink test finds the best.
        is_skipped = (kind == RayKind.GENERIC) & found.is_kinked
        line = line._replace(outwards=xp.where(is_skipped, 0, line.outwards))
        found = _with_line(
            found, line, _look_along(line, analysis, at, newton, found.noise), variables, at
        )
        is_slight = ((kind == RayKind.NEWTON) | (kind == RayKind.GENERIC)) & (
            -found.change <= in_a_valley
        )
        found = found._replace(change=xp.where(is_slight | ~at.last_decrease_held, 0, found.change))
        return found, number + 1, vector.each(lambda left, own: left & ~own, unvisited, variables)

    zero, none, no = xp.zeros_like(at.point.value), xp.int32(0), xp.array(False)
    no_variables = vector.zeros_like(directions.idle)
    nothing = Findings(
        noise=at.problem.noise(at.point.value),
        newton=RayTable.empty(zero.dtype),
        newton_fell=no,
        is_kinked=no,
        step=vector.zeros_like(at.point.x),
        change=zero,
        has_risen=no,
        was_level=no,
        runs_off=no_variables,
        without_effect=no_variables,
        plunges=no,
        evaluations=none,
    )
    found, _, _ = loops.while_loop(
        lambda carry: (carry[1] < directions.total) & (carry[0].change == 0),
        look,
        (nothing, none, directions.idle),
    )
    return found, vector.all_true(directions.idle) & found.was_level & ~found.has_risen
