"""Limited-memory BFGS.

The last m pairs are rows of one ring buffer: s in the first m rows, y in the
rest. Every vector in the two-loop recursion is a combination of those rows and
the gradient, so the recursion runs on 2m coefficients with cached inner
products. An iteration then reads the buffer twice, once for the inner products
with the gradient and once to form the direction, and sharded parameters need a
number of reductions that does not depend on m.

With a preconditioner P, the first matrix is γP and the rows hold Py for y.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxqn.curvature.bowl import Bowl
from jaxqn.curvature.matrix_free import bowl_by_products
from jaxqn.curvature.model import Model, Move, capped_scale, is_curved, known_or_blind_scale
from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import part, static
from jaxqn.numerics.vector import Vector, dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem


class LimitedMemory(NamedTuple):
    pairs: Vector  # (2m, ...) for each block
    sy: Array  # sy[i, j] = sᵢ·yⱼ, where pair i is no newer than pair j
    yy: Array  # yy[i, j] = yᵢ·Pyⱼ
    rho: Array  # 1/sᵢ·yᵢ, or 0 for an empty slot
    gamma: Array  # the scale of the first matrix, or 0 if unknown
    slot: Array  # where the next pair goes
    grad_products: Array  # of the rows with the latest gradient


def two_loop(memory: LimitedMemory) -> Array:
    """Return the coefficients c for which Hg = γPg + c @ pairs."""
    m = len(memory.rho)
    sg, yg = memory.grad_products[:m], memory.grad_products[m:]
    # Each of the two loops is a triangular solve: newest pair first, then oldest first.
    alpha = linalg.substitute_cyclic(memory.sy, memory.rho, sg, memory.slot - 1, -1)
    yq = memory.gamma * (yg - xp.sum(memory.yy * alpha, axis=1))
    sy_diagonal = xp.where(memory.rho == 0, 0, 1 / memory.rho)
    weights = linalg.substitute_cyclic(
        memory.sy.T, memory.rho, sy_diagonal * alpha - yq, memory.slot, 1
    )
    return xp.concatenate([weights, -memory.gamma * alpha])


@part
class LimitedSecant(Model):
    size: int = static(10)
    preconditioner: Callable[[Vector], Vector] | None = None
    rescale: bool = static(True)
    dense = False

    @property
    def _guesses_scale(self) -> bool:
        return self.preconditioner is None and self.rescale

    def _first_matrix(self, v: Vector) -> Vector:
        return v if self.preconditioner is None else self.preconditioner(v)

    def init(self, problem: Problem) -> LimitedMemory:
        m, dtype = self.size, vector.dtype(problem.like)
        return LimitedMemory(
            pairs=rows.zeros(2 * m, problem.like),
            sy=xp.zeros((m, m), dtype),
            yy=xp.zeros((m, m), dtype),
            rho=xp.zeros(m, dtype),
            gamma=xp.zeros((), dtype),
            slot=xp.int32(0),
            grad_products=xp.zeros(2 * m, dtype),
        )

    def learn(
        self, memory: LimitedMemory, s: Vector, y: Vector, grad: Vector, consecutive: bool
    ) -> LimitedMemory:
        """Store a pair if it has positive curvature, and take in the new gradient.

        `consecutive` says that y is `grad` minus the gradient of the last call.
        """
        m, slot = len(memory.rho), memory.slot
        py = self._first_matrix(y)
        sy, yy = dot(s, y), dot(y, py)
        usable = is_curved(sy) & is_curved(yy)
        pairs = loops.update_if(
            usable,
            lambda pairs: rows.write(rows.write(pairs, slot, s), slot + m, py),
            memory.pairs,
            cheap=True,
        )
        grad_products = rows.dot(pairs, grad)
        if consecutive:
            # Subtraction saves a pass over the buffer, but loses digits if y is tiny beside g.
            cancels = dot(y, y) < xp.finfo(sy.dtype).eps ** 0.5 * dot(grad, grad)
            y_products = loops.replace_if(
                usable & cancels, lambda: rows.dot(pairs, y), grad_products - memory.grad_products
            )
        else:
            y_products = rows.dot(pairs, y)
        here = (xp.arange(m) == slot) & usable
        sy_column = xp.where(here, sy, y_products[:m])
        yy_column = xp.where(here, yy, y_products[m:])
        yy_matrix = xp.where(here, yy_column[:, None], memory.yy)
        return LimitedMemory(
            pairs=pairs,
            sy=xp.where(here, sy_column[:, None], memory.sy),
            yy=xp.where(here[:, None], yy_column, yy_matrix),
            rho=xp.where(here, 1 / sy, memory.rho),
            gamma=xp.where(usable, sy / yy if self.rescale else 1, memory.gamma),
            slot=xp.where(usable, (slot + 1) % m, slot),
            grad_products=grad_products,
        )

    def forget(self, memory: LimitedMemory, when: Array) -> LimitedMemory:
        return memory._replace(rho=xp.where(when, 0, memory.rho))

    def observe(self, memory: LimitedMemory, problem: Problem, move: Move) -> LimitedMemory:
        s, y = move.secant_pair(problem, move.new)
        grad = problem.free_gradient(move.new)
        memory = self.learn(memory, s, y, grad, consecutive=not problem.box.bounded)
        return self.forget(memory, move.failed)

    def cap_first_step(self, memory: LimitedMemory, point: Point, when: Array) -> LimitedMemory:
        if not self._guesses_scale:
            return memory
        return memory._replace(gamma=capped_scale(memory.gamma, point, when))

    def precondition(self, memory: LimitedMemory, x: Vector, grad: Vector) -> Vector:
        """Return Hg, for the gradient that `learn` saw last."""
        first = self._first_matrix(grad)
        if self._guesses_scale:
            gamma = known_or_blind_scale(memory.gamma, x, grad)
        else:
            gamma = xp.where(memory.gamma == 0, 1, memory.gamma)
        return vector.add_scaled(rows.combine(two_loop(memory), memory.pairs), gamma, first)

    def direction(self, memory: LimitedMemory, problem: Problem, point: Point) -> Vector:
        step = self.precondition(memory, point.x, problem.free_gradient(point))
        return restrict(jax.tree.map(xp.negative, step), problem.free(point))

    def bowl(self, memory: LimitedMemory, problem: Problem, point: Point) -> Bowl:
        product = functools.partial(problem.hessian_product, point.x)
        # Symmetric starts lead small problems to saddles; for large ones the search is dear.
        is_large = vector.size(point.x) > 256
        return bowl_by_products(
            product, problem, point, self.preconditioner, product, is_large=is_large
        )
