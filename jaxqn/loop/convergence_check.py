"""Check a paused solve: by the certificate, and by the full verdict if that is not enough."""

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.loop.iteration import Iteration
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.steps.line import plan_along
from jaxqn.verdict import certificate, tracking
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.check import check
from jaxqn.verdict.status import PERIODIC_CHECK, RUNNING, Cause, Status, first_case


def check_context(iteration: Iteration, run: SolverState) -> tuple[LocalQuadratic, CheckContext]:
    problem, point = (
        iteration.problem,
        run.point._replace(grad=vector.finite_or_zero(run.point.grad)),
    )
    place = point._replace(x=problem.regular_place(point.x))
    quadratic = iteration.model.local_quadratic(run.memory, problem, place)
    quadratic = quadratic._replace(
        is_regular=quadratic.is_regular & vector.all_finite(run.point.grad)
    )
    so_far = (run.nit, run.nfev, run.status == PERIODIC_CHECK, run.gain_per_growth)
    return quadratic, CheckContext(
        problem, point, run.progress, iteration.limits, *so_far, iteration.rule.descends
    )


def certify(
    iteration: Iteration, run: SolverState, quadratic: LocalQuadratic, at: CheckContext
) -> SolverState:
    """End the solve, or plan the Newton step that should end it, or leave it paused."""
    found, is_spent = (
        certificate.take(quadratic, at),
        iteration.limits.are_reached(run.nit, run.nfev),
    )
    goes_on = found.is_near & ~is_spent
    cases = [
        (found.holds, Status.CONVERGED),
        (goes_on, RUNNING),
        (found.is_near, Status.MAX_ITERATIONS),
    ]
    plan = plan_along(found.step, at.problem, at.point)._replace(control=run.plan.control)
    progress = tracking.after_check(
        run.progress, at.point, xp.zeros_like(plan.slope), xp.array(False)
    )
    progress = progress._replace(trusted_distance=found.decrement)
    plan, progress = vector.select(goes_on, (plan, progress), (run.plan, run.progress))
    return run._replace(
        plan=plan,
        progress=progress,
        status=first_case(cases, run.status),
        nfev=run.nfev + found.evaluations,
        cause=xp.where(found.holds, xp.int32(Cause.CERTIFICATE), run.cause),
        factor=quadratic.factor.kept_if(quadratic.is_regular & ~goes_on)
        if quadratic.factor
        else run.factor,
    )


def judge(
    iteration: Iteration, run: SolverState, quadratic: LocalQuadratic, at: CheckContext
) -> SolverState:
    """Take the verdict's tests, and either end the solve or impose the step that they found."""
    analysis = quadratic.analyse()
    finding = check(analysis, at, vector.all_finite(run.point.grad), quadratic.is_regular)
    restart = (finding.status == RUNNING) & (finding.length > 0)
    control = vector.select(restart, iteration.rule.init(finding.length.dtype), run.plan.control)
    # A start with no slope at all is mostly a symmetric one, whose Hessian holds nowhere else.
    # From that of two zero factors, x would drift until one is a thousand times the other.
    is_typical = (run.nit > 0) | (run.plan.slope != 0)
    return run._replace(
        memory=iteration.model.restart(run.memory, analysis.restart_data, restart & is_typical),
        plan=run.plan._replace(direction=finding.direction, control=control),
        imposed=xp.asarray(finding.length, run.imposed.dtype),
        progress=finding.progress,
        status=finding.status,
        cause=finding.cause,
        noise=finding.noise,
        factor=run.factor and run.factor.kept_if(finding.status >= 0),
        gain_per_growth=analysis.degeneracy.gain_per_growth
        if analysis.degeneracy
        else run.gain_per_growth,
        nfev=run.nfev + finding.nfev,
    )
