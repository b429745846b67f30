"""Which estimator a step uses, and how a sampled estimate is kept from being lucky."""

from dataclasses import replace

import numpy as np

from jaxtt._bases import draw
from jaxtt.learning import ValidationPoints

from .._estimator import ExactEstimator
from .._estimator.pairs import bond_ranks
from .._settings import ROUNDING, Settings
from .._space import Draws, Space
from .._surrogate import Surrogate
from ..estimators import POINTS, SAFETY, Estimate, SampledEstimator
from . import costs
from .plan import FIRST_ERROR, Level, Plan
from .rules import Fit, Work

_COMPRESSION = 3  # times the rounding; what is dropped joins η in squares, and hardly shows
# The least and the most points of a sampled estimate. The dearer the fit, the more they pay.
_STEERING, _CONFIRMING = (64, 256), (320, 1024)
_SAMPLES_PER_POINT = 8
NEAR = 1.1  # a steering estimate within this factor of the target is followed by a confirming one
# The exact estimator's norms are those of a constant coefficient. Beyond this spread of log a,
# its η over the flux is no longer near the relative energy error.
_MAX_SPREAD = 0.45


def first_space(level: Level, settings: Settings) -> Space:
    """An estimator that would soon be given up is not worth its compilation."""
    count = len(level.problem.field._laws)
    ranks = [(count + 1 - k, 2 * (count + 1 - k)) for k in range(max(count, 1))]
    cost = costs.exact_estimate(level.elements, ranks, [4] * count, weighted=False)[0]
    if _is_exact_forced(settings) or (
        settings.estimator == "auto"
        and cost <= costs.sampled_estimate(level.elements)
        and _exact_applies(level, settings)
    ):
        return Space.of(level, settings, settings.field_tol or _rounding(settings) * FIRST_ERROR)
    return Space.sampled(level, settings)


def _is_exact_forced(settings: Settings) -> bool:
    return settings.estimator == "exact" or (settings.estimator, settings.rules) == (
        "auto",
        "paper",
    )


def _rounding(settings: Settings) -> float:
    return settings.rounding or ROUNDING


def _exact_applies(level: Level, settings: Settings) -> bool:
    """Whether log a varies little, over the domain and at each point, and the ζ weight exists."""
    field, cloud = level.problem.field, level.problem._cloud()
    logs = np.log(field._coefficient(cloud)(draw(field._laws, 64, np.random.default_rng(0))))
    spread = np.sqrt(((logs - logs.mean()) ** 2).mean(axis=2).max())
    return (
        spread <= _MAX_SPREAD
        and settings.zeta_width * field._strengths(cloud).max(initial=0) < np.log(2) / 2
    )


def estimated(work: Work, plan: Plan, fit: Fit, settings: Settings) -> tuple[Surrogate, Estimate]:
    """The fit's surrogate in a space that records how it was estimated, and the estimate."""
    level, surrogate = work.level, fit.surrogate
    space, wanted = surrogate.space, _is_exact_forced(settings)
    if wanted and space.estimator == "sampled":  # The setting has changed since the checkpoint.
        tol = settings.field_tol or _rounding(settings) * plan.relative_error
        space = space.for_exact(level.problem, settings, tol)
    if space.estimator == "exact" and settings.estimator != "sampled":
        cores = surrogate.cores[1:]
        cost, size = costs.exact_estimate(
            level.elements,
            bond_ranks(space.train.cores, cores),
            [core.shape[1] for core in cores],
            space.test_bases != space.laws,
        )
        is_chosen = wanted or cost <= costs.sampled_estimate(level.elements)
        # Rather than lose its solves, a run at its limits ends on a sampled estimate.
        if is_chosen and (not work.history or work.limits.allow(costs.seconds(cost), size)):
            rtol = _COMPRESSION * min(_rounding(settings), 0.05) * plan.relative_error
            method = ExactEstimator(level, space, True)
            return method.compress_and_estimate(*level.leaves, surrogate._in(space), rtol)
    return _sampled(work, fit, settings, _STEERING)


def is_confirmed(space: Space) -> bool:
    """Whether an estimate on this space may end a run."""
    return space.draws is None or not space.laws or len(space.draws.points.y) >= _CONFIRMING[0]


def confirmed(work: Work, fit: Fit, settings: Settings) -> tuple[Surrogate, Estimate] | None:
    """A second estimate from many more points, unless the limits forbid it."""
    if not work.limits.allow(work.seconds["estimate"] * _CONFIRMING[0] / _STEERING[0], 0):
        return None
    return _sampled(work, fit, settings, _CONFIRMING)


def _sampled(
    work: Work, fit: Fit, settings: Settings, counts: tuple[int, int]
) -> tuple[Surrogate, Estimate]:
    level, space = work.level, fit.surrogate.space
    count = int(np.clip(fit.num_samples // (_SAMPLES_PER_POINT * POINTS) * POINTS, *counts))
    points = ValidationPoints.drawn(space.laws, space.bases, fit.terms, count, work.rng)
    space = space.for_sampled(settings, Draws(points, level.typical))
    surrogate = fit.surrogate._in(space)
    return surrogate, SampledEstimator(level, space, level.residuals)(*level.leaves, surrogate)


def mesh_part(space: Space, estimate: Estimate) -> tuple[float, int]:
    """The mesh's part of η, and the power in which it and the rest add up."""
    part = space.mesh_weight * float(estimate.det)
    return (part, 1) if space.estimator == "exact" else (SAFETY * part, 2)


def next_space(
    level: Level, space: Space, estimate: Estimate, settings: Settings
) -> tuple[Space, float]:
    """The next level's space, with a field's train that keeps up with η. Also η over the flux."""
    flux = float(estimate.flux)
    error = min(float(estimate.total) / flux, 1.0) if flux else 1.0
    space, tol = replace(space.with_elements(level), draws=None), _rounding(settings) * error
    if space.field is not None and settings.field_tol is None and space.field.tol > tol:
        space = space.with_field(level.problem, tol / 3)
    return space, error
