"""A constrained solution and its multipliers, as one stationary point, for its derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import CurvatureModel
from jaxqn.numerics import linalg
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import Penalty
from jaxqn.problems.problem import Problem
from jaxqn.task.task import Kind, Task


def _unit(penalty: Penalty) -> Array:
    """Multipliers over the roots of their weights are free of the constraints' units."""
    return jnp.sqrt(linalg.positive_or(penalty.weights, 1))


@pytree_dataclass
class KKTTask:
    """Stands in for a task, with the augmented Lagrangian as a function of both.

    Its gradient vanishes exactly where the optimality conditions hold.
    """

    task: Task
    kind = Kind.MINIMIZE

    @property
    def eps(self) -> float:
        return self.task.eps

    def join(self, x: Array, multipliers: Array, penalty: Penalty) -> Array:
        return jnp.concatenate([x, multipliers / _unit(penalty)])

    def split(self, joined: Array, penalty: Penalty) -> tuple[Array, Array]:
        n = self.task.layout.size
        return joined[:n], joined[n:] * _unit(penalty)

    def box(self, like: Array) -> Box:
        n = self.task.layout.size
        box, endless = self.task.box(like[:n]), jnp.full_like(like[n:], jnp.inf)
        if not box.bounded:
            return box
        return Box(jnp.concatenate([box.lower, -endless]), jnp.concatenate([box.upper, endless]))

    def _in_x(self, joined: Array, penalty: Penalty) -> tuple[Problem, Array]:
        x, multipliers = self.split(joined, penalty)
        return self.task.problem(x, penalty._replace(multipliers=multipliers)), x

    def problem(self, like: Array, penalty: Penalty) -> Problem:
        def lagrangian(joined: Array) -> Array:
            problem, x = self._in_x(joined, penalty)
            return problem.value(x)

        problem = Problem(lagrangian, like, self.box(like), self.eps)
        problem.has_singularities = self.task.has_singularities()
        problem.takes_a_root = self.task.takes_a_root()
        return problem

    def inverse_in_x(
        self, model: CurvatureModel, joined: Array, penalty: Penalty
    ) -> Callable[[Array], Array] | None:
        problem, x = self._in_x(joined, penalty)
        return model.inverse_at(problem, problem.evaluate(x))
