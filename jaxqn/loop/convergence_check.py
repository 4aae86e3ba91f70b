"""Check a paused solve: by the certificate, and by the full verdict if that is not enough."""

from jaxqn.curvature.bowl import Bowl
from jaxqn.loop.iteration import Iteration
from jaxqn.loop.run import Run
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.steps.line import plan_along
from jaxqn.verdict import certificate, progress
from jaxqn.verdict.full.check import check
from jaxqn.verdict.situation import Situation
from jaxqn.verdict.status import CHECKUP, RUNNING, Cause, Status, first_case


def situation(iteration: Iteration, run: Run) -> tuple[Bowl, Situation]:
    problem, point = (
        iteration.problem,
        run.point._replace(grad=vector.finite_or_zero(run.point.grad)),
    )
    place = point._replace(x=problem.regular_place(point.x))
    bowl = iteration.model.bowl(run.memory, problem, place)
    bowl = bowl._replace(is_regular=bowl.is_regular & vector.all_finite(run.point.grad))
    so_far = (run.nit, run.nfev, run.status == CHECKUP, run.gain_per_growth)
    return bowl, Situation(
        problem, point, run.watch, iteration.limits, *so_far, iteration.rule.descends
    )


def certify(iteration: Iteration, run: Run, bowl: Bowl, at: Situation) -> Run:
    """End the solve, or plan the Newton step that should end it, or leave it paused."""
    found, is_spent = certificate.take(bowl, at), iteration.limits.are_reached(run.nit, run.nfev)
    goes_on = found.is_near & ~is_spent
    cases = [
        (found.holds, Status.CONVERGED),
        (goes_on, RUNNING),
        (found.is_near, Status.MAX_ITERATIONS),
    ]
    plan = plan_along(found.step, at.problem, at.point)._replace(control=run.plan.control)
    watch = progress.after_check(run.watch, at.point, xp.zeros_like(plan.slope), xp.array(False))
    watch = watch._replace(trusted_distance=found.decrement)
    plan, watch = vector.select(goes_on, (plan, watch), (run.plan, run.watch))
    return run._replace(
        plan=plan,
        watch=watch,
        status=first_case(cases, run.status),
        nfev=run.nfev + found.evaluations,
        cause=xp.where(found.holds, xp.int32(Cause.CERTIFICATE), run.cause),
        factor=bowl.factor.kept_if(bowl.is_regular & ~goes_on) if bowl.factor else run.factor,
    )


def judge(iteration: Iteration, run: Run, bowl: Bowl, at: Situation) -> Run:
    """Take the verdict's tests, and either end the solve or impose the step that they found."""
    survey = bowl.survey()
    finding = check(survey, at, vector.all_finite(run.point.grad), bowl.is_regular)
    restart = (finding.status == RUNNING) & (finding.length > 0)
    control = vector.select(restart, iteration.rule.init(finding.length.dtype), run.plan.control)
    # A start with no slope at all is mostly a symmetric one, whose Hessian holds nowhere else.
    # From that of two zero factors, x would drift until one is a thousand times the other.
    is_typical = (run.nit > 0) | (run.plan.slope != 0)
    return run._replace(
        memory=iteration.model.restart(run.memory, survey.learnt, restart & is_typical),
        plan=run.plan._replace(direction=finding.direction, control=control),
        imposed=xp.asarray(finding.length, run.imposed.dtype),
        watch=finding.watch,
        status=finding.status,
        cause=finding.cause,
        noise=finding.noise,
        factor=run.factor and run.factor.kept_if(finding.status >= 0),
        gain_per_growth=survey.degeneracy.gain_per_growth
        if survey.degeneracy
        else run.gain_per_growth,
        nfev=run.nfev + finding.nfev,
    )
