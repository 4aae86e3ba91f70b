"""Anderson's acceleration of the plain iteration x⁺ = x + βF(x), which needs no derivative.

The last m changes ΔF are combined to cancel as much of F as they can, and x moves by the same
combination of its own changes Δx:

    γ = argmin ‖F − Σ γᵢΔFᵢ‖,   x⁺ = x + βF − Σ γᵢ(Δxᵢ + βΔFᵢ).

This is the multisecant form of Broyden's second method. It cannot confirm a root by itself, so
Newton's method takes over once it has nothing more to gain.

Without a safeguard, the acceleration converges to a repelling fixed point as readily as to an
attracting one. So for a map whose β is given, it stays close to the plain iteration. Its steps grow
only gradually, and it takes plain steps wherever the secant pairs show that the map repels.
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

# So many ulps are added to the diagonal of the normal equations for γ, whose changes have unit
# length. Rounding error then cannot be mistaken for an independent direction.
_ULPS_OF_A_PRODUCT = 64
# ‖F‖ does not decrease at every step. A step that raises it by more than this factor is rejected
# and replaced by a plain one.
_TOLERATED_RISE = 2
# The stage ends if ‖F‖ has not halved in this many passes. A cycle of GMRES takes as many products,
# and does better.
_PASSES_TO_HALVE = 50
# A map may repel for this many steps before it is taken to diverge. The EM algorithm needs a few
# hundred to leave a mixture whose components nearly coincide.
_MOST_STEPS_TO_FOLLOW = 2000
# If a step changes F by no more than rounding error, and yet is this many times as long as that
# error, then the map merely translates x.
_LEAST_TRANSLATION = 1000
# As in a trust region, the limit on the acceleration grows while the steps achieve this share of
# their predicted decrease, and shrinks otherwise.
_SHARE_OF_PREDICTED, _GROWTH, _SHRINKAGE = 0.75, 2, 0.5
# An eigenvalue g of the map's Jacobian is tested by the sign of 1/(g − 1). For a direction that the
# secant pairs do not span, that is 0 plus rounding error, which the margin allows for. With this
# centre for the Cayley transform and 14 squarings, the test resolves the sign for g − 1 from 1e-4
# to 100.
_MARGIN, _CENTRE, _SQUARINGS = 0.01, 10, 14


class AndersonState(NamedTuple):
    """What Anderson's method carries between passes. The field names are a stored format."""

    x: Array
    residuals: Array
    moves: Array  # Each row is Δx + βΔF for one secant pair.
    changes: Array  # Each row is ΔF. Each pair is scaled so that this row has a length of 1.
    products: Array  # These are the inner products of the changes with each other.
    filled: Array  # This counts the pairs since they were last discarded.
    mixing: Array  # This is β.
    best: Array  # This is the x with the least ‖F‖ so far.
    best_residuals: Array
    milestone: Array  # This is the value that ‖F‖ had when it last halved.
    idle: Array  # This counts the passes since ‖F‖ last halved.
    reach: Array  # The acceleration may be this many times as long as the plain step.


def _least_residual_mixing(problem: Equations, x: Array, direction: Array) -> Array:
    """Return the β for which a plain step minimises ‖F‖, to first order."""
    direction = direction / linalg.norm(direction)
    image = problem.aligned(problem.jacobian_product(x, direction))
    length = linalg.norm(image)
    return vector.finite_or_zero(-vector.dot(direction, image / length) / length)


def _least_squares_weights(memory: AndersonState, overlaps: Array) -> Array:
    """Return the weights with which the changes ΔF best fit some vectors, by least squares.

    Each column of `overlaps` holds the inner products of one vector with the changes.
    """
    m, eps = len(memory.products), xp.finfo(overlaps.dtype).eps
    is_used, identity = xp.arange(m) < memory.filled, xp.eye(m, dtype=overlaps.dtype)
    products = xp.where(is_used & is_used[:, None], memory.products, 0)
    overlaps = xp.where(is_used[:, None], overlaps, 0)
    return elimination.solve(products + _ULPS_OF_A_PRODUCT * eps * identity, overlaps)


def _acceleration(memory: AndersonState, direction: Array) -> tuple[Array, Array]:
    """Return what Anderson's step adds to the plain one, and the share of ‖F‖² that it cancels."""
    size = linalg.positive_or(linalg.norm(direction), 1)
    overlaps = rows.dot(memory.changes, direction / size)
    weights = _least_squares_weights(memory, overlaps[:, None])[:, 0]
    step = vector.finite_or_zero(-size * rows.combine(weights, memory.moves))
    return step, xp.clip(vector.dot(weights, overlaps), 0, 1)


