"""Choose the directions along which a point might fail to be a minimum.

Where the Hessian is safely positive, f rises. So the directions to try are Newton's step, the
doubtful axes, which are those of negative or no curvature, and the flat variables. A variable is
called flat if its curvature is too small to change f over the variable's whole size.
"""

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
    """The kinds of direction, in the order in which they are taken."""

    ROUNDING = 0  # A move of a few ulps measures the noise in f.
    NEWTON = 1  # Newton's step is tried forwards only.
    TRAVELLED = 2  # The direction from the start to x is tried if f has levelled or still falls.
    # The rounding error of a flat variable can dominate an axis along which the other variables
    # curve down. So the doubtful axes are first taken without the flat variables.
    AXIS_WITHOUT_FLAT = 3
    AXIS = 4  # This is an axis of negative or no curvature.
    MIXTURE = 5  # This is a random combination of the doubtful axes and the flat variables.
    GENERIC = 6  # This is a random direction, to which each axis with curvature adds an equal rise.
    FLAT_VARIABLE = 7
    # If f is the same at every multiple of x, it looks like an asymptote along a line that just
    # misses the origin. So the variables that seem to have run off are also scaled together with
    # those near zero, which reveals such a symmetry.
    SCALING = 8


# The axes of a null space are as good as random, so only the lowest few are taken one by one. A
# decrease that needs several zero factors to move together shows on half of the mixtures.
_MOST_AXES, _MIXTURES = 4, 4
# In a problem with more than 300 variables, only the first few flat variables are taken alone, and
# the others are taken together.
_MOST_VARIABLES_ALONE, _ALONE_IN_A_LARGE_PROBLEM = 300, 8
# This stands in for a size of zero. It is not round, because at a round number f may be unchanged
# by chance, as x log x is at 1.
_NO_SCALE = 0.77
# For a quadratic, sᵀHs over the whole way s to the minimum is twice the decrease. If it is less
# than this share of the decrease, f has flattened out on the way, as a likelihood of separated
# classes does.
_FLATTENED = 0.05


def _count(flags: Vector) -> Array:
    return vector.total(vector.each(lambda block: xp.sum(block, dtype=xp.int32), flags))


