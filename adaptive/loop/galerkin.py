"""The solution's train by one Galerkin sweep over the reduced system."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxtt.learning import Terms
from jaxtt.solvers import DRAWS_PER_RANK, Sweep, sweep, sweep_bytes

from ..sampling import ProjectedSamples
from ..surrogates import Estimate
from . import steering
from .plan import Plan
from .settings import Settings
from .solution_fit import SampleSource, SolutionFit, fit_accuracy, solution_fit
from .step_work import StepWork

_DRAWN_TERMS = 256  # stand for the train's, where validation points are drawn


class GalerkinSweep:
    """Finds each step's train anew, by one sweep over the projected samples' reduced system."""

    def __init__(self, settings: Settings) -> None:
        self._most_rank = min(max(settings.max_samples // DRAWS_PER_RANK, 1), settings.max_rank)
        self._limit = "max_rank" if self._most_rank == settings.max_rank else "max_samples"

    def fit(self, work: StepWork, plan: Plan, samples: SampleSource) -> SolutionFit:
        assert plan.accuracy is not None and isinstance(samples, ProjectedSamples)
        with work.phase("fit"):
            start, system = time.perf_counter(), samples.reduced.system
            count, room = len(system.terms.loads), work.limits.free_bytes()
            tol = min(fit_accuracy(plan.accuracy, samples.error), 0.5)
            if plan.space.estimator == "exact":
                tol *= steering.EXACT_MARGIN
            wanted = self._useful_rank(plan)
            rank = next((r for r in range(wanted, 0, -1) if sweep_bytes(count, r) <= room), 1)
            found = sweep(
                system,
                samples.reduced.decomposition.factors,
                plan.space.bases,
                tol,
                max(rank, min(wanted, steering.TELLING_RANK)),
                work.rng,
                offset=samples.basis.lift_square,
                rank_after_cap=steering.TELLING_RANK,
            )
            seconds, draws = time.perf_counter() - start, _draws(map(len, found.cores))
            work.limits.fit_cost = partial(_cost, count, draws, seconds)
            terms = _typical_terms(found, work.rng)
            fit = solution_fit(
                plan, samples, found.cores, terms=terms, num_samples=draws, error=found.error
            )
        if found.is_capped and rank < wanted:
            work.limits.allow(0, math.inf)  # The run then names the memory.
        fault = too_high_rank(self._limit) if found.is_capped and rank == wanted else None
        is_on_target = (
            math.hypot(found.error, samples.tail_error) <= steering.OFF_TARGET * plan.accuracy
        )
        return replace(fit, method="galerkin", fault=fault, is_on_target=is_on_target)

    def _useful_rank(self, plan: Plan) -> int:
        """Return the rank beyond which this sweep shows that the last one would pass the limit."""
        assert plan.accuracy is not None
        gain = max(plan.accuracy * plan.overestimate / (plan.aim or math.inf), 1.0)
        useful = int(self._most_rank / gain ** steering.RANK_RATES[0])
        return min(max(useful, 2 * steering.TELLING_RANK), self._most_rank)

    def prepared(
        self, plan: Plan, fit: SolutionFit, estimate: Estimate, accuracy: float
    ) -> tuple[Terms, int]:
        if fit.is_mean_field:
            count = len(plan.space.laws)
            return np.eye(1 + min(count, _DRAWN_TERMS), count, -1, dtype=int), _draws([1])
        gain = max(fit.error / accuracy, 1.0)
        ranks = min(max(fit.surrogate.ranks) * gain**steering.RANK_RATE, self._most_rank)
        return fit.terms, _draws([math.ceil(ranks)])

    def most_gain(self, fit: SolutionFit, gain: float) -> float:
        if fit.is_mean_field:
            return steering.MOST_GAIN
        is_in_doubt = max(fit.surrogate.ranks) * gain**steering.RANK_RATE > self._most_rank
        return steering.PROBING_GAIN if is_in_doubt else steering.SWEEP_GAIN

    def is_dear(self, fit: SolutionFit, gain: float) -> bool:
        ranks, nodes = fit.surrogate.ranks, fit.surrogate.space.elements.size
        work = sum((rank * gain**steering.RANK_RATE) ** 3 for rank in ranks)
        return work > steering.SWEEP_PER_NODE * nodes


def too_high_rank(limit: str) -> str:
    """Return why a run ends whose ranks would pass the setting of this name."""
    return (
        "the field is too strong or too rough for a train within the limit on its rank. Ask for a "
        f"larger tolerance or for a goal, sample result.model instead, or raise Settings.{limit}."
    )


def _draws(ranks: Iterable[int]) -> int:
    return math.ceil(DRAWS_PER_RANK * max(ranks))


def _cost(terms: int, draws: int, seconds: float, following: int) -> tuple[float, float]:
    """Return the seconds and the bytes of a sweep with more draws. Small ones mostly compile."""
    growth = max(following, steering.QUICK_DRAWS) / max(draws, steering.QUICK_DRAWS)
    return seconds * growth**3, sweep_bytes(terms, math.ceil(following / DRAWS_PER_RANK))


def _typical_terms(found: Sweep, rng: np.random.Generator) -> Terms:
    """Return multi-indices like those of the train: each top degree alone, and some products.

    In a product, a degree is drawn with a chance that is the relative size of its coefficient.
    """
    sizes, energy = [core.shape[1] for core in found.cores], found.degrees.energy or 1.0
    products = np.zeros((_DRAWN_TERMS, len(sizes)), dtype=int)
    for column, size, errors in zip(products.T, sizes, found.degrees.errors, strict=True):
        reached = np.minimum.accumulate(np.sqrt(errors[: size - 1] / energy))
        column[:] = (rng.random(_DRAWN_TERMS)[:, None] < reached).sum(axis=1)
    tops = np.diag(np.subtract(sizes, 1))
    return np.unique(np.vstack([0 * tops[:1], tops, products]), axis=0)
