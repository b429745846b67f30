"""From an estimated step to a verdict: it is verified, and compared with the best step so far."""

import math
from dataclasses import replace

from jaxtt.running import OutOfTime

from ..estimators import SAFETY, RmsCertificate
from ..goals import by_name
from ..results import Result, Step
from ..sampling import Reduction, disagreement
from ..surrogates import Discretisation
from ..verification import smallest_diameter
from . import steering
from .discretising import mesh_part
from .estimating import Estimated, certificate_and_target, fit_error_again
from .goal_fit import GoalFit
from .obstacles import is_stalled
from .request import Request
from .step_work import StepWork
from .verdict import Verdict, judged, would_end
from .verifying import Verified, verified


def judged_step(
    request: Request, work: StepWork, before: Verdict, step: Estimated
) -> tuple[Verdict, Estimated, float]:
    """Return the verdict, the step as it was corrected, and the progress to aim for next."""
    with work.phase("estimate"):
        is_foreign = work.sampler.is_foreign
        residual = disagreement(work.discrete, step.fit.snapshots) if is_foreign else 0.0
    with work.phase("certify"):
        certificate, target = certificate_and_target(request, work, step.surrogate, step.estimate)
    found = Verified(step.fit, step.estimate)
    latest = _result(request, work, step, found, certificate)
    harmless = steering.HARMLESS_RESIDUAL * float(step.estimate.flux) if latest.goal else target
    mismatch = _mismatch(residual, latest.history[-1], harmless, step.surrogate.space.mesh_weight)

    if (
        request.verifies
        and not mismatch
        and (would_end(request, latest) or step.fit.fault or _is_in_doubt(work))
    ):
        found = _verified_in_time(request, work, step, certificate)
        if certificate and found.estimate is not step.estimate:
            growth = float(found.estimate.total) / (float(step.estimate.total) or 1e-150)
            wanted = request.verified_target(float(step.estimate.flux), certificate)
            target = min(growth * target, wanted) or wanted
        step = replace(step, fit=found.fit, estimate=found.estimate)
        latest = _result(request, work, step, found, certificate)

    hindrance = mismatch or found.fault
    if not hindrance and not judged(request, latest)[0].converged:
        hindrance = step.fit.fault
    result, is_final = judged(request, latest, hindrance)
    progress = _progress(request, latest)
    if not result.converged and before.result and _progress(request, before.result) < progress:
        with work.phase("estimate"):
            refutes = request.verifies and _refutes(work, step, found, before.result)
        history = (*work.history, replace(latest.history[-1], refutes=refutes))
        best = replace(latest if refutes else before.result, history=history)
        result, is_final = judged(request, best, hindrance)
    if progress <= target or is_stalled(request, result.history, 2):
        target = min(target, steering.PUSH * progress) or target
    return Verdict(result, is_final, is_sound=not mismatch), step, target


def _is_in_doubt(work: StepWork) -> bool:
    """Whether a step needs a verification though it does not end the run.

    An estimator that has been wrong no longer steers alone. And a run that is about to meet a
    limit must know its error, too.
    """
    elements, modes = work.discrete.elements, len(work.discrete.problem.laws)
    return (
        (bool(work.history) and work.history[-1].correction > 1)
        or elements.geometry.diameters.min() <= smallest_diameter(elements.mesh)
        or work.limits.is_near(elements, modes, sum(work.seconds.values()))
    )


def _verified_in_time(
    request: Request, work: StepWork, step: Estimated, certificate: RmsCertificate | None
) -> Verified:
    try:
        with work.phase("verify"), work.limits.enforced():
            return verified(request, work, step, certificate)
    except OutOfTime:
        return Verified(step.fit, step.estimate)
    except RuntimeError as error:  # Finer cells can be too much for the solver.
        fault = f"the finer meshes that should verify it have failed. {error}"
        return Verified(step.fit, step.estimate, fault=fault)


def _result(
    request: Request,
    work: StepWork,
    step: Estimated,
    found: Verified,
    certificate: RmsCertificate | None,
) -> Result:
    record = replace(
        work.record(found.fit, step.surrogate, found.estimate),
        goal_spreads=request.tolerance.spreads(found.fit.goals),
        correction=found.correction,
    )
    return Result(
        converged=False,
        reason="",
        surrogate=step.surrogate,
        estimate=found.estimate,
        num_samples=record.samples,
        history=(*work.history, record),
        certificate=certificate,
        goal=request.as_asked(found.fit.goals),
        verification=found.verification,
        _model=_with_errors(found, step.surrogate.space),
    )


def _with_errors(found: Verified, space: Discretisation) -> Reduction | None:
    """Return the step's reduction, with the mesh's error added to its own."""
    if (reduction := found.fit.reduction) is None:
        return None
    mesh, goals = mesh_part(space, found.estimate)[0] / (float(found.estimate.flux) or 1.0), {}
    if isinstance(fit := found.fit, GoalFit):
        goals = dict(zip(fit.goals, fit.errors.of_model.tolist(), strict=True))
    error = math.hypot(SAFETY * reduction.error, mesh)
    return replace(reduction, space=space, error=error, goal_errors=goals)


def _progress(request: Request, result: Result) -> float:
    goals = by_name(result.goal)
    return float(request.tolerance.excesses(goals).max() if goals else result.estimate.total)


def _refutes(work: StepWork, step: Estimated, found: Verified, earlier: Result) -> bool:
    """Whether this step shows that an earlier, smaller estimate was too low.

    A finer mesh has no larger error, and this step's points may have met what the earlier missed.
    """
    if found.correction > 1 and earlier.verification is None:
        return True
    if isinstance(fit := step.fit, GoalFit):
        goals, errors = list(by_name(earlier.goal).values()), fit.errors
        misses = fit.check.misses([goal.function for goal in goals])
        misses -= errors.projection + errors.mesh
        parts = zip(goals, errors.mesh, misses, strict=True)
        return any(
            mesh > goal.error or miss > (goal.function.error or 0) for goal, mesh, miss in parts
        )
    space, claimed = step.surrogate.space, float(earlier.estimate.total)
    if mesh_part(space, step.estimate)[0] > claimed:
        return True
    return fit_error_again(work, earlier.surrogate, space.draws) > claimed


def _mismatch(residual: float, step: Step, target: float, mesh_weight: float) -> str | None:
    """Why the user's solver is at fault, if its samples' ``residual`` keeps η above the target.

    Another quadrature rule leaves a residual too, but one that falls with the mesh's part.
    """
    if residual <= max(target / 1.5, 2 * mesh_weight * step.det, step.alg / 2):
        return None
    sign = (
        "its samples have other Dirichlet values"
        if math.isinf(residual)
        else f"η_alg = {step.alg:.3g} cannot fall, as its samples have the residual {residual:.3g}"
    )
    return (
        f"the solver solves another problem than the one stated: {sign}. Check its coefficient, "
        "source, boundary conditions and accuracy, and that its values follow space.nodes."
    )
