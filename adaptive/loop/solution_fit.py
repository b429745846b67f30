"""What a method of finding the solution's train must do, and what it returns."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxtt.learning import Design, Expansion, Terms
from jaxtt.trains import orthogonalise_cores

from ..sampling import ExactSamples, ProjectedSamples
from ..surrogates import Estimate, Surrogate
from .plan import Plan
from .step_work import StepFit, StepWork

SampleSource = ExactSamples | ProjectedSamples


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionFit(StepFit):
    """Errors are relative root mean squares in the energy norm."""

    own_error: float | None
    """Against its samples. It is None for the mean field."""
    sample_error: float
    anchors: Float[np.ndarray, "_ count"]
    """The parameters whose solutions on the next mesh should span its first basis."""
    design: Design
    expansion: Expansion | None = None
    """Of a regression."""
    is_on_target: bool = True
    """False if a sweep's error is far above its tolerance."""

    @property
    def is_mean_field(self) -> bool:
        return self.own_error is None

    @property
    def error(self) -> float:
        """Of the fit and its samples together."""
        return math.hypot(self.own_error or 0.0, self.sample_error)


class Method(Protocol):
    """A way from samples of the solution to its train: a Galerkin sweep, or regression."""

    def fit(self, work: StepWork, plan: Plan, samples: SampleSource) -> SolutionFit:
        """Return a train whose error, with that of the samples, is about the plan's accuracy."""

    def prepared(
        self, plan: Plan, fit: SolutionFit, estimate: Estimate, accuracy: float
    ) -> tuple[Terms, int]:
        """Return the terms and the number of samples from which the next fit starts."""

    def most_gain(self, fit: SolutionFit, gain: float) -> float:
        """Return the factor by which one step may lower the error, on the way to ``gain``."""

    def is_dear(self, fit: SolutionFit, gain: float) -> bool:
        """Whether lowering the error by this factor will cost far more than a finer mesh."""


def fit_accuracy(accuracy: float, sample_error: float) -> float:
    """Return what the samples' error leaves of ``accuracy``. Far below it, a fit gains nothing."""
    return max(math.sqrt(max(accuracy**2 - sample_error**2, 0)), 0.8 * max(accuracy, sample_error))


def mean_field(plan: Plan, samples: SampleSource) -> SolutionFit:
    """Return the first step's fit: one solve, with all parameters at their mean."""
    coefficients = samples(plan.discrete.problem.centre)
    cores = [np.ones((1, 1, 1))] * len(plan.space.laws)
    return SolutionFit(
        method="mean",
        surrogate=_surrogate(plan, samples.basis.functions @ coefficients.T, cores),
        terms=plan.terms,
        num_samples=1,
        snapshots=samples.snapshots,
        own_error=None,
        sample_error=0.0,
        anchors=samples.snapshots.y[:1],
        design=plan.design,
    )


def solution_fit(
    plan: Plan,
    samples: SampleSource,
    cores: list[np.ndarray],
    *,
    terms: Terms,
    num_samples: int,
    error: float,
) -> SolutionFit:
    """Return the fit whose ``cores`` give the solution's coordinates in the samples' basis."""
    head, *cores = orthogonalise_cores([np.eye(len(cores[0]))[None], *cores], 0)
    basis, is_projected = samples.basis, isinstance(samples, ProjectedSamples)
    return SolutionFit(
        surrogate=_surrogate(plan, basis.functions @ head[0][: len(basis)], cores),
        terms=terms,
        num_samples=num_samples,
        snapshots=samples.snapshots,
        own_error=error,
        sample_error=samples.error,
        anchors=samples.snapshots.y[: max(len(basis) * is_projected, 1)],
        design=plan.design,
        reduction=samples.reduction() if isinstance(samples, ProjectedSamples) else None,
    )


def _surrogate(
    plan: Plan, functions: Float[np.ndarray, "free r"], cores: list[np.ndarray]
) -> Surrogate:
    spatial = np.zeros((1, plan.space.elements.size, functions.shape[1]))
    spatial[0, plan.space.free] = functions
    return Surrogate([spatial, *cores], plan.space)
