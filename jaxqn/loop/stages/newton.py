"""Newton's own steps for a square system: the short path of `root`.

A step is halved a few times if ‖F‖ does not fall. If that does not help either, or J is not safely
regular at the end, the driver takes over with damping.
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

# The shortest step, and the share of its promised fall in ‖F‖² that it must keep. Where damping is
# at hand and cheap, a step that fails these points the wrong way, and would only start a crawl.
_STRICT, _LENIENT = (1 / 4, 0.25), (2**-20, 1e-4)
# Of the correction, by a step near the root. Towards a multiple root it is at least a half.
_CONTRACTION, _QUADRATIC = 0.75, 0.25
_LONGEST_LAST_STEP = 0.1  # of the terms of equations that are all but met
# If J changes by less than this share over a step that gains nothing, F is down to its rounding.
# Beside a pole the correction is as small, but J is far from steady.
STEADY = 0.01
ULPS_THAT_NO_STEP_CAN_BETTER = 2
_ULPS_OF_A_MAP = 16  # A map's own steps end in rounding error of a few ulps of its terms.


class NewtonStageState(NamedTuple):
    at: Linearisation
    length: Array  # of the next trial
    has_strayed: Any  # then J is no evidence; None unless the system is a fixed point's

    @property
    def x(self) -> Array:
        return self.at.x

    @property
    def residuals(self) -> Array:
        return self.at.residuals


def _falls(old: Array, new: Array, rounding: Array, share: Array) -> Array:
    """Leave out each equation's rounding, so that one in large units cannot hide another."""
    before, after = (xp.maximum(xp.abs(residuals) - rounding, 0) for residuals in (old, new))
    unit = 1 / xp.max(before)
    before, after = (xp.sum((v * unit) ** 2) for v in (before, after))
    return after <= (1 - share) * before


def _without_straying(
    at: Linearisation, mixing: Array, problem: Equations
) -> tuple[Linearisation, Array]:
    """Take the map's own step if Newton's would only slide along a family of fixed points.

    A Markov chain has such a family, and its own steps keep the sum. Also tell whether it does.
    """
    terms = at.terms + xp.abs(at.x / mixing).reshape(-1, 1 + problem.is_complex).T.ravel()
    error = backward_error(at.residuals, terms)
    longest = xp.minimum(
        backward_error(at.residuals, at.terms) / (UNSAFE_ULPS * problem.eps), _LONGEST_LAST_STEP
    )
    strays = (error <= problem.eps**NEAR_DIGITS) & ~(at.correction <= longest)
    # Where the entries differ much in size, a slide shows only in comparison with the largest.
    step, extent = mixing * problem.aligned(at.residuals), vector.max_abs(at.x)
    gap = vector.max_abs(step)
    slides = ~(vector.max_abs(at.step) * (UNSAFE_ULPS * problem.eps) <= gap)
    strays |= slides & (gap <= problem.eps**NEAR_DIGITS * extent)
    plain = at._replace(terms=terms, step=step, correction=error)
    return vector.select(strays, plain, at), strays


