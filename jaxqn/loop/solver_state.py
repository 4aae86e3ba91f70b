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
    """All that a solve needs in order to go on. Its field names are the stored format."""

    x: Vector
    value: Array
    memory: Any
    control: Any
    progress: Progress
    nit: Array
    nfev: Array
    penalty: Any = None  # these two, of a constrained solve
    schedule: Any = None
    first_stages: Any = None  # the memory of a bracket, or of Anderson's or the primal-dual method


class SolverState(NamedTuple):
    point: Point
    memory: Any
    plan: Plan
    imposed: Array  # the length to take without a search, if not negative
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    spare_passes: Array
    log: Any
    cause: Array
    noise: Array  # in f, as the check measured it
    gain_per_growth: Array  # along a fit's valley, likewise
    formulation: Any  # what the problem is posed with: the residuals' unit, or a `Penalty`
    checks: Array  # looks at the true curvature, in this call
    factor: Factor | None = None  # the certificate's, at the last point
    restarts: Restarts | None = None
    schedule: Any = None  # of a constrained solve
    first_stages: Any = None  # of a square system, or of a constrained solve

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
        x, value, *_ = self.point
        penalty = None if self.schedule is None else self.formulation
        restart_data = (self.memory, self.plan.control, self.progress)
        extras = (penalty, self.schedule, self.first_stages and self.first_stages.stored)
        return Checkpoint(x, value, *restart_data, self.nit, self.nfev, *extras)
