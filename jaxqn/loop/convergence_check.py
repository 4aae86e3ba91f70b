"""The convergence check, which decides whether a solve ends or goes on.

The check builds a local quadratic model from the true curvature. It first tries the certificate,
which is cheap and ends most solves. If that does not decide, it runs the tests of the full verdict.
"""

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.loop.iteration import Iteration
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.steps.line import plan_along
from jaxqn.verdict import certificate, runaway, tracking
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.check import check
from jaxqn.verdict.status import PERIODIC_CHECK, RUNNING, Cause, Status, first_case


def check_context(iteration: Iteration, state: SolverState) -> tuple[LocalQuadratic, CheckContext]:
    """Return the local quadratic model at the present point, and what else the tests need."""
    problem = iteration.problem
    point = state.point._replace(grad=vector.finite_or_zero(state.point.grad))
    regular_point = point._replace(x=problem.regular_place(point.x))
    quadratic = iteration.model.local_quadratic(state.memory, problem, regular_point)
    quadratic = quadratic._replace(
        is_regular=quadratic.is_regular & vector.all_finite(state.point.grad)
    )
    so_far = (state.nit, state.nfev, state.status == PERIODIC_CHECK, state.gain_per_growth)
    return quadratic, CheckContext(
        problem, point, state.progress, iteration.limits, *so_far, iteration.rule.descends
    )


def certify(
    iteration: Iteration, state: SolverState, quadratic: LocalQuadratic, context: CheckContext
) -> SolverState:
    """Try the certificate, and end the solve if it holds.

    If it nearly holds, plan the Newton step after which it should. Otherwise leave the status as it
    is, so that a convergence check is still due.
    """
    if quadratic.factor is None:
        # Products can miss a direction of no curvature, along which f falls without limit.
        is_falling = runaway.is_still_falling(state.progress, context.problem, context.point)
        quadratic = quadratic._replace(is_regular=quadratic.is_regular & ~is_falling)
    found = certificate.take(quadratic, context)
    is_at_limit = iteration.limits.are_reached(state.nit, state.nfev)
    goes_on = found.is_near & ~is_at_limit
    cases = [
        (found.holds, Status.CONVERGED),
        (goes_on, RUNNING),
        (found.is_near, Status.MAX_ITERATIONS),
    ]
    plan = plan_along(found.step, context.problem, context.point)._replace(
        control=state.plan.control
    )
    progress = tracking.after_check(
        state.progress, context.point, xp.zeros_like(plan.slope), xp.array(False)
    )
    progress = progress._replace(trusted_distance=found.decrement)
    plan, progress = vector.select(goes_on, (plan, progress), (state.plan, state.progress))
    return state._replace(
        plan=plan,
        progress=progress,
        status=first_case(cases, state.status),
        nfev=state.nfev + found.evaluations,
        cause=xp.where(found.holds, xp.int32(Cause.CERTIFICATE), state.cause),
        factor=quadratic.factor.kept_if(quadratic.is_regular & ~goes_on)
        if quadratic.factor
        else state.factor,
    )


def judge(
    iteration: Iteration, state: SolverState, quadratic: LocalQuadratic, context: CheckContext
) -> SolverState:
    """Run the full verdict, and either end the solve or impose the step that its tests found."""
    analysis = quadratic.analyse()
    finding = check(analysis, context, vector.all_finite(state.point.grad), quadratic.is_regular)
    restart = (finding.status == RUNNING) & (finding.length > 0)
    control = vector.select(restart, iteration.rule.init(finding.length.dtype), state.plan.control)
    # A start with no slope at all is usually a point of symmetry, whose Hessian describes no other
    # point, so the model is not restarted from it. If it were, then in factoring a matrix as WH
    # from W = H = 0, x would drift until one factor is a thousand times the other.
    is_typical = (state.nit > 0) | (state.plan.slope != 0)
    return state._replace(
        memory=iteration.model.restart(state.memory, analysis.restart_data, restart & is_typical),
        plan=state.plan._replace(direction=finding.direction, control=control),
        imposed=xp.asarray(finding.length, state.imposed.dtype),
        progress=finding.progress,
        status=finding.status,
        cause=finding.cause,
        noise=finding.noise,
        factor=state.factor and state.factor.kept_if(finding.status >= 0),
        gain_per_growth=analysis.degeneracy.gain_per_growth
        if analysis.degeneracy
        else state.gain_per_growth,
        nfev=state.nfev + finding.nfev,
    )
