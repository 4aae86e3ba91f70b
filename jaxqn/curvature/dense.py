"""Dense quasi-Newton models: a matrix that secant updates keep current."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature import secant
from jaxqn.curvature.bowl import Bowl, Survey
from jaxqn.curvature.model import (
    Model,
    Move,
    blind_scale,
    capped_scale,
    is_curved,
    known_or_blind_scale,
)
from jaxqn.curvature.principal_axes import dense_bowl
from jaxqn.curvature.spectrum import Spectrum, decompose, flat_curvature
from jaxqn.curvature.units import evident_units
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import part, static
from jaxqn.numerics.vector import dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem

# On the CUTEst set, 10 cuts BFGS's evaluations by a fifth, and more adds nothing.
_SIZINGS = 10


def _as_matrix(given: Any, like: Array) -> Array:
    given = xp.array(given, like.dtype)  # a copy, since an update may overwrite it
    return given * xp.eye(len(like), dtype=like.dtype) if given.ndim == 0 else given


class InverseMemory(NamedTuple):
    inverse: Array
    blank: Array  # the matrix is not to be trusted: step along −γg, then start it afresh
    gamma: Array  # the inverse of the latest curvature seen, or 0 if unknown
    sizings: Array  # updates that may still enlarge a matrix of our own choosing


@part
class InverseSecant(Model):
    """Holds H ≈ B⁻¹, so that a direction is one matrix-vector product."""

    update: Callable[..., Array]  # (H, s, y, sbs=sᵀBs) -> H⁺, as a pytree
    initial: Array | None = None
    definite: bool = static(True)  # the update needs sᵀy > 0
    guesses_units: bool = static(False)  # for the first step and the first matrix

    def init(self, problem: Problem) -> InverseMemory:
        given = 1.0 if self.initial is None else self.initial
        inverse = _as_matrix(given, problem.like)
        return InverseMemory(
            inverse, xp.array(self.initial is None), xp.zeros((), inverse.dtype), xp.int32(0)
        )

    def learn(
        self, memory: InverseMemory, s: Array, y: Array, sbs: Array, units: Any = 1.0
    ) -> InverseMemory:
        """Apply the update, unless the pair is unsound."""
        sy = dot(s, y)
        usable = is_curved(sy)
        if not self.definite:
            usable |= ~memory.blank & (sy < 0)
        gamma = dot(s / units, s / units) / sy
        usable &= xp.isfinite(gamma)
        # A matrix that is too small takes many updates to grow, and one too large only a few.
        # So the first matrix is generous, and is enlarged if the next steps show it too small.
        growth = xp.where(memory.sizings > 0, linalg.positive_or(sbs / sy, 1), 1)
        growth = xp.maximum(growth, 1)
        inverse = loops.update_if(
            usable & (memory.blank | (growth > 1)),
            lambda old: linalg.scaled_or_diagonal(old, growth, memory.blank, gamma * units**2),
            memory.inverse,
            cheap=True,
        )
        sbs = xp.where(memory.blank, sy, sbs / growth)
        sizings = xp.where(memory.blank, _SIZINGS, xp.maximum(memory.sizings - usable, 0))
        inverse = loops.update_if(
            usable, lambda old: self.update(old, s, y, sbs=sbs), inverse, cheap=True
        )
        latest = xp.where(usable, linalg.positive_or(sy / dot(y, y), memory.gamma), memory.gamma)
        return InverseMemory(inverse, memory.blank & ~usable, latest, sizings)

    def observe(self, memory: InverseMemory, problem: Problem, move: Move) -> InverseMemory:
        s, y = move.secant_pair(problem, move.new)
        sbs = move.length * xp.abs(dot(s, move.old.grad))
        memory = self.learn(memory, s, y, sbs, self._units(memory, problem, move.old))
        return memory._replace(blank=memory.blank | move.failed)

    def _units(self, memory: InverseMemory, problem: Problem, point: Point) -> Any:
        if not self.guesses_units:
            return 1.0
        return loops.replace_if(
            memory.blank & (memory.gamma == 0),
            lambda: evident_units(point.x, problem.free_gradient(point)),
            xp.ones_like(point.x),
            cheap=True,
        )

    def cap_first_step(self, memory: InverseMemory, point: Point, when: Array) -> InverseMemory:
        return memory._replace(gamma=capped_scale(memory.gamma, point, when))

    def precondition(self, memory: InverseMemory, x: Array, grad: Array) -> Array:
        """Return Hg, reversed if H has lost definiteness so that −Hg would climb."""
        product = matmul(memory.inverse, grad)
        product = xp.where(dot(product, grad) < 0, -product, product)
        gamma = known_or_blind_scale(memory.gamma, x, grad)
        return xp.where(memory.blank, gamma * grad, product)

    def direction(self, memory: InverseMemory, problem: Problem, point: Point) -> Array:
        units = self._units(memory, problem, point)
        step = units * self.precondition(
            memory, point.x / units, units * problem.free_gradient(point)
        )
        return restrict(-step, problem.free(point))

    def bowl(self, memory: InverseMemory, problem: Problem, point: Point) -> Bowl:
        return dense_bowl(problem, point)

    def restart(self, memory: InverseMemory, learnt: Any, when: Array) -> InverseMemory:
        when &= vector.all_finite(learnt)
        return vector.select(when, memory._replace(inverse=learnt, blank=xp.array(False)), memory)

    def inverse_hessian(self, memory: InverseMemory) -> Array:
        return memory.inverse


class SR1Memory(NamedTuple):
    hessian: Array
    scale: Array  # of each variable, for the trust region
    blank: Array


@part
class SR1Hessian(Model):
    """Holds SR1's B itself, which a trust region can use even when it is indefinite."""

    initial: Array | None = None  # of the inverse

    def init(self, problem: Problem) -> SR1Memory:
        inverse = _as_matrix(1.0 if self.initial is None else self.initial, problem.like)
        hessian = inverse if self.initial is None else linalg.invert(inverse)
        return SR1Memory(hessian, xp.ones_like(problem.like), xp.array(self.initial is None))

    def _matrix(self, memory: SR1Memory, point: Point) -> Array:
        blind = _as_matrix(1 / blind_scale(point.x, point.grad), point.x)
        return xp.where(memory.blank, blind, memory.hessian)

    def observe(self, memory: SR1Memory, problem: Problem, move: Move) -> SR1Memory:
        # A rejected trial shows where the model is wrong, so it counts too, unless f rose
        # so far that the curvature out there says nothing of the curvature here.
        s, y = move.secant_pair(problem, move.trial)
        relevant = move.trial.value - move.old.value <= 10 * xp.abs(dot(s, move.old.grad))
        first = _as_matrix(xp.abs(dot(s, y)) / dot(s, s), s)
        updated = secant.sr1_hessian(xp.where(memory.blank, first, memory.hessian), s, y)
        usable = relevant & (dot(s, y) != 0) & vector.all_finite(updated)
        return memory._replace(
            hessian=xp.where(usable, updated, memory.hessian),
            blank=(memory.blank & ~usable) | move.failed,
        )

    def spectrum(self, memory: SR1Memory, problem: Problem, point: Point) -> Spectrum:
        return decompose(self._matrix(memory, point), point.grad, memory.scale, problem.free(point))

    def curvature(self, memory: SR1Memory, problem: Problem, point: Point, s: Array) -> Array:
        return dot(s, matmul(self._matrix(memory, point), s))

    def bowl(self, memory: SR1Memory, problem: Problem, point: Point) -> Bowl:
        bowl = dense_bowl(problem, point)

        def survey() -> Survey:
            hessian = problem.hessian(point.x)
            scale = linalg.equilibrate(hessian, flat_curvature(point))
            return bowl.survey()._replace(learnt=SR1Memory(hessian, scale, xp.array(False)))

        return bowl._replace(survey=survey)

    def restart(self, memory: SR1Memory, learnt: Any, when: Array) -> SR1Memory:
        return vector.select(when, learnt, memory)

    def inverse_hessian(self, memory: SR1Memory) -> Array:
        return linalg.invert(memory.hessian)
