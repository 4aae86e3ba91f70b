"""Anderson's acceleration of the iteration x + βF(x), which needs no derivative.

The last m changes of F are combined to cancel as much of F as they can, and x moves by the same
combination of its own changes. It is the multisecant form of Broyden's second method. It shows no
root by itself: Newton's method takes over once it has nothing more to gain.

Left to itself, the acceleration is drawn to a repelling fixed point as much as to an attracting
one. So for a map whose β is given, it follows the plain iteration: its steps grow only gradually,
and it takes plain ones wherever the secants show that the map repels.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.loop.stages.stage import Stage, StageContext, StageStep
from jaxqn.numerics import elimination, linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.residuals import Equations
from jaxqn.verdict.certificate import ULPS_OF_AN_EQUATION
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Status, first_case

# Added to the products of changes of unit length, so that no rounding can pose as a direction.
_ULPS_OF_A_PRODUCT = 64
# ‖F‖ does not fall at every step. A step that raises it more than this is replaced by a plain one.
_TOLERATED_RISE = 2
# Passes in which ‖F‖ must halve. A cycle of GMRES takes as many products, and does better.
_PATIENCE = 50
# A map may repel for this many steps before it is taken to diverge. EM needs a few hundred to leave
# a mixture whose parts nearly coincide.
_MOST_STEPS_TO_FOLLOW = 2000
# A step that changes F by no more than rounding, yet is this many times as long, is a mere shift.
_LEAST_SHIFT = 1000
# As in a trust region, the acceleration may grow while it keeps this share of the promised fall.
_KEPT_SHARE, _GROWTH, _SHRINKAGE = 0.75, 2, 0.5
# An eigenvalue g of the map's Jacobian is tested as 1/(g − 1). That is 0 plus rounding error for a
# direction that the secants do not span, hence the margin. With this centre and 14 squarings, the
# test resolves the sign for g − 1 from 1e-4 to 100.
_MARGIN, _CENTRE, _SQUARINGS = 0.01, 10, 14


class AndersonState(NamedTuple):
    x: Array
    residuals: Array
    moves: Array  # rows Δx + βΔF
    changes: Array  # rows ΔF; each pair is scaled to give this a length of 1
    products: Array  # of the changes with each other
    filled: Array  # counts the pairs seen since they were last dropped
    mixing: Array  # β
    best: Array  # the x of least ‖F‖
    best_residuals: Array
    milestone: Array  # ‖F‖ when it last had halved
    idle: Array  # passes since then
    reach: Array  # how many times as long as the plain step the acceleration may be


def _least_residual_mixing(problem: Equations, x: Array, heading: Array) -> Array:
    """Return the β for which a plain step leaves the least of F, to first order."""
    heading = heading / linalg.norm(heading)
    image = problem.aligned(problem.jacobian_product(x, heading))
    length = linalg.norm(image)
    return vector.finite_or_zero(-vector.dot(heading, image / length) / length)


def _fitted(memory: AndersonState, overlaps: Array) -> Array:
    """Return the weights of the changes that best fit some vectors, given their inner products."""
    m, eps = len(memory.products), xp.finfo(overlaps.dtype).eps
    is_used, identity = xp.arange(m) < memory.filled, xp.eye(m, dtype=overlaps.dtype)
    products = xp.where(is_used & is_used[:, None], memory.products, 0)
    overlaps = xp.where(is_used[:, None], overlaps, 0)
    return elimination.solve(products + _ULPS_OF_A_PRODUCT * eps * identity, overlaps)


def _acceleration(memory: AndersonState, heading: Array) -> tuple[Array, Array]:
    """Return what Anderson's step adds to the plain one, and the share of ‖F‖² that it cancels."""
    size = linalg.positive_or(linalg.norm(heading), 1)
    overlaps = rows.dot(memory.changes, heading / size)
    weights = _fitted(memory, overlaps[:, None])[:, 0]
    step = vector.finite_or_zero(-size * rows.combine(weights, memory.moves))
    return step, xp.clip(vector.dot(weights, overlaps), 0, 1)


def has_only_stable_eigenvalues(matrix: Array) -> Array:
    """Tell whether their real parts are all negative. Unlike `eig`, this runs on any device.

    Cayley's transform maps just those into the unit circle, where high powers vanish.
    """
    shift = _CENTRE * xp.eye(len(matrix), dtype=matrix.dtype)
    power = elimination.solve(matrix - shift, matrix + shift)
    return vector.max_abs(loops.repeat(_SQUARINGS, lambda _, p: linalg.matmul(p, p), power)) < 1


def _repels(memory: AndersonState) -> Array:
    """Tell whether, within the span of the secants, plain steps lead away from the fixed point."""
    m = len(memory.products)
    overlaps = linalg.matmul(memory.changes, memory.moves.T) / memory.mixing - memory.products
    inverse = _fitted(memory, xp.where(xp.arange(m) < memory.filled, overlaps, 0))
    return ~has_only_stable_eigenvalues(inverse - _MARGIN * xp.eye(m, dtype=inverse.dtype))


def _with_pair(memory: AndersonState, move: Array, change: Array) -> AndersonState:
    m, length = len(memory.products), linalg.norm(change)
    slot, move, change = memory.filled % m, move + memory.mixing * change, change / length
    changes = rows.write(memory.changes, slot, change)
    products, is_new = rows.dot(changes, change), xp.arange(m) == slot
    return memory._replace(
        moves=rows.write(memory.moves, slot, move / length),
        changes=changes,
        products=xp.where(
            is_new, products[:, None], xp.where(is_new[:, None], products, memory.products)
        ),
        filled=memory.filled + 1,
    )


