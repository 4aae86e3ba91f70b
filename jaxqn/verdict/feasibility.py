"""The feasibility test: does each active constraint hold with equality?

The gap of an active constraint is its distance from the bound that holds it. Where all gaps are
closed, a minimum of the augmented Lagrangian is a minimum of the constrained problem, and its
multipliers have the right signs. Each constraint is judged alone, so that none can hide another.
"""

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Point
from jaxqn.problems.sizes import Sizes, scales
from jaxqn.verdict.status import Cause, first_case

# An update that changes a multiplier by fewer ulps than this counts as no change.
_ULPS_OF_A_MULTIPLIER = 4
# The largest |gᵢxᵢ| of the Lagrangian may be this share of f's typical change. On CUTEst, smooth
# minima leave a share of 1e-4 in float32, and kinks leave over 0.1.
_SHARE_OF_A_SLOPE = 0.01
# This power of eps allows a little more than `Sizes.wide_rounding` does.
_WIDE_ROUNDING_DIGITS = 0.7
# If high penalty weights leave a gap of more than 4 ulps open, it is magnified in f. In float32, a
# gap of 20 ulps gave an error of 30%. Where eps is below `_FINE_EPS`, even that does no harm.
_ULPS_OF_A_GAP, _FINE_EPS = 4, 1e-10


def are_met(
    problem: AugmentedLagrangian, values: Array, allowances: Array, tol: Array | None
) -> Array:
    """Flag the constraints that are met. Like `values`, `allowances` has a first entry for f."""
    gaps, penalty = xp.abs(problem.gaps(values)[1]), problem.penalty
    if tol is not None:
        return gaps <= tol
    # If a gap is too small to change any digit of its multiplier, no update of the multipliers
    # could close it.
    resolution = _ULPS_OF_A_MULTIPLIER * problem.eps * xp.abs(penalty.multipliers)
    return (gaps <= allowances[1:]) | (penalty.weights * gaps < resolution)


def constrained_failure_cause(
    problem: AugmentedLagrangian, lagrangian: Point, sizes: Sizes, evidence: Array
) -> Array:
    """Return a `Cause` if a minimum of the augmented Lagrangian may not solve the problem.

    High penalty weights can hide the slope of f from the verdict, or can fail to close a gap. If
    there is no sign of either, the result is `Cause.NONE`.
    """
    x, eps, (values, typical, rounding, _) = lagrangian.x, problem.eps, sizes
    slope = xp.max(xp.abs(problem.free_gradient(lagrangian) * x))
    # Far down a valley with no bottom, a random move changes f by much more than its own size. The
    # slope is then compared with f itself.
    has_fallen_far = (values[0] < 0) & (
        xp.max(xp.abs(x)) * eps**0.5 > xp.max(xp.abs(problem.x0)) + 1
    )
    size_of_f = xp.where(has_fallen_far, xp.minimum(typical[0], -values[0]), typical[0])
    is_open = problem.violations(values) > _ULPS_OF_A_GAP * (rounding + eps * typical)[1:]
    # The usual allowance for rounding error assumes that x has about the size of its start. So the
    # gaps are tested again, with an allowance that shrinks as x does.
    share = xp.minimum(xp.max(xp.abs(x) / scales(problem, x)), 1)
    wide_rounding = eps**_WIDE_ROUNDING_DIGITS * (rounding / eps + share * typical)[1:]
    is_apart = xp.abs(problem.gaps(values)[1]) > wide_rounding
    # On a kink the gradient need not vanish. But a kink in a constraint is no excuse in float32,
    # where the gradients of its penalty term enclose zero up to 400 ulps of f away from the
    # minimum.
    is_on_a_kink = (evidence == Cause.KINK) & (problem.has_smooth_constraints or eps <= _FINE_EPS)
    cases = [
        (xp.any(is_apart) & (share > _ULPS_OF_A_GAP * eps), Cause.SHRUNK),
        ((slope > _SHARE_OF_A_SLOPE * size_of_f) & ~is_on_a_kink, Cause.UNBALANCED),
        (xp.any(is_open) & (eps > _FINE_EPS), Cause.DEPENDENT),
    ]
    return first_case(cases, Cause.NONE)
