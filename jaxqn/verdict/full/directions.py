"""Choose the directions along which a point might fail to be a minimum."""

import enum
import itertools

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import linalg, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import size_of_terms
from jaxqn.problems.residuals import Equations
from jaxqn.verdict.certificate import without_effect
from jaxqn.verdict.context import CheckContext


class RayKind(enum.IntEnum):
    """The kinds of direction, in the order in which they are taken.

    A variable is idle if its curvature, over its whole size, does not show in f.
    """

    ROUNDING = 0  # a move of a few ulps, which measures the noise in f
    NEWTON = 1  # Newton's step, which is tried forwards only
    TRAVELLED = 2  # the way from the start, if f has flattened out along it
    # The rounding error of an idle variable can swamp an axis along which the others curve down.
    # So the doubtful axes are first taken without the idle variables.
    AXIS_WITHOUT_IDLE = 3
    AXIS = 4  # an axis of negative or no curvature
    MIXTURE = 5  # a random combination of all those axes and the idle variables
    GENERIC = 6  # a random direction, to which each of the other axes adds an equal rise
    IDLE_VARIABLE = 7
    # If f is the same at every multiple of x, it rises like a tail on a line that just misses zero.
    # So the variables that seem to have run off are also scaled together with those near zero.
    SCALING = 8


# The axes of a null space are as good as random, so only the lowest few are taken one by one. A
# fall that takes several zero factors to move together shows on half of the mixtures.
_MOST_AXES, _MIXTURES = 4, 4
# In a larger problem the first few idle variables are taken alone, and the others together.
_MOST_VARIABLES_ALONE, _ALONE_IN_A_LARGE_PROBLEM = 300, 8
# This stands in for a size of zero. At a round number f may be level by chance, as x log x is at 1.
_NO_SCALE = 0.77
# In a quadratic, the curvature at the minimum accounts for twice the fall. With less than this
# share, f has flattened out on the way, as a likelihood of separated classes does.
_FLATTENED = 0.05


def _count(flags: Vector) -> Array:
    return vector.total(vector.each(lambda block: xp.sum(block, dtype=xp.int32), flags))


