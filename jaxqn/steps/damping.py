"""Levenberg-Marquardt damping: solve (B + μD²) d = −g, and adapt μ."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import part, static
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.ratio import ByRatio
from jaxqn.steps.rule import Plan, Search

# Sizes of the geodesic correction, relative to the step.
_LARGEST_CORRECTION = 0.375
_NEGLIGIBLE_CORRECTION = 0.02


class Damper(NamedTuple):
    damping: Array
    growth: Array  # doubles with each rejection in a row
    straight_below: Array  # a step that predicts less needs no geodesic correction
    measured: Array  # what the planned step says that threshold should be


@part
class Damping(ByRatio):
    initial: float = 1e-3
    geodesic: bool = static(False)

    def init(self, dtype: Any) -> Damper:
        return Damper(*(xp.asarray(value, dtype) for value in (self.initial, 2, 0, 0)))

    def plan(
        self, control: Damper, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        if not self.geodesic:
            step, damping = model.damped_step(memory, problem, point, control.damping)
            control = control._replace(damping=damping)
            return self.plan_step(step, control, model, memory, problem, point)

        step, bend = model.bendable_step(memory, problem, point, control.damping)
        plan = self.plan_step(step, control, model, memory, problem, point)

        def corrected() -> Plan:
            correction, relative = bend()
            # The relative correction shrinks with the step, and the prediction with its square.
            threshold = xp.abs(plan.predicted) * (_NEGLIGIBLE_CORRECTION / relative) ** 2
            # A large correction shows that the step outruns the model: reject it unevaluated.
            outruns = (relative > _LARGEST_CORRECTION) & (
                plan.predicted > problem.noise(point.value)
            )
            return plan._replace(
                direction=step + xp.where(relative <= _LARGEST_CORRECTION, correction, 0),
                predicted=xp.where(outruns, -plan.predicted, plan.predicted),
                control=plan.control._replace(measured=linalg.positive_or(threshold, 0)),
            )

        return loops.replace_if(
            plan.predicted >= control.straight_below, corrected, plan, cheap=True
        )

    def adapt(self, plan: Plan, search: Search, noise: Array) -> tuple[Damper, Array]:
        damping, growth, _, measured = plan.control
        # Nielsen's rule: smooth in the ratio, so μ settles rather than oscillates.
        relaxed = damping * xp.maximum(0.1, 1 - (2 * self.ratio(plan, search) - 1) ** 3)
        limits = xp.finfo(damping.dtype)
        damper = Damper(
            xp.where(
                search.accepted, xp.maximum(relaxed, (64 * limits.eps) ** 2), damping * growth
            ),
            xp.where(search.accepted, 2, 2 * growth),
            xp.where(xp.abs(self.ratio(plan, search) - 1) < 0.5, measured, 0),
            measured,
        )
        return damper, self.is_spent(plan, search, noise) | ~(damper.damping < limits.max**0.5)
