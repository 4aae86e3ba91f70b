"""The ratio test, which damping and trust regions share.

Both make a single trial of a step d, and compare the actual decrease in f with the decrease that
the quadratic model predicts:

    ρ = (f(x) − f(x + d)) / (−gᵀd − ½ dᵀBd).

The step is accepted if ρ > 1e-4.
"""

from typing import Any

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector, dot
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import (
    LinePoint,
    LineSearchState,
    NoiseLimits,
    Plan,
    StepRule,
    measured_change,
)


class RatioRule(StepRule):
    """A rule that judges one trial by ρ. A subclass plans the step and adapts to ρ."""

    searches = False

    @staticmethod
    def plan_step(
        step: Vector, control: Any, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        """Return the plan for a step. Its prediction is for the part that stays in the bounds."""
        taken = step
        if problem.box.bounded:
            taken = vector.subtract(
                problem.move(point.x, xp.ones((), vector.dtype(step)), step), point.x
            )
        slope = dot(taken, point.grad)
        return Plan(
            step, slope, -slope - model.curvature(memory, problem, point, taken) / 2, control
        )

    def start(self, plan: Plan) -> LineSearchState:
        return LineSearchState.start(plan.slope)._replace(done=~(plan.predicted > 0))

    def review(
        self,
        search: LineSearchState,
        plan: Plan,
        problem: Problem,
        point: Point,
        trial: Point,
        noise_limits: NoiseLimits,
    ) -> LineSearchState:
        step = vector.subtract(trial.x, point.x)
        slope = dot(step, trial.grad)
        change = measured_change(
            point.value, trial.value, dot(step, point.grad), slope, noise_limits
        )
        return search._replace(
            low=LinePoint(search.length, change, slope),
            trials=search.trials + 1,
            done=xp.array(True),
            accepted=-change > 1e-4 * plan.predicted,
        )

    @staticmethod
    def ratio(plan: Plan, search: LineSearchState) -> Array:
        """Return the actual decrease over the predicted one, or 0 for a rejected step."""
        return xp.where(search.accepted, -search.low.change / plan.predicted, 0)

    @staticmethod
    def is_spent(plan: Plan, search: LineSearchState, noise: Array) -> Array:
        """Tell whether a rejected step was too small to show in f, so that no shorter one helps."""
        is_too_small = (search.trials > 0) & ((plan.predicted <= noise) | (search.low.change == 0))
        return ~search.accepted & is_too_small