class Directions:
    """The directions of one check, numbered from 0 up to `total`."""

    def __init__(self, analysis: EigenAnalysis, at: CheckContext, newton_step: Vector):
        problem, point = at.problem, at.point
        self._analysis, self._at, self._newton_step = analysis, at, newton_step
        self._travelled = vector.subtract(point.x, problem.x0)
        magnitudes = problem.magnitudes(point.x)
        # The curvature of a variable that has never left zero may be mere rounding error.
        scales = vector.each(lambda size: linalg.positive_or(size, _NO_SCALE), magnitudes)
        self.idle = without_effect(problem, point, analysis.diagonal, scales)

        self._is_as_good_as_zero = without_effect(
            problem, point, analysis.diagonal, vector.each(xp.abs, point.x)
        )

        # Where f has fallen to zero, the variables' average term in f stands in for its size.
        average_term = size_of_terms(point.x, analysis.diagonal) ** 2 / vector.size(point.x)
        size_of_f = xp.maximum(xp.abs(point.value), xp.fmin(average_term, at.total_decrease))

        def size(magnitude: Array, start: Array, curvature: Array, is_idle: Array) -> Array:
            """A variable can be near zero by chance, so also ask how far it moves to change f."""
            natural = vector.finite_or_zero(xp.sqrt(xp.abs(size_of_f / curvature)))
            least = xp.where(is_idle, _NO_SCALE * (start == 0).astype(start.dtype), natural)
            return linalg.positive_or(xp.maximum(magnitude, least), _NO_SCALE)

        self.sizes = vector.each(size, magnitudes, problem.x0, analysis.diagonal, self.idle)
        self._ends = list(itertools.accumulate(self._counts()))
        # Residuals that are zero are a global minimum, but a root must be seen to leave zero.
        may_be_level = isinstance(problem, Equations) and vector.any_true(self.idle)
        needs_all = ~analysis.is_exact | may_be_level
        self.total = xp.where(needs_all, self._ends[-1], self._ends[RayKind.NEWTON])

    def _counts(self) -> list[Array]:
        """Return the number of directions of each kind."""
        analysis, at = self._analysis, self._at
        axes, idle = _count(analysis.is_doubtful), _count(self.idle)
        alone = xp.minimum(axes, _MOST_AXES)
        if vector.size(at.point.x) > _MOST_VARIABLES_ALONE:
            idle = xp.minimum(idle, _ALONE_IN_A_LARGE_PROBLEM + 1)
        explained = size_of_terms(self._travelled, analysis.diagonal) ** 2
        counts = {
            RayKind.ROUNDING: True,
            RayKind.NEWTON: True,
            RayKind.TRAVELLED: explained < _FLATTENED * at.total_decrease,
            # The columns of a Jacobian give each variable a scale.
            RayKind.AXIS_WITHOUT_IDLE: at.problem.residual_count == 0 and alone * (idle > 0),
            RayKind.AXIS: alone,
            RayKind.MIXTURE: _MIXTURES * ((axes > 1) | (idle > 1)),
            # With a tolerance, f may well fall along the gradient.
            RayKind.GENERIC: at.limits.tol is None and at.limits.rtol is None,
            RayKind.IDLE_VARIABLE: idle,
            RayKind.SCALING: True,
        }
        return [xp.asarray(counts[kind], xp.int32) for kind in RayKind]

    def choose(
        self, number: Array, unvisited: Vector, runs_off: Vector
    ) -> tuple[Array, Vector, Vector]:
        """Return a direction's kind, the direction, and flags for the idle variables that it tests.

        `unvisited` flags the idle variables that have not yet been tested, and `runs_off` those
        that seem to have run off.
        """
        kind, index = xp.int32(0), number
        for end in self._ends[:-1]:
            kind, index = vector.select(number >= end, (kind + 1, number - end), (kind, index))
        analysis, x = self._analysis, self._at.point.x
        flags, random = analysis.is_doubtful, vector.random_entries(index, x)
        weights = vector.random_entries(index, flags.astype(vector.dtype(x)))
        is_chosen = (kind == RayKind.MIXTURE) | (vector.running_count(flags) == index + 1)
        axis = rows.combine(xp.where(flags & is_chosen, weights, 0), analysis.axes)
        active = self.without_idle(axis)
        shaken = restrict(vector.multiply(random, self.sizes), self.idle)
        variables = vector.first_true(unvisited)
        if vector.size(x) > _MOST_VARIABLES_ALONE:
            variables = vector.select(index == _ALONE_IN_A_LARGE_PROBLEM, unvisited, variables)
        scaled = restrict(x, vector.each(xp.logical_or, runs_off, self._is_as_good_as_zero))
        choices = {
            RayKind.ROUNDING: vector.multiply(random, x),
            RayKind.NEWTON: self._newton_step,
            RayKind.TRAVELLED: self._travelled,
            RayKind.AXIS_WITHOUT_IDLE: active,
            RayKind.MIXTURE: vector.add_scaled(shaken, self.unit_multiple(active), active),
            RayKind.GENERIC: analysis.probe,
            RayKind.IDLE_VARIABLE: restrict(vector.each(xp.copysign, self.sizes, x), variables),
            RayKind.SCALING: vector.scale(
                vector.any_true(runs_off).astype(vector.dtype(x)), scaled
            ),
        }
        direction = axis
        for choice, candidate in choices.items():
            direction = vector.select(kind == choice, candidate, direction)
        return (
            kind,
            direction,
            vector.each(lambda v: v & (kind == RayKind.IDLE_VARIABLE), variables),
        )

    def without_idle(self, direction: Vector) -> Vector:
        return restrict(direction, vector.each(xp.logical_not, self.idle))

    def unit_multiple(self, direction: Vector) -> Array:
        """Return the multiple of a direction that moves some variable by its own size, or 0."""
        return vector.finite_or_zero(1 / vector.max_abs(vector.divide(direction, self.sizes)))