def has_only_stable_eigenvalues(matrix: Array) -> Array:
    """Tell whether all the eigenvalues of a matrix A have negative real parts.

    The Cayley transform (A − cI)⁻¹(A + cI) maps exactly those eigenvalues into the unit circle, so
    its high powers then vanish. Unlike `eig`, this test runs on any device.
    """
    shift = _CENTRE * xp.eye(len(matrix), dtype=matrix.dtype)
    power = elimination.solve(matrix - shift, matrix + shift)
    return vector.max_abs(loops.repeat(_SQUARINGS, lambda _, p: linalg.matmul(p, p), power)) < 1


def _repels(memory: AndersonState) -> Array:
    """Tell whether plain steps lead away from the fixed point, in the span of the secant pairs."""
    m = len(memory.products)
    overlaps = linalg.matmul(memory.changes, memory.moves.T) / memory.mixing - memory.products
    inverse = _least_squares_weights(memory, xp.where(xp.arange(m) < memory.filled, overlaps, 0))
    return ~has_only_stable_eigenvalues(inverse - _MARGIN * xp.eye(m, dtype=inverse.dtype))


def _with_pair(memory: AndersonState, move: Array, change: Array) -> AndersonState:
    """Store the secant pair (Δx, ΔF), in place of the oldest if there are already m."""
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
    """Anderson's method as a first stage."""

    size: int = static()  # This is m, the number of secant pairs to keep.
    plain_steps: int = static()  # If β is given, the stage begins with this many plain steps.
    mixing: Any = None  # This is β. If it is None, then β is measured at the start.

    def init(self, x: Array) -> AndersonState:
        m, zeros, zero_count = min(self.size, len(x)), xp.zeros_like(x), xp.int32(0)
        stacks = (rows.zeros(m, x), rows.zeros(m, x), xp.zeros((m, m), x.dtype))
        return AndersonState(
            x, zeros, *stacks, zero_count, zeros[0], x, zeros, zeros[0], zero_count, zeros[0]
        )

    def _begun(self, memory: AndersonState, residuals: Array, problem: Equations) -> AndersonState:
        """Return the state at a start whose residuals have just been evaluated."""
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
        """Try one step, record its secant pair, and decide whether the stage has ended."""
        problem, old = context.problem, memory
        direction, repels = problem.aligned(old.residuals), xp.array(False)
        plain, (acceleration, cancelled) = old.mixing * direction, _acceleration(old, direction)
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
        is_unchanged = moved & ~(vector.max_abs(old.mixing * change) > rounding)
        if self.mixing is not None:
            # A map that merely translates x is followed too, since it may yet reach a limit.
            translates = is_unchanged & (vector.max_abs(plain) > _LEAST_TRANSLATION * rounding)
            repels, is_unchanged = repels | translates, is_unchanged & ~translates
            has_a_pair = ~(is_unchanged | translates)
        else:
            has_a_pair = ~is_unchanged
        is_best = moved & (size < linalg.norm(old.best_residuals))
        # While x moves away from a repelling fixed point, ‖F‖ is expected to grow.
        has_halved = moved & ((size <= old.milestone / 2) | repels)
        predicted = cancelled * share * (2 - share)
        is_as_predicted = (
            1 - (size / linalg.norm(old.residuals)) ** 2 >= _SHARE_OF_PREDICTED * predicted
        )
        reach = xp.where(
            is_as_predicted & ~repels, _GROWTH * xp.maximum(old.reach, 0.5), _SHRINKAGE * old.reach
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
        is_over = diverges | is_unchanged | (new.idle >= _PASSES_TO_HALVE)
        is_over |= vector.max_abs(new.mixing * new.residuals) <= rounding
        # If β is given, the stage returns to its best point only after diverging. The least ‖F‖ may
        # have been beside a repelling fixed point that the iteration has since left.
        goes_back = is_over if self.mixing is None else diverges
        x, residuals = vector.select(
            goes_back, (new.best, new.best_residuals), (new.x, new.residuals)
        )
        new = new._replace(
            x=x, residuals=residuals, idle=new.idle + is_over * xp.int32(_PASSES_TO_HALVE)
        )
        cases = [(starting & ~is_finite, Status.NONFINITE), (is_over, RUNNING)]
        return StageStep(new, moved, xp.ones_like(size), first_case(cases, IN_FIRST_STAGES))