class Directions:
    """The directions of one check, numbered from 0 up to `total`.

    `flat` flags the flat variables, and `sizes` gives each variable a positive scale.
    """

    def __init__(
        self, analysis: EigenAnalysis, context: CheckContext, newton_step: Vector, is_falling: Array
    ):
        problem, point = context.problem, context.point
        self._analysis, self._context, self._newton_step = analysis, context, newton_step
        self._travelled = vector.subtract(point.x, problem.x0)
        magnitudes = problem.magnitudes(point.x)
        # The curvature of a variable that has never left zero may be mere rounding error.
        scales = vector.each(lambda size: linalg.positive_or(size, _NO_SCALE), magnitudes)
        self.flat = without_effect(problem, point, analysis.diagonal, scales)

        self._is_as_good_as_zero = without_effect(
            problem, point, analysis.diagonal, vector.each(xp.abs, point.x)
        )

        # Where f has decreased to zero, a variable's average term in f stands in for the size of f.
        average_term = size_of_terms(point.x, analysis.diagonal) ** 2 / vector.size(point.x)
        size_of_f = xp.maximum(xp.abs(point.value), xp.fmin(average_term, context.total_decrease))

        def size(magnitude: Array, start: Array, curvature: Array, is_flat: Array) -> Array:
            """Return a variable's scale.

            A variable can be near zero by chance, so this also asks how far it must move to change
            f by its own size.
            """
            natural = vector.finite_or_zero(xp.sqrt(xp.abs(size_of_f / curvature)))
            least = xp.where(is_flat, _NO_SCALE * (start == 0).astype(start.dtype), natural)
            return linalg.positive_or(xp.maximum(magnitude, least), _NO_SCALE)

        self.sizes = vector.each(size, magnitudes, problem.x0, analysis.diagonal, self.flat)
        self._ends = list(itertools.accumulate(self._counts(is_falling)))
        # A fit with zero residuals is at a global minimum, so it needs no direction after Newton's.
        # But at a root, F must also be seen to leave zero along the flat variables.
        may_be_level = isinstance(problem, Equations) and vector.any_true(self.flat)
        needs_all = ~analysis.is_exact | may_be_level
        self.total = xp.where(needs_all, self._ends[-1], self._ends[RayKind.NEWTON])

    def _counts(self, is_falling: Array) -> list[Array]:
        """Return the number of directions of each kind."""
        analysis, context = self._analysis, self._context
        axes, flat = _count(analysis.is_doubtful), _count(self.flat)
        alone = xp.minimum(axes, _MOST_AXES)
        if vector.size(context.point.x) > _MOST_VARIABLES_ALONE:
            flat = xp.minimum(flat, _ALONE_IN_A_LARGE_PROBLEM + 1)
        explained = size_of_terms(self._travelled, analysis.diagonal) ** 2
        counts = {
            RayKind.ROUNDING: True,
            RayKind.NEWTON: True,
            RayKind.TRAVELLED: (explained < _FLATTENED * context.total_decrease) | is_falling,
            # A sum of squares needs none of these, since the columns of its Jacobian give each
            # variable a scale.
            RayKind.AXIS_WITHOUT_FLAT: context.problem.residual_count == 0 and alone * (flat > 0),
            RayKind.AXIS: alone,
            RayKind.MIXTURE: _MIXTURES * ((axes > 1) | (flat > 1)),
            # A solve with a tolerance stops early, where f may well still decrease along the
            # gradient.
            RayKind.GENERIC: context.limits.tol is None and context.limits.rtol is None,
            RayKind.FLAT_VARIABLE: flat,
            RayKind.SCALING: True,
        }
        return [xp.asarray(counts[kind], xp.int32) for kind in RayKind]

    def choose(
        self, number: Array, unvisited: Vector, runs_off: Vector
    ) -> tuple[Array, Vector, Vector]:
        """Return a direction's kind, the direction, and flags for the flat variables it tests.

        `unvisited` flags the flat variables that have not yet been tested, and `runs_off` flags the
        variables that seem to have run off towards infinity.
        """
        kind, index = xp.int32(0), number
        for end in self._ends[:-1]:
            kind, index = vector.select(number >= end, (kind + 1, number - end), (kind, index))
        analysis, x = self._analysis, self._context.point.x
        flags, random = analysis.is_doubtful, vector.random_entries(index, x)
        weights = vector.random_entries(index, flags.astype(vector.dtype(x)))
        is_chosen = (kind == RayKind.MIXTURE) | (vector.running_count(flags) == index + 1)
        axis = rows.combine(xp.where(flags & is_chosen, weights, 0), analysis.axes)
        active = self.without_flat(axis)
        random_move = restrict(vector.multiply(random, self.sizes), self.flat)
        variables = vector.first_true(unvisited)
        if vector.size(x) > _MOST_VARIABLES_ALONE:
            variables = vector.select(index == _ALONE_IN_A_LARGE_PROBLEM, unvisited, variables)
        scaled = restrict(x, vector.each(xp.logical_or, runs_off, self._is_as_good_as_zero))
        choices = {
            RayKind.ROUNDING: vector.multiply(random, x),
            RayKind.NEWTON: self._newton_step,
            RayKind.TRAVELLED: self._travelled,
            RayKind.AXIS_WITHOUT_FLAT: active,
            RayKind.MIXTURE: vector.add_scaled(random_move, self.unit_multiple(active), active),
            RayKind.GENERIC: analysis.probe,
            RayKind.FLAT_VARIABLE: restrict(vector.each(xp.copysign, self.sizes, x), variables),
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
            vector.each(lambda v: v & (kind == RayKind.FLAT_VARIABLE), variables),
        )

    def without_flat(self, direction: Vector) -> Vector:
        return restrict(direction, vector.each(xp.logical_not, self.flat))

    def unit_multiple(self, direction: Vector) -> Array:
        """Return the multiple of a direction that moves some variable by its own size, or 0."""
        return vector.finite_or_zero(1 / vector.max_abs(vector.divide(direction, self.sizes)))
