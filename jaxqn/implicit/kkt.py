"""Treat a constrained solution and its multipliers as one stationary point, to differentiate them.

The gradient of the augmented Lagrangian with respect to (x, λ) vanishes exactly where the KKT
conditions hold. So the implicit function theorem applies to (x, λ) as it does to an unconstrained
minimum, except that the Hessian is indefinite.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.kkt import constraints_kept
from jaxqn.curvature.model import CurvatureModel
from jaxqn.numerics import linalg
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import Penalty
from jaxqn.problems.problem import Problem
from jaxqn.task.task import Kind, Task


def _unit(penalty: Penalty) -> Array:
    """Return √ρ for the penalty weights ρ. The ratio λ/√ρ is free of the constraints' units."""
    return jnp.sqrt(linalg.positive_or(penalty.weights, 1))


def binding_constraints(task: Task, penalty: Penalty) -> Array | None:
    """Return the indices of the constraints that matter most, or None if there are only a few.

    The equalities come first, and then those with the largest multipliers. At most n constraints
    are independent, so any that are active beyond these only repeat them.
    """
    assert task.constraints is not None
    multipliers = penalty.multipliers
    if (count := constraints_kept(len(multipliers), task.layout.size)) == len(multipliers):
        return None
    bounds, sizes = task.constraints.range(), jnp.abs(multipliers) / _unit(penalty)
    return jnp.argsort(-jnp.where(bounds.lower == bounds.upper, jnp.inf, sizes))[:count]


@pytree_dataclass
class KKTTask:
    """A stand-in for a `Task`, whose objective is the augmented Lagrangian in both x and λ.

    Its variable is the joined vector (x, λ/√ρ). If `kept` is given, only the multipliers with those
    indices are in it, and the others are held at their values in the `Penalty`.
    """

    task: Task
    kept: Array | None = None
    kind = Kind.MINIMIZE

    @property
    def eps(self) -> float:
        return self.task.eps

    def join(self, x: Array, multipliers: Array, penalty: Penalty) -> Array:
        scaled = multipliers / _unit(penalty)
        return jnp.concatenate([x, scaled if self.kept is None else scaled[self.kept]])

    def split(self, joined: Array, penalty: Penalty) -> tuple[Array, Array]:
        n = self.task.layout.size
        if self.kept is None:
            return joined[:n], joined[n:] * _unit(penalty)
        kept_multipliers = joined[n:] * _unit(penalty)[self.kept]
        return joined[:n], penalty.multipliers.at[self.kept].set(kept_multipliers)

    def box(self, template: Array) -> Box:
        """Return the bounds on the joined vector, in which the multipliers are unbounded."""
        n = self.task.layout.size
        box, infinite = self.task.box(template[:n]), jnp.full_like(template[n:], jnp.inf)
        if not box.bounded:
            return box
        return Box(jnp.concatenate([box.lower, -infinite]), jnp.concatenate([box.upper, infinite]))

    def _in_x(self, joined: Array, penalty: Penalty) -> tuple[Problem, Array]:
        """Return the augmented Lagrangian as a problem in x alone, with λ fixed, and also x."""
        x, multipliers = self.split(joined, penalty)
        return self.task.problem(x, penalty._replace(multipliers=multipliers)), x

    def problem(self, x0: Array, penalty: Penalty) -> Problem:
        def lagrangian(joined: Array) -> Array:
            problem, x = self._in_x(joined, penalty)
            return problem.value(x)

        problem = Problem(lagrangian, x0, self.box(x0), self.eps)
        problem.has_singularities = self.task.has_singularities()
        problem.has_square_root = self.task.has_square_root()
        return problem

    def inverse_in_x(
        self, model: CurvatureModel, joined: Array, penalty: Penalty
    ) -> Callable[[Array], Array] | None:
        """Return the model's inverse of the Hessian with respect to x, as a preconditioner."""
        problem, x = self._in_x(joined, penalty)
        return model.inverse_at(problem, problem.evaluate(x))
