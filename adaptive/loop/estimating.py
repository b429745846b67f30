"""Which estimator a step uses, and how a sampled estimate is kept from being lucky."""

import time
from dataclasses import dataclass, replace

import numpy as np

from jaxtt.backend import to_host
from jaxtt.learning import ValidationPoints

from ..discrete import POINTS, DiscreteProblem
from ..estimators import (
    CONFIDENCE,
    NUM_SAMPLES,
    Certifier,
    ExactEstimator,
    PointErrors,
    RmsCertificate,
    SampledEstimator,
    bond_ranks,
    require_covered,
)
from ..surrogates import Draws, Estimate, Surrogate
from . import costs, steering
from .discretising import for_exact, for_sampled, is_confirmed
from .plan import StepPlan
from .request import Request
from .settings import Settings
from .step_work import StepFit, StepWork


@dataclass(frozen=True, eq=False)
class Estimated:
    """A fit, its surrogate in a space that records how it was estimated, and the estimate."""

    fit: StepFit
    surrogate: Surrogate
    estimate: Estimate
    points: PointErrors | None = None
    """Of a sampled estimate."""


def estimated(request: Request, work: StepWork, plan: StepPlan, fit: StepFit) -> Estimated:
    """Estimate a fit. A few draws steer, and a step that may be the last gets a larger set."""
    settings, few = request.rules.settings, steering.STEERING_POINTS
    least, most = steering.CONFIRMING_POINTS
    probing = steering.OPAQUE_POINTS * int(work.discrete.problem.is_opaque.sum())
    many = min(max(least, probing * request.verifies), most), most
    with work.phase("estimate"):
        exact = _exact(work, plan, fit.surrogate, settings)
        found = Estimated(fit, *exact) if exact else _sampled(work, fit, settings, few)
    target = 0.0 if request.quantities else request.tolerance.target(found.estimate.flux)
    may_end = float(found.estimate.total) <= steering.NEAR * target and not request.quantities
    if request.certify or not may_end or is_confirmed(found.surrogate.space):
        return found
    with work.phase("estimate"):
        is_allowed = work.limits.allow(work.seconds["estimate"] * many[0] / few[0], 0)
        return _sampled(work, fit, settings, many) if is_allowed else found


def point_errors(
    work: StepWork, step: Estimated, settings: Settings
) -> tuple[ValidationPoints, PointErrors]:
    """Return a step's errors at single points. An exact estimate has none, so they are drawn."""
    if step.points is None:
        step = _sampled(work, step.fit, settings, steering.STEERING_POINTS)
    assert step.surrogate.space.draws is not None and step.points is not None
    return step.surrogate.space.draws.points, to_host(step.points)


def fit_error_again(work: StepWork, earlier: Surrogate, draws: Draws | None) -> float:
    """Return η_alg of an earlier surrogate at later points, or 0 if its estimate needed none."""
    space, discrete = earlier.space, work.discrete
    if draws is None or space.draws is None:
        return 0.0
    if space.elements.size != discrete.elements.size:
        discrete = DiscreteProblem(discrete.problem, space.elements)
    space = replace(space, draws=replace(space.draws, points=draws.points))
    method = SampledEstimator(discrete, space, discrete.residuals)
    return float(method(*discrete.leaves, earlier).alg)


def _exact(
    work: StepWork, plan: StepPlan, surrogate: Surrogate, settings: Settings
) -> tuple[Surrogate, Estimate] | None:
    """None unless it is wanted, or the cheaper."""
    discrete, space, is_forced = work.discrete, surrogate.space, settings.estimator == "exact"
    rounding, cores = settings.rounding or steering.ROUNDING, surrogate.cores[1:]
    if is_forced and space.estimator == "sampled":  # The setting has changed since the checkpoint.
        require_covered(discrete)
        tol = settings.field_tol or rounding * plan.relative_error
        space = for_exact(space, discrete.problem, settings, tol)
    if "sampled" in (space.estimator, settings.estimator):
        return None
    ranks, sizes = bond_ranks(space.train.cores, cores), [core.shape[1] for core in cores]
    cost, size = costs.exact_estimate(
        discrete.elements, ranks, sizes, space.test_bases != space.laws
    )
    if not is_forced and cost > costs.sampled_estimate(discrete.elements):
        return None
    # Rather than lose its solves, a run at its limits ends on a sampled estimate.
    if work.history and not work.limits.allow(cost / steering.PER_SECOND, size):
        return None
    rtol = steering.COMPRESSION * min(rounding, 0.05) * plan.relative_error
    method = ExactEstimator(discrete, space, True)
    return method.compress_and_estimate(*discrete.leaves, surrogate.in_space(space), rtol)


def _sampled(
    work: StepWork, fit: StepFit, settings: Settings, counts: tuple[int, int]
) -> Estimated:
    discrete, space = work.discrete, fit.surrogate.space
    count = int(np.clip(fit.num_samples // (steering.SAMPLES_PER_POINT * POINTS) * POINTS, *counts))
    points = work.points(space.bases, fit.terms, count)
    surrogate = fit.surrogate.in_space(
        for_sampled(space, settings, Draws(points, discrete.typical))
    )
    method = SampledEstimator(discrete, surrogate.space, discrete.residuals)
    return Estimated(fit, surrogate, *method.with_points(*discrete.leaves, surrogate))


def certificate_and_target(
    request: Request, work: StepWork, surrogate: Surrogate, estimate: Estimate
) -> tuple[RmsCertificate | None, float]:
    """The certificate if one is wanted, and the progress at which the run is likely to end."""
    if request.quantities:
        return None, 1.0
    if not request.certify:
        return None, request.tolerance.target(estimate.flux)
    certifier = Certifier(work.discrete.problem, work.discrete.elements)
    for count in (steering.PILOT_CERTIFICATES, NUM_SAMPLES):
        start = time.perf_counter()
        found = certifier.rms(surrogate, count, CONFIDENCE, work.rng)
        wanted = request.tolerance.target(found.energy)
        if found.rms > wanted and found.lower > 0.9 * wanted:
            break
        seconds = (time.perf_counter() - start) * NUM_SAMPLES / count
        if count < NUM_SAMPLES and not work.limits.allow(seconds, 0):
            break
    if found.rms > steering.CERTIFIED_APPROACH * wanted:
        wanted *= steering.CERTIFIED_APPROACH
    return found, float(estimate.total) * wanted / (min(found.upper, 1.2 * found.rms) or 1.0)