@pytree_dataclass
class AndersonStage(Stage):
    size: int = static()
    plain_steps: int = static()  # with which to begin, if β is given
    mixing: Any = None  # or else it is measured at the start

    def init(self, x: Array) -> AndersonState:
        m, zeros, none = min(self.size, len(x)), xp.zeros_like(x), xp.int32(0)
        stacks = (rows.zeros(m, x), rows.zeros(m, x), xp.zeros((m, m), x.dtype))
        return AndersonState(x, zeros, *stacks, none, zeros[0], x, zeros, zeros[0], none, zeros[0])

    def _begun(self, memory: AndersonState, residuals: Array, problem: Equations) -> AndersonState:
        if self.mixing is None:
            mixing = _least_residual_mixing(problem, memory.x, problem.aligned(residuals))
        else:
            mixing = xp.asarray(self.mixing, residuals.dtype)
        return memory._replace(
            residuals=residuals,
            filled=xp.int32(0),
            mixing=mixing,
            best=memory.x,
            best_residuals=residuals,
            milestone=linalg.norm(residuals),
            idle=xp.int32(0),
            reach=xp.zeros_like(mixing),
        )

    def advance(self, memory: AndersonState, starting: Array, context: StageContext) -> StageStep:
        problem, old = context.problem, memory
        heading, repels = problem.aligned(old.residuals), xp.array(False)
        plain, (acceleration, cancelled) = old.mixing * heading, _acceleration(old, heading)
        share = xp.ones_like(cancelled)
        if self.mixing is not None:
            repels = ((old.filled > 0) & _repels(old)) | (context.nit < self.plain_steps)
            share = xp.fmin(old.reach * linalg.norm(plain) / linalg.norm(acceleration), 1)
            share = xp.where(repels, 0, share)
        step = vector.finite_or_zero(plain + share * acceleration)
        x = xp.where(starting, old.x, problem.box.project(old.x + step))
        residuals = problem.residuals(x)
        size, is_plain = linalg.norm(residuals), (old.filled == 0) | repels
        is_finite = vector.all_finite((x, residuals))
        moved = is_plain | (size <= _TOLERATED_RISE * linalg.norm(old.residuals))
        moved &= is_finite & ~starting

        change = problem.aligned(residuals - old.residuals)
        rounding = ULPS_OF_AN_EQUATION * problem.eps * vector.max_abs(x)
        is_blind = moved & ~(vector.max_abs(old.mixing * change) > rounding)
        if self.mixing is not None:
            # A map that merely shifts x is followed too, since it may yet meet a limit.
            shifts = is_blind & (vector.max_abs(plain) > _LEAST_SHIFT * rounding)
            repels, is_blind = repels | shifts, is_blind & ~shifts
            has_a_pair = ~(is_blind | shifts)
        else:
            has_a_pair = ~is_blind
        is_best = moved & (size < linalg.norm(old.best_residuals))
        # On the way out from a repelling point, ‖F‖ is expected to grow.
        has_halved = moved & ((size <= old.milestone / 2) | repels)
        promised = cancelled * share * (2 - share)
        has_kept = 1 - (size / linalg.norm(old.residuals)) ** 2 >= _KEPT_SHARE * promised
        reach = xp.where(
            has_kept & ~repels, _GROWTH * xp.maximum(old.reach, 0.5), _SHRINKAGE * old.reach
        )
        new = old._replace(
            reach=xp.where(
                starting, old.reach, xp.where(repels, 0, xp.minimum(reach, 1 / problem.eps))
            ),
            x=xp.where(moved, x, old.x),
            residuals=xp.where(moved, residuals, old.residuals),
            filled=xp.where(moved | starting, old.filled, 0 * old.filled),
            best=xp.where(is_best, x, old.best),
            best_residuals=xp.where(is_best, residuals, old.best_residuals),
            milestone=xp.where(has_halved, size, old.milestone),
            idle=xp.where(has_halved, 0 * old.idle, old.idle + ~starting),
        )
        new = loops.update_if(
            moved & has_a_pair, lambda m: _with_pair(m, x - old.x, change), new, cheap=True
        )
        is_fresh = starting
        if context.is_resumed is not None:
            is_fresh &= ~(context.is_resumed(residuals) & xp.all(residuals == old.residuals))
        new = loops.update_if(is_fresh, lambda m: self._begun(m, residuals, problem), new)

        is_far_out = vector.max_abs(x) * problem.eps > xp.maximum(vector.max_abs(context.x0), 1)
        diverges = is_plain & ~is_finite
        diverges |= repels & (is_far_out | (context.nit >= _MOST_STEPS_TO_FOLLOW))
        is_over = diverges | is_blind | (new.idle >= _PATIENCE)
        is_over |= vector.max_abs(new.mixing * new.residuals) <= rounding
        # The least ‖F‖ may have been beside a repelling point that the iteration has left.
        goes_back = is_over if self.mixing is None else diverges
        x, residuals = vector.select(
            goes_back, (new.best, new.best_residuals), (new.x, new.residuals)
        )
        new = new._replace(x=x, residuals=residuals, idle=new.idle + is_over * xp.int32(_PATIENCE))
        cases = [(starting & ~is_finite, Status.NONFINITE), (is_over, RUNNING)]
        return StageStep(new, moved, xp.ones_like(size), first_case(cases, IN_FIRST_STAGES))
