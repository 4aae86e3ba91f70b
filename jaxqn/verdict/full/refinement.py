"""Take a Newton step on trust, where f is too coarse to confirm it.

Near a minimum, the gradient can still improve x after the changes in f have sunk below its rounding
error. So such steps are accepted for as long as each is clearly smaller than the last.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.verdict import table, tracking
from jaxqn.verdict.certificate import CONTRACTION
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.newton_step import SHRINK, NewtonStep
from jaxqn.verdict.full.search import RayFindings
from jaxqn.verdict.full.smoothness import NOTABLE_NOISE

# Where one equation's rounding error hides another equation, the distance is measured by the length
# of the step and not by the decrement. That length may shrink slowly.
_CONTRACTION_OF_HIDDEN_EQUATION = 0.9


class Refinement(NamedTuple):
    """Whether to take Newton's step on trust."""

    is_due: Array
    # This measures the distance from the solution, which the next step must shrink.
    distance: Array
    # If true, the method would undo the step, since it goes by values of f. So another check
    # follows at once.
    is_fragile: Array


def change_over_the_whole_step(findings: RayFindings) -> Array:
    """Return the change in f over Newton's step, or infinity if that was not tried."""
    return xp.where(findings.newton.lengths[0] > 0, findings.newton.changes[0], xp.inf)


def consider(
    analysis: EigenAnalysis,
    context: CheckContext,
    newton: NewtonStep,
    findings: RayFindings,
    has_hidden_equation: Array,
) -> Refinement:
    """Decide whether Newton's step is safe, and is enough smaller than the last one.

    A step is safe if it raises f by no more than its noise, and never above its starting value.
    """
    noise_limits = tracking.noise_limits(
        context.progress, context.problem, context.point, context.limits
    )
    scatter = table.largest_change(findings.newton, longest=1 / SHRINK**2)
    noise = xp.maximum(
        xp.minimum(noise_limits.noise + 2 * scatter, context.beyond_rounding), findings.noise
    )
    is_safe = change_over_the_whole_step(findings) <= xp.minimum(
        noise, noise_limits.ceiling - context.point.value
    )
    # With a singular Hessian the step is poor, but still a better guide than a very noisy f.
    is_noisy = findings.noise > NOTABLE_NOISE * context.problem.noise(context.point.value)
    is_safe &= ~analysis.singular | is_noisy

    distance = xp.where(has_hidden_equation, vector.max_abs(newton.step), newton.decrement)
    contraction = xp.where(has_hidden_equation, _CONTRACTION_OF_HIDDEN_EQUATION, CONTRACTION)
    is_contracting = distance < contraction * context.progress.trusted_distance
    is_due = (is_safe | has_hidden_equation) & is_contracting & context.may_move
    return Refinement(is_due, distance, has_hidden_equation | is_noisy)
