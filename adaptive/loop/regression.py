"""The solution's train by regression: a sparse polynomial chaos expansion, compressed."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxtt.backend import apply_left
from jaxtt.learning import (
    AlsData,
    Design,
    Expansion,
    Growth,
    Terms,
    fit_bytes,
    fit_terms,
    more_terms,
    principal_outputs,
    to_cores,
)

from ..discrete import DiscreteProblem
from ..sampling import ExactSamples
from ..surrogates import Estimate
from . import steering
from .limits import regression_cost, seconds_to_finish, solution_bytes
from .marking import doerfler
from .plan import Plan
from .settings import Settings
from .solution_fit import SampleSource, SolutionFit, fit_accuracy, solution_fit
from .step_work import StepWork
from .sweeps import sweep_cost, swept


class Regression:
    """Weighted least squares on a set of terms that is learned from the samples."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def fit(self, work: StepWork, plan: Plan, samples: SampleSource) -> SolutionFit:
        assert plan.accuracy is not None
        accuracy, norm = fit_accuracy(plan.accuracy, samples.error), partial(_norm, samples)
        found = self.grown(work, plan, samples, lambda y: padded(samples(y)), norm, accuracy)
        return self.trained(work, plan, samples, *found)

    def prepared(
        self, plan: Plan, fit: SolutionFit, estimate: Estimate, accuracy: float
    ) -> tuple[Terms, int]:
        terms, growth = fit.terms, self.growth(plan.discrete)
        if fit.expansion is None:
            terms = self.first_terms(plan, estimate)
        elif fit.own_error:
            gain = fit_accuracy(accuracy, min(fit.sample_error, accuracy / 3)) / fit.own_error
            if gain < 1:
                more = more_terms(fit.expansion, gain * fit.expansion.error, growth)
                terms = np.vstack([terms, more])
        return terms, max(growth.samples_for(len(terms)), len(fit.design.y))

    def most_gain(self, fit: SolutionFit, gain: float) -> float:
        return steering.MOST_GAIN

    def is_dear(self, fit: SolutionFit, gain: float) -> bool:
        return samples_to_gain(fit, gain) > steering.DEAR_SAMPLES / 2

    def growth(self, discrete: DiscreteProblem) -> Growth:
        settings, is_idle = self._settings, discrete.problem.field.is_idle(discrete.table)
        is_idle = np.pad(is_idle, (0, len(discrete.problem.laws) - len(is_idle)))
        return Growth(
            max_degrees=np.where(is_idle, 0, steering.MAX_DEGREE),
            rate=settings.sample_growth,
            share=settings.mode_share,
            lookahead=settings.lookahead,
            min_eigenvalue=settings.min_eigenvalue,
            least_samples=settings.initial_samples,
        )

    def first_terms(self, plan: Plan, estimate: Estimate) -> Terms:
        """Return the constant, and linear terms in the parameters with large indicators."""
        squares = np.asarray(estimate.per_mode) ** 2
        modes = doerfler(squares, self._settings.mode_share * squares.sum())
        rows = np.append(0, 1 + modes[squares[modes] > 0])
        return np.eye(1 + len(squares), len(squares), -1, dtype=int)[rows]

    def grown(
        self,
        work: StepWork,
        plan: Plan,
        samples: SampleSource,
        outputs: Callable[[np.ndarray], np.ndarray],
        norm_of: Callable[[Expansion], float],
        accuracy: float,
    ) -> tuple[Design, Expansion]:
        """Grow the terms for ``outputs`` in a few rounds, to an accuracy relative to a norm."""
        nodes, growth = work.discrete.elements.size, self.growth(work.discrete)
        terms, design, errors = plan.terms, plan.design, [math.inf]
        most_samples = min(steering.DEAR_SAMPLES, self._settings.max_samples)

        def values(y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
            with work.phase("sample"):
                return outputs(y)

        while True:
            start, solving = time.perf_counter(), work.seconds["solve"]
            with work.phase("fit", threaded=len(terms) > steering.THREADED_TERMS):
                design, expansion = fit_terms(values, terms, design, growth, work.rng)
                seconds = time.perf_counter() - start - work.seconds["solve"] + solving
                work.limits.fit_cost = partial(regression_cost, len(design.y), seconds)
                norm = norm_of(expansion)
                errors.append(expansion.error / norm)
                is_slow = errors[-1] > steering.ROUND_PROGRESS * errors[-2]
                is_slow &= len(terms) > steering.FEW_TERMS
                is_full = len(errors) > steering.MAX_ROUNDS or len(design.y) > most_samples
                if errors[-1] <= accuracy or is_slow or is_full or work.limits.reason:
                    return design, expansion
                more = np.vstack([terms, more_terms(expansion, accuracy * norm, growth)])
            count = growth.samples_for(len(more))
            solves = max(count - len(design.y), 0) * isinstance(samples, ExactSamples)
            seconds = work.limits.cost_of_fit(work.history, count)[0]
            seconds += solves * work.seconds_per_solve() + seconds_to_finish(work.history, nodes)
            size = fit_bytes(len(more)) + solution_bytes(nodes, solves and solves + len(design.y))
            if len(more) == len(terms) or not work.limits.allow(seconds, size):
                return design, expansion
            terms = more

    def trained(
        self,
        work: StepWork,
        plan: Plan,
        samples: SampleSource,
        design: Design,
        expansion: Expansion,
    ) -> SolutionFit:
        """Compress an expansion of the solution's coordinates to a train."""
        assert plan.accuracy is not None
        norm, settings = _norm(samples, expansion), self._settings
        with work.phase("fit", threaded=len(expansion.terms) > steering.THREADED_TERMS):
            if plan.space.estimator == "exact" or settings.rounding:
                tol = (settings.rounding or steering.ROUNDING) * plan.relative_error * norm
            else:
                tol = steering.SAMPLED_ROUNDING * max(expansion.error, 0.1 * plan.accuracy * norm)
            terms, coefficients = expansion.shrunk()
            tol = relative_rounding(tol, coefficients)
            coefficients, directions = principal_outputs(coefficients, tol / 2)
            cores = to_cores(terms, coefficients, terms.max(axis=0) + 1, tol)
            cost = sweep_cost(cores, len(design.y), settings.sweeps)
            if settings.sweeps and work.limits.allow(*cost):
                values = padded(samples(design.y)) @ directions
                data = AlsData(design.bases, design.y, values, design.weights)
                cores = swept(cores, data, tol, settings, work.rng)
            fit = solution_fit(
                plan,
                samples,
                [apply_left(directions, cores[0]), *cores[1:]],
                terms=expansion.terms,
                num_samples=len(design.y),
                error=expansion.error / norm,
            )
        return replace(fit, design=design, expansion=expansion)


def _norm(samples: SampleSource, expansion: Expansion) -> float:
    return math.sqrt((expansion.coefficients**2).sum() + samples.basis.lift_square) or 1.0


def samples_to_gain(fit: SolutionFit, gain: float) -> float:
    """Return about how many samples lower a regression's error by this factor."""
    return max(fit.num_samples, 20) * gain ** (1 / steering.ERROR_RATE)


def relative_rounding(tol: float, coefficients: Float[np.ndarray, "terms k"]) -> float:
    """Return an absolute tolerance as a relative one that a rounding can meet."""
    return float(np.clip(tol / (np.linalg.norm(coefficients) or 1.0), 1e-15, 0.99))


def padded(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n _"]:
    """A solution that is its lift has no coordinates, but a train needs a rank."""
    return values if values.shape[1] else np.zeros((len(values), 1))
