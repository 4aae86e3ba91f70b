"""Self-scaled Broyden with its matrix held as H = ZZᵀ, for a large function that is dear.

A small network's H soon has a condition beyond 1/eps in float32, and as a matrix it then loses
definiteness and stops learning. Z has only the root of that condition.

The true Hessian would take too long to form, so the verdict uses its products. H does not
precondition those, since it would hide the very directions that the method has missed.
"""

import functools
from typing import NamedTuple

from jax import Array

from jaxqn.curvature import secant
from jaxqn.curvature.bowl import Bowl
from jaxqn.curvature.matrix_free import MOST_STEPS, bowl_by_products
from jaxqn.curvature.model import Model, Move, is_curved, known_or_blind_scale
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import part
from jaxqn.numerics.vector import dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem

# Once f has collapsed, the verdict accepts an unfinished solve. This many products still find a
# fall if there is one, and take under a second for a network whose thousand would take eight.
_STEPS_AFTER_A_COLLAPSE = 100


class FactoredMemory(NamedTuple):
    root: Array  # Z
    heading: Array  # Zᵀg, for the latest gradient
    blank: Array  # Z is not to be trusted: step along −γg, then start it afresh
    gamma: Array  # the inverse of the latest curvature seen, or 0 if unknown
    highest: Array  # of the values of f seen


@part
class FactoredSecant(Model):
    dense = False
    holds_a_matrix = True
    is_patient = True

    def init(self, problem: Problem) -> FactoredMemory:
        zeros = xp.zeros_like(problem.like)
        return FactoredMemory(
            xp.outer(zeros, zeros), zeros, xp.array(True), zeros[0], zeros[0] - xp.inf
        )

    def observe(self, memory: FactoredMemory, problem: Problem, move: Move) -> FactoredMemory:
        s, y = move.secant_pair(problem, move.new)
        sy = dot(s, y)
        first = xp.sqrt(dot(s, s) / sy)
        usable = is_curved(sy) & xp.isfinite(first)
        root = loops.update_if(
            usable & memory.blank,
            lambda old: linalg.scaled_or_diagonal(old, 1, memory.blank, first),
            memory.root,
            cheap=True,
        )
        scaled = xp.where(memory.blank, s / first, -move.length * memory.heading)
        root = loops.update_if(
            usable, lambda old: secant.ssbroyden_root(old, s, y, scaled), root, cheap=True
        )
        return FactoredMemory(
            root,
            matmul(problem.free_gradient(move.new), root),
            (memory.blank & ~usable) | move.failed,
            xp.where(usable, linalg.positive_or(sy / dot(y, y), memory.gamma), memory.gamma),
            xp.fmax(memory.highest, move.new.value),
        )

    def direction(self, memory: FactoredMemory, problem: Problem, point: Point) -> Array:
        grad = problem.free_gradient(point)
        blind = known_or_blind_scale(memory.gamma, point.x, grad) * grad
        step = xp.where(memory.blank, blind, matmul(memory.root, memory.heading))
        return restrict(-step, problem.free(point))

    def bowl(self, memory: FactoredMemory, problem: Problem, point: Point) -> Bowl:
        product = functools.partial(problem.hessian_product, point.x)
        has_collapsed = problem.has_collapsed(point.value, memory.highest)
        limit = xp.where(has_collapsed, _STEPS_AFTER_A_COLLAPSE, MOST_STEPS)
        return bowl_by_products(product, problem, point, None, product, limit, is_large=True)
