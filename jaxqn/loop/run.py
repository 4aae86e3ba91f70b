"""What the driver carries from one pass to the next, and the part of it that is stored."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Factor
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point
from jaxqn.steps.rule import Plan
from jaxqn.verdict.progress import Watch
from jaxqn.verdict.status import CHECKUP, PAUSED, RUNNING


class Checkpoint(NamedTuple):
    """All that a solve needs in order to go on. Its field names are the stored format."""

    x: Vector
    value: Array
    memory: Any
    control: Any
    watch: Watch
    nit: Array
    nfev: Array
    penalty: Any = None  # these two, of a constrained solve
    schedule: Any = None
    opening: Any = None  # the memory of a bracket, or of Anderson's or the primal-dual method


class Run(NamedTuple):
    point: Point
    memory: Any
    plan: Plan
    imposed: Array  # the length to take without a search, if not negative
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    spare_passes: Array
    log: Any
    cause: Array
    noise: Array  # in f, as the check measured it
    gain_per_growth: Array  # along a fit's valley, likewise
    tuning: Any  # what the problem is posed with: the residuals' unit, or a `Penalty`
    checks: Array  # looks at the true curvature, in this call
    factor: Factor | None = None  # the certificate's, at the last point
    schedule: Any = None  # of a constrained solve
    opening: Any = None  # of a square system, or of a constrained solve

    @property
    def is_unfinished(self) -> Array:
        return self.status <= RUNNING

    @property
    def is_paused(self) -> Array:
        return (self.status == PAUSED) | (self.status == CHECKUP)

    def is_before(self, until: Array | None) -> Array | bool:
        return True if until is None else self.nit < until

    def is_running(self, until: Array | None) -> Array:
        return (self.status == RUNNING) & self.is_before(until)

    def checkpoint(self) -> Checkpoint:
        x, value, *_ = self.point
        penalty = None if self.schedule is None else self.tuning
        learnt = (self.memory, self.plan.control, self.watch)
        extras = (penalty, self.schedule, self.opening and self.opening.stored)
        return Checkpoint(x, value, *learnt, self.nit, self.nfev, *extras)
