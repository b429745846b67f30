"""Which estimator a step uses, and how a sampled estimate is kept from being lucky."""

import time

import numpy as np

from jaxtt.learning import ValidationPoints

from ..discrete import POINTS
from ..estimators import (
    CONFIDENCE,
    NUM_SAMPLES,
    Certifier,
    ExactEstimator,
    RmsCertificate,
    SampledEstimator,
    bond_ranks,
    require_covered,
)
from ..surrogates import Discretisation, Draws, Estimate, Surrogate
from . import costs, steering
from .discretising import for_exact, for_sampled
from .plan import StepPlan
from .request import Request
from .settings import Settings
from .step_work import StepFit, StepWork


def estimated(
    request: Request, work: StepWork, plan: StepPlan, fit: StepFit
) -> tuple[Surrogate, Estimate]:
    """The fit's surrogate in a space that records how it was estimated, and the estimate.

    A few draws steer. Only a step that may be the last gets a second, larger set.
    """
    settings = request.rules.settings
    few = steering.STEERING_POINTS
    many = steering.CONFIRMING_POINTS
    with work.phase("estimate"):
        found = _exact(work, plan, fit.surrogate, settings) or _sampled(work, fit, settings, few)
    surrogate, estimate = found
    may_end = float(estimate.total) <= steering.NEAR * request.target(float(estimate.flux))
    if request.certify or request.quantities or not may_end or is_confirmed(surrogate.space):
        return found
    with work.phase("estimate"):
        is_allowed = work.limits.allow(work.seconds["estimate"] * many[0] / few[0], 0)
        return _sampled(work, fit, settings, many) if is_allowed else found


def is_confirmed(space: Discretisation) -> bool:
    """Whether an estimate on this space may end a run."""
    least = steering.CONFIRMING_POINTS[0]
    return space.draws is None or not space.laws or len(space.draws.points.y) >= least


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
) -> tuple[Surrogate, Estimate]:
    discrete, space = work.discrete, fit.surrogate.space
    count = int(np.clip(fit.num_samples // (steering.SAMPLES_PER_POINT * POINTS) * POINTS, *counts))
    points = ValidationPoints.drawn(space.laws, space.bases, fit.terms, count, work.rng)
    surrogate = fit.surrogate.in_space(
        for_sampled(space, settings, Draws(points, discrete.typical))
    )
    method = SampledEstimator(discrete, surrogate.space, discrete.residuals)
    return surrogate, method(*discrete.leaves, surrogate)


def certificate_and_target(
    request: Request, work: StepWork, surrogate: Surrogate, estimate: Estimate
) -> tuple[RmsCertificate | None, float]:
    """The certificate if one is wanted, and the progress at which the run is likely to end."""
    if request.quantities:
        return None, 1.0
    if not request.certify:
        return None, request.target(float(estimate.flux))
    certifier = Certifier(work.discrete.problem, work.discrete.elements)
    for count in (steering.PILOT_CERTIFICATES, NUM_SAMPLES):
        start = time.perf_counter()
        found = certifier.rms(surrogate, count, CONFIDENCE, work.rng)
        wanted = request.target(found.energy)
        if found.rms > wanted and found.lower > 0.9 * wanted:
            break
        seconds = (time.perf_counter() - start) * NUM_SAMPLES / count
        if count < NUM_SAMPLES and not work.limits.allow(seconds, 0):
            break
    if found.rms > steering.CERTIFIED_APPROACH * wanted:
        wanted *= steering.CERTIFIED_APPROACH
    return found, float(estimate.total) * wanted / (min(found.upper, 1.2 * found.rms) or 1.0)
