"""What the driver carries from one pass to the next, and the part of it that is stored."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.loop.restarts import Restarts
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point
from jaxqn.steps.rule import Plan
from jaxqn.verdict.status import CHECK_DUE, PERIODIC_CHECK, RUNNING
from jaxqn.verdict.tracking import Progress


class Checkpoint(NamedTuple):
    """All that a solve needs in order to resume. The field names are a stored format."""

    x: Vector
    value: Array
    memory: Any  # This is the state of the curvature model.
    control: Any  # This is the state of the step rule.
    progress: Progress
    nit: Array
    nfev: Array
    penalty: Any = None  # Only a constrained solve has a `Penalty`.
    schedule: Any = None  # Only a constrained solve has a `Schedule`.
    # This is the state of a bracket, of Anderson's method or of the primal-dual method.
    first_stages: Any = None


class SolverState(NamedTuple):
    """What the driver carries from one pass of its loop to the next."""

    point: Point
    memory: Any  # This is the state of the curvature model.
    plan: Plan  # This is the step to try next.
    # This length is taken without a search. It is 0 at the start, 1 for a step that a convergence
    # check has found, and negative otherwise.
    imposed: Array
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    spare_passes: Array  # The solve stalls after this many more passes that take no step.
    log: Any  # This is the state of the `Monitor`.
    cause: Array
    noise: Array  # This is the noise in f, as the convergence check measured it.
    # This is the decrease in f for each e-fold growth of the parameters along a fit's valley, as
    # the convergence check measured it.
    gain_per_growth: Array
    formulation: Any  # This is the unit of the residuals, or the `Penalty` of a constrained solve.
    checks: Array  # This counts the convergence checks in this call, which use the true curvature.
    factor: Factor | None = None  # This is the certificate's factorisation at the last point.
    restarts: Restarts | None = None
    schedule: Any = None  # Only a constrained solve has a `Schedule`.
    first_stages: Any = None  # A square system or a constrained solve has a `FirstStagesState`.

    @property
    def is_unfinished(self) -> Array:
        return self.status <= RUNNING

    @property
    def needs_check(self) -> Array:
        return (self.status == CHECK_DUE) | (self.status == PERIODIC_CHECK)

    def is_before(self, until: Array | None) -> Array | bool:
        return True if until is None else self.nit < until

    def is_running(self, until: Array | None) -> Array:
        return (self.status == RUNNING) & self.is_before(until)

    def checkpoint(self) -> Checkpoint:
        """Return the part of the state from which a later call can resume."""
        x, value, *_ = self.point
        penalty = None if self.schedule is None else self.formulation
        method_state = (self.memory, self.plan.control, self.progress)
        extras = (penalty, self.schedule, self.first_stages and self.first_stages.stored)
        return Checkpoint(x, value, *method_state, self.nit, self.nfev, *extras)