@pytree_dataclass
class NewtonStage(Stage):
    """`mixing` is that of the map x + mixing·F, if this phase confirms a fixed point of it."""

    solver: ByElimination | ByGMRES
    mixing: Any = None
    is_stored = False
    may_not_end = True

    def init(self, x: Array) -> NewtonStageState:
        blank = self.solver.blank(x)
        return NewtonStageState(
            blank, blank.correction, None if self.mixing is None else xp.array(False)
        )

    def following(self, x: Array, residuals: Array) -> NewtonStageState:
        begun = self.init(x)
        return begun._replace(at=begun.at._replace(residuals=residuals))

    def advance(
        self, memory: NewtonStageState, starting: Array, context: StageContext
    ) -> StageStep:
        (old, length, _), problem, eps = memory, context.problem, context.problem.eps
        is_lenient = context.is_last_resort or isinstance(self.solver, ByGMRES)
        shortest, decrease = _LENIENT if is_lenient else _STRICT
        rounding = ULPS_OF_AN_EQUATION * eps * old.terms
        # With ill conditioning, residuals within their rounding can still ask for a long step.
        is_near = xp.all(xp.abs(old.residuals) <= rounding) | (old.correction <= eps**NEAR_DIGITS)
        is_near &= ~starting

        def falls(residuals: Array) -> Array:
            return _falls(old.residuals, residuals, rounding, 2 * decrease * length)

        x = problem.move(old.x, length, old.step)
        trial = self.solver.sample(problem, x, old, lambda found: starting | is_near | falls(found))
        has_strayed = memory.has_strayed
        contraction: Any = _CONTRACTION
        if self.mixing is not None:
            trial, strays = _without_straying(trial, self.mixing, problem)
            # The map's own steps converge only linearly, so any gain will do for them.
            has_strayed, contraction = has_strayed | strays, xp.where(strays, 1, _CONTRACTION)
            is_near |= strays & ~starting
        closes_in = trial.correction < contraction * old.correction
        moved = xp.where(is_near, closes_in, falls(trial.residuals)) & ~starting
        moved &= vector.all_finite((trial.x, trial.residuals))
        is_new = moved | starting
        at = vector.select(is_new, trial, old)

        is_steady = xp.all(self.solver.drift(old, trial) <= STEADY * old.terms)
        is_stuck, is_zero = is_near & ~is_new, at.correction == 0
        is_within = at.correction <= ULPS_THAT_NO_STEP_CAN_BETTER * eps
        # F also vanishes where it underflows, but then J has been falling with it.
        is_regular = is_steady | (trial.correction < _QUADRATIC * old.correction)
        is_root = xp.where(
            is_zero, starting | is_steady, is_within & ((moved & is_regular) | context.is_last_pass)
        )
        # A trial outside F's domain says nothing against the direction.
        least = xp.where(vector.all_finite(trial.residuals), shortest, _LENIENT[0])
        gives_up = is_stuck | is_zero | (~is_new & (length <= least))
        cases = [
            (~vector.all_finite((at.x, at.residuals)), Status.NONFINITE),
            (is_root | (is_stuck & is_steady), Status.CONVERGED),
            (gives_up | ~vector.all_finite(at.step), RUNNING),
        ]
        # A step that rounds away could not show whether J is steady.
        whole = loops.replace_if(
            is_within & starting,
            lambda: xp.maximum(linalg.positive_or(eps / at.correction, 1), 1),
            xp.ones_like(length),
            cheap=True,
        )
        following = NewtonStageState(at, xp.where(is_new, whole, length / 2), has_strayed)
        return StageStep(following, moved, length, first_case(cases, IN_FIRST_STAGES))

    def conclude(self, memory: NewtonStageState, status: Array, problem: Equations) -> StageResult:
        grad, is_regular, factor = self.solver.conclude(problem, memory.at)
        evidence: Any = Cause.CERTIFICATE
        if self.mixing is not None:  # J is the map's own less the identity, and has their rounding
            # One of a family is confirmed here, since the driver's steps would slide along it.
            is_met = memory.at.correction <= _ULPS_OF_A_MAP * problem.eps
            is_one_of_many = is_met & ~problem.has_grown(memory.x)
            is_regular = xp.where(memory.has_strayed, is_one_of_many, is_regular)
            least = UNSAFE_ULPS * problem.eps * xp.abs(memory.x)
            is_regular &= xp.all(problem.aligned(memory.at.terms) * xp.abs(self.mixing) >= least)
            evidence = first_case([(memory.has_strayed, Cause.SINGULAR_ROOT)], evidence)
            factor = factor and factor.kept_if(~memory.has_strayed)
        is_root = status == Status.CONVERGED
        status = xp.where(is_root & ~is_regular, xp.int32(RUNNING), status)
        cause = first_case([(is_root & is_regular, evidence)], Cause.NONE)
        return StageResult(status, cause, grad, factor)
