"""The feasibility test: does each active constraint hold, and does x rest on it?

Where they do, a minimum of the augmented Lagrangian is one of the constrained problem, and its
multipliers have the right signs. Each is judged alone, so that none can hide another.
"""

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Point
from jaxqn.problems.sizes import Sizes, scales
from jaxqn.verdict.status import Cause, first_case

_ULPS_OF_A_MULTIPLIER = 4
# Of f's typical change. On CUTEst, smooth minima leave 1e-4 of it in float32, and kinks over 0.1.
_SHARE_OF_A_SLOPE = 0.01
_WIDE_ROUNDING_DIGITS = 0.7  # a little wider than `Sizes.blur`
# A wider gap that high weights leave open is magnified in f: in float32, 20 ulps gave 30%. With a
# finer eps than the second number, even that does no harm.
_ULPS_OF_A_GAP, _FINE_EPS = 4, 1e-10


def are_met(
    problem: AugmentedLagrangian, values: Array, allowances: Array, tol: Array | None
) -> Array:
    """Flag the constraints that pass. Like `values`, `allowances` has a first entry for f."""
    gaps, penalty = xp.abs(problem.gaps(values)[1]), problem.penalty
    if tol is not None:
        return gaps <= tol
    # A gap that changes no digit of its multiplier exerts no force that could close it.
    resolution = _ULPS_OF_A_MULTIPLIER * problem.eps * xp.abs(penalty.multipliers)
    return (gaps <= allowances[1:]) | (penalty.weights * gaps < resolution)


def doubt(problem: AugmentedLagrangian, lagrangian: Point, sizes: Sizes, evidence: Array) -> Array:
    """Return a cause for which a minimum of the augmented Lagrangian is none of the problem.

    High weights can hide f's own slope from the verdict, or fail to close a gap.
    """
    x, eps, (values, typical, rounding, _) = lagrangian.x, problem.eps, sizes
    slope = xp.max(xp.abs(problem.free_gradient(lagrangian) * x))
    is_open = problem.violations(values) > _ULPS_OF_A_GAP * (rounding + eps * typical)[1:]
    # The blur allowed for assumes that x has about the size of its start.
    share = xp.minimum(xp.max(xp.abs(x) / scales(problem, x)), 1)
    wide_rounding = eps**_WIDE_ROUNDING_DIGITS * (rounding / eps + share * typical)[1:]
    is_apart = xp.abs(problem.gaps(values)[1]) > wide_rounding
    # On a kink the gradient need not vanish. But in float32, the penalty on a constraint's own kink
    # has gradients that enclose zero up to 400 ulps of f away from the minimum.
    is_on_a_kink = (evidence == Cause.KINK) & (problem.has_smooth_constraints or eps <= _FINE_EPS)
    cases = [
        (xp.any(is_apart) & (share > _ULPS_OF_A_GAP * eps), Cause.SHRUNK),
        ((slope > _SHARE_OF_A_SLOPE * typical[0]) & ~is_on_a_kink, Cause.UNBALANCED),
        (xp.any(is_open) & (eps > _FINE_EPS), Cause.DEPENDENT),
    ]
    return first_case(cases, Cause.NONE)
