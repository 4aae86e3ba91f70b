"""Newton's method for a square system, which is the fast path of `root`.

    x⁺ = x − αJ⁻¹F

The step length α starts at 1, and is halved a few times if ‖F‖ does not decrease enough. If that
does not help either, or if J is not safely nonsingular at the end, the driver takes over with
damped steps.

Progress near the root is measured by the correction, which is the size of Newton's step without
units: the largest ratio of |J||step| to the terms |J||x| of any equation.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.jacobian_solve import NEAR_DIGITS, ByElimination, ByGMRES, Linearisation
from jaxqn.curvature.local_quadratic import UNSAFE_ULPS
from jaxqn.loop.stages.stage import Stage, StageContext, StageResult, StageStep
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.residuals import Equations, backward_error
from jaxqn.verdict.certificate import ULPS_OF_AN_EQUATION
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Cause, Status, first_case

# Each pair is the shortest step length, and the share of its predicted decrease in ‖F‖² that a step
# must achieve. The strict pair applies where damped steps are available and cheap. A step that
# fails it points the wrong way, and shortening it further would only lead to very slow progress.
_STRICT, _LENIENT = (1 / 4, 0.25), (2**-20, 1e-4)
# Near the root, a step is accepted if it reduces the correction to the first share of what it was.
# A reduction to the second shows a simple root, since near a multiple root at least half remains.
_CONTRACTION, _QUADRATIC = 0.75, 0.25
# When the equations are all but met, a genuine Newton step changes at most this share of their
# terms.
_LONGEST_LAST_STEP = 0.1
# If J changes by less than this share over a step that gains nothing, then F is down to its
# rounding error. Beside a pole the correction is just as small, but J changes a great deal.
STEADY = 0.01
# A correction of at most this many ulps is too small for any step to improve on.
NEGLIGIBLE_CORRECTION_ULPS = 2
# The plain steps of a map end with a rounding error of a few ulps of its terms.
_ULPS_OF_A_MAP = 16


class NewtonStageState(NamedTuple):
    """What Newton's method carries from one pass to the next."""

    at: Linearisation  # This holds F, J and Newton's step at the present point.
    length: Array  # This is the step length α of the next trial.
    # A plain step of the map has replaced Newton's, and J is then no evidence of a root. This is
    # None unless the system comes from a fixed-point problem.
    took_plain_step: Any

    @property
    def x(self) -> Array:
        return self.at.x

    @property
    def residuals(self) -> Array:
        return self.at.residuals


def _has_decreased(old: Array, new: Array, rounding: Array, share: Array) -> Array:
    """Tell whether ‖F‖² has decreased by the given share.

    Each equation's rounding error is left out, so that an equation in large units cannot hide
    another.
    """
    before, after = (xp.maximum(xp.abs(residuals) - rounding, 0) for residuals in (old, new))
    unit = 1 / xp.max(before)
    before, after = (xp.sum((v * unit) ** 2) for v in (before, after))
    return after <= (1 - share) * before


def _without_sliding(
    current: Linearisation, mixing: Array, problem: Equations
) -> tuple[Linearisation, Array]:
    """Take the map's plain step if Newton's would only slide along a family of fixed points.

    A Markov chain has such a family, and its plain steps preserve the sum of x. The second result
    tells whether the step was replaced.
    """
    terms = current.terms + xp.abs(current.x / mixing).reshape(-1, 1 + problem.is_complex).T.ravel()
    error = backward_error(current.residuals, terms)
    longest = xp.minimum(
        backward_error(current.residuals, current.terms) / (UNSAFE_ULPS * problem.eps),
        _LONGEST_LAST_STEP,
    )
    takes_plain_step = (error <= problem.eps**NEAR_DIGITS) & ~(current.correction <= longest)
    # If the entries of x differ much in size, a step along the family shows only in comparison with
    # the largest of them.
    step, extent = mixing * problem.aligned(current.residuals), vector.max_abs(current.x)
    gap = vector.max_abs(step)
    slides = ~(vector.max_abs(current.step) * (UNSAFE_ULPS * problem.eps) <= gap)
    takes_plain_step |= slides & (gap <= problem.eps**NEAR_DIGITS * extent)
    plain = current._replace(terms=terms, step=step, correction=error)
    return vector.select(takes_plain_step, plain, current), takes_plain_step


