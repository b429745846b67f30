"""ALS beside the expansion in ``learn``, for functions that have low rank but many terms."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..backend import pad_to
from .exploring import Belief
from .held_out import EXACT, Samples, error_factor
from .refinement import constant_start, refined

_LEAST_SAMPLES = 80
_HELD_OUT = 6  # one sample in so many
_RETRY = 1.9  # while ALS is behind, it waits until the samples have grown by this factor
_MARGIN = 0.6  # its error is the less certain, so it must be clearly smaller
_SPARE_DEGREES, _MAX_RANK = 3, 12


@dataclass(frozen=True, eq=False)
class LowRank:
    """A train from ``count`` samples, and a factor of its error's covariance."""

    cores: list[np.ndarray]
    misses: Float[np.ndarray, "_ 1"]
    count: int
    is_ahead: bool


def tried(last: LowRank | None, belief: Belief) -> LowRank | None:
    """A new train if one is due. It never starts from the expansion, which saw every sample."""
    posterior, (count, outputs) = belief.posterior, belief.values.shape
    rival = float((belief.misses**2).sum())
    is_due = last is None or last.is_ahead or count >= _RETRY * last.count
    if outputs > 1 or count < _LEAST_SAMPLES or len(posterior.bases) < 3:
        return None
    if not is_due:
        return last
    is_seen = posterior.coefficients[:, 0] ** 2 > posterior.doubts
    sizes = posterior.prior.terms[is_seen].max(axis=0, initial=0) + 1 + _SPARE_DEGREES
    if last and last.is_ahead:
        sizes = np.maximum(sizes, [core.shape[1] for core in last.cores])
    samples = Samples.of(posterior.bases, sizes, posterior.y, belief.weights, belief.values)
    samples = samples.split(np.arange(count) % _HELD_OUT == 0)
    start = constant_start(samples)
    if last and last.is_ahead:
        start = [pad_to(core, (len(core), n)) for core, n in zip(last.cores, sizes, strict=True)]
    run = refined([start], samples, EXACT, _MAX_RANK, rival)[0]
    misses = error_factor(samples.held_out_misses(samples.predict(run.cores)), count, 1.0)
    return LowRank(run.cores, misses, count, bool((misses**2).sum() < _MARGIN**2 * rival))
