"""Where f is too coarse to confirm a Newton step, take it on trust while the steps shrink."""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.verdict import table, tracking
from jaxqn.verdict.certificate import CONTRACTION
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.newton_step import SHRINK, NewtonStep
from jaxqn.verdict.full.search import Findings
from jaxqn.verdict.full.smoothness import NOTABLE_NOISE

# Where one equation's rounding hides another, the distance is a length and may shrink slowly.
_CONTRACTION_OF_HIDDEN_EQUATION = 0.9


class Refinement(NamedTuple):
    is_due: Array
    distance: Array  # from the solution, which the next step must shrink
    # The method, which goes by values of f, would undo the step. So another check follows at once.
    is_fragile: Array


def change_over_the_whole_step(seen: Findings) -> Array:
    """Return the change in f over Newton's step, or infinity if that was not tried."""
    return xp.where(seen.newton.lengths[0] > 0, seen.newton.changes[0], xp.inf)


def consider(
    analysis: EigenAnalysis,
    at: CheckContext,
    newton: NewtonStep,
    seen: Findings,
    has_hidden_equation: Array,
) -> Refinement:
    """A step is safe if it raises f by no more than its noise, and never above the start."""
    noise_limits = tracking.noise_limits(at.progress, at.problem, at.point, at.limits)
    scatter = table.largest_change(seen.newton, longest=1 / SHRINK**2)
    noise = xp.maximum(xp.minimum(noise_limits.noise + 2 * scatter, at.beyond_rounding), seen.noise)
    is_safe = change_over_the_whole_step(seen) <= xp.minimum(
        noise, noise_limits.ceiling - at.point.value
    )
    # With a singular Hessian the step is poor, but still a better guide than a very noisy f.
    is_noisy = seen.noise > NOTABLE_NOISE * at.problem.noise(at.point.value)
    is_safe &= ~analysis.singular | is_noisy

    distance = xp.where(has_hidden_equation, vector.max_abs(newton.step), newton.decrement)
    contraction = xp.where(has_hidden_equation, _CONTRACTION_OF_HIDDEN_EQUATION, CONTRACTION)
    closes_in = distance < contraction * at.progress.trusted_distance
    is_due = (is_safe | has_hidden_equation) & closes_in & at.may_move
    return Refinement(is_due, distance, has_hidden_equation | is_noisy)