@pytree_dataclass
class NewtonStage(Stage):
    """Newton's method as a stage, with `solver` for its linear systems.

    If the stage confirms a fixed point of the map x + βF, then `mixing` is β.
    """

    solver: ByElimination | ByGMRES
    mixing: Any = None
    is_stored = False
    may_not_end = True

    def init(self, x: Array) -> NewtonStageState:
        empty = self.solver.empty_state(x)
        took_plain_step = None if self.mixing is None else xp.array(False)
        return NewtonStageState(empty, empty.correction, took_plain_step)

    def following(self, x: Array, residuals: Array) -> NewtonStageState:
        begun = self.init(x)
        return begun._replace(at=begun.at._replace(residuals=residuals))

    def advance(
        self, memory: NewtonStageState, starting: Array, context: StageContext
    ) -> StageStep:
        """Try one step, accept or halve it, and decide whether the stage has ended."""
        (old, length, _), problem, eps = memory, context.problem, context.problem.eps
        is_lenient = context.is_last_resort or isinstance(self.solver, ByGMRES)
        shortest, required_share = _LENIENT if is_lenient else _STRICT
        rounding = ULPS_OF_AN_EQUATION * eps * old.terms
        # If J is ill conditioned, even residuals within their rounding error can give a long step.
        is_near = xp.all(xp.abs(old.residuals) <= rounding) | (old.correction <= eps**NEAR_DIGITS)
        is_near &= ~starting

        def has_decreased(residuals: Array) -> Array:
            return _has_decreased(old.residuals, residuals, rounding, 2 * required_share * length)

        x = problem.move(old.x, length, old.step)
        trial = self.solver.sample(
            problem, x, old, lambda found: starting | is_near | has_decreased(found)
        )
        took_plain_step = memory.took_plain_step
        contraction: Any = _CONTRACTION
        if self.mixing is not None:
            trial, takes_plain_step = _without_sliding(trial, self.mixing, problem)
            # The map's plain steps converge only linearly, so any gain is enough for them.
            contraction = xp.where(takes_plain_step, 1, _CONTRACTION)
            took_plain_step = took_plain_step | takes_plain_step
            is_near |= takes_plain_step & ~starting
        contracts = trial.correction < contraction * old.correction
        moved = xp.where(is_near, contracts, has_decreased(trial.residuals)) & ~starting
        moved &= vector.all_finite((trial.x, trial.residuals))
        is_new = moved | starting
        current = vector.select(is_new, trial, old)

        is_steady = xp.all(self.solver.drift(old, trial) <= STEADY * old.terms)
        is_stuck, is_zero = is_near & ~is_new, current.correction == 0
        is_within = current.correction <= NEGLIGIBLE_CORRECTION_ULPS * eps
        # F also vanishes where it underflows, but in that case J has been shrinking with it.
        is_regular = is_steady | (trial.correction < _QUADRATIC * old.correction)
        is_root = xp.where(
            is_zero, starting | is_steady, is_within & ((moved & is_regular) | context.is_last_pass)
        )
        # A trial outside the domain of F does not show that the direction is bad.
        least = xp.where(vector.all_finite(trial.residuals), shortest, _LENIENT[0])
        gives_up = is_stuck | is_zero | (~is_new & (length <= least))
        cases = [
            (~vector.all_finite((current.x, current.residuals)), Status.NONFINITE),
            (is_root | (is_stuck & is_steady), Status.CONVERGED),
            (gives_up | ~vector.all_finite(current.step), RUNNING),
        ]
        # A step that is lost in the rounding of x could not show whether J is steady, so such a
        # first step is lengthened.
        full_length = loops.replace_if(
            is_within & starting,
            lambda: xp.maximum(linalg.positive_or(eps / current.correction, 1), 1),
            xp.ones_like(length),
            cheap=True,
        )
        next_state = NewtonStageState(
            current, xp.where(is_new, full_length, length / 2), took_plain_step
        )
        return StageStep(next_state, moved, length, first_case(cases, IN_FIRST_STAGES))

    def conclude(self, memory: NewtonStageState, status: Array, problem: Equations) -> StageResult:
        """Confirm a root if J is safely nonsingular there, and otherwise leave it to the driver."""
        grad, is_regular, factor = self.solver.conclude(problem, memory.at)
        evidence: Any = Cause.CERTIFICATE
        # For a fixed point, J is the map's Jacobian minus the identity, and so it has the rounding
        # error of both.
        if self.mixing is not None:
            # A fixed point that is one of a family is confirmed here, since the driver's steps
            # would slide along the family.
            is_met = memory.at.correction <= _ULPS_OF_A_MAP * problem.eps
            is_one_of_many = is_met & ~problem.has_grown(memory.x)
            is_regular = xp.where(memory.took_plain_step, is_one_of_many, is_regular)
            least = UNSAFE_ULPS * problem.eps * xp.abs(memory.x)
            is_regular &= xp.all(problem.aligned(memory.at.terms) * xp.abs(self.mixing) >= least)
            evidence = first_case([(memory.took_plain_step, Cause.SINGULAR_ROOT)], evidence)
            factor = factor and factor.kept_if(~memory.took_plain_step)
        is_root = status == Status.CONVERGED
        status = xp.where(is_root & ~is_regular, xp.int32(RUNNING), status)
        cause = first_case([(is_root & is_regular, evidence)], Cause.NONE)
        return StageResult(status, cause, grad, factor)
