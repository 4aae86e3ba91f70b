"""Levenberg-Marquardt damping: solve (B + μD²) d = −g, and adapt μ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import part, static
from jaxqn.numerics.problem import Point, Problem
from jaxqn.steps.ratio import ByRatio
from jaxqn.steps.rule import Plan, Search


class Damper(NamedTuple):
    damping: Array
    growth: Array  # doubles with each rejection in a row


@part
class Damping(ByRatio):
    initial: float = 1e-3
    geodesic: bool = static(False)

    def init(self, dtype: Any) -> Damper:
        return Damper(jnp.asarray(self.initial, dtype), jnp.asarray(2, dtype))

    def plan(self, control: Damper, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        step, damping = model.damped_step(memory, problem, point, control.damping)
        plan = self.plan_step(step, control._replace(damping=damping), model, memory, problem, point)
        if not self.geodesic:
            return plan
        correction, relative = model.acceleration(memory, problem, point, damping, step)
        # A large correction shows that the step outruns the model: reject it unevaluated.
        return plan._replace(
            direction=step + jnp.where(jnp.isfinite(relative), correction, 0),
            predicted=jnp.where((relative > 0.375) & (plan.predicted > problem.noise(point.value)), -plan.predicted, plan.predicted),
        )

    def adapt(self, plan: Plan, search: Search, noise: Array) -> tuple[Damper, Array]:
        damping, growth = plan.control
        # Nielsen's rule: smooth in the ratio, so μ settles rather than oscillates.
        relaxed = damping * jnp.maximum(0.1, 1 - (2 * self.ratio(plan, search) - 1) ** 3)
        limits = jnp.finfo(damping.dtype)
        damper = Damper(
            jnp.where(search.accepted, jnp.maximum(relaxed, (64 * limits.eps) ** 2), damping * growth),
            jnp.where(search.accepted, 2, 2 * growth),
        )
        return damper, self.is_spent(plan, search, noise) | ~(damper.damping < limits.max**0.5)
