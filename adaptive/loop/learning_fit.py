"""The default fit: samples, terms that are learned from them, and their train."""

import itertools
import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxtt import _als, learning
from jaxtt._rounding import orthogonalise_cores
from jaxtt.learning import Design, Expansion, Growth, ValidationPoints

from .._settings import ROUNDING, Settings
from .._surrogate import Surrogate
from ..sampling import ExactSamples, ProjectedSamples, SpatialBasis
from . import limits
from .plan import LearningPlan
from .rules import Fit, Work
from .sweeps import sweep_cost, swept

_PROJECTION_SHARE = 0.35  # of the goal; the errors add in squares, and solves are dear
_BASIS_SHARE = 0.02  # of the goal, is what a spatial basis may miss of a solution
_SAMPLED_ROUNDING = 0.2  # of the fit's error; finer, the ranks would hold mostly noise
_MAX_ROUNDS = 5  # of growth in one step
DEAR = 4000  # samples; from here on a round costs more than the estimate that may end the run
_PROGRESS = 0.95  # a round that leaves more of the error ends the step, unless it is small
_SMALL = 100  # terms
_THREADED = 600  # from this many terms on, factorisations gain from threads


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedFit(Fit):
    """Errors are relative root mean squares in the typical coefficient's energy norm."""

    design: Design
    expansion: Expansion | None
    """None for the mean field."""
    norm: float
    sample_error: float
    anchors: Float[np.ndarray, "_ count"]
    """The parameters whose solutions on the next mesh should span its first basis."""

    @property
    def error(self) -> float:
        """Of the fit and its samples together."""
        own = self.expansion.error / self.norm if self.expansion else 0.0
        return math.hypot(own, self.sample_error)


def is_projected(plan: LearningPlan, settings: Settings, is_foreign: bool) -> bool:
    if settings.projection != "auto":
        return bool(settings.projection)
    return is_foreign or plan.projection_pays


def fit_goal(goal: float, sample_error: float) -> float:
    """What the samples' error leaves of ``goal``. Below that error, more terms gain nothing."""
    return max(math.sqrt(max(goal**2 - sample_error**2, 0)), 0.8 * max(goal, sample_error))


def mean_field(work: Work, plan: LearningPlan) -> LearnedFit:
    """The first step: one solve, with all parameters at their mean."""
    basis = SpatialBasis(work.level, work.level.residuals.metric, 0.0)
    model = ExactSamples(basis, plan.snapshots, work.solve)
    coefficients = model(work.level.problem.field._centre)
    cores = [np.ones((1, 1, 1))] * len(plan.space.laws)
    return LearnedFit(
        surrogate=_surrogate(plan, basis.functions @ coefficients.T, cores),
        terms=plan.terms,
        num_samples=1,
        snapshots=model.snapshots,
        design=plan.design,
        expansion=None,
        norm=1.0,
        sample_error=0.0,
        anchors=model.snapshots.y[:1],
    )


def learned(work: Work, plan: LearningPlan, growth: Growth, settings: Settings) -> LearnedFit:
    assert plan.goal is not None
    with work.phase("sample"):
        model = _model(work, plan, plan.goal, settings)
    design, expansion, norm = _grown(work, plan, model, growth, settings)
    with work.phase("fit", threaded=len(expansion.terms) > _THREADED):
        if plan.space.estimator == "exact" or settings.rounding:
            tol = (settings.rounding or ROUNDING) * plan.relative_error * norm
        else:
            tol = _SAMPLED_ROUNDING * max(expansion.error, 0.1 * plan.goal * norm)
        terms, coefficients = expansion.shrunk()
        tol = min(tol / (np.linalg.norm(coefficients) or 1.0), 0.99)
        coefficients, directions = learning.principal_outputs(coefficients, tol / 2)
        cores = learning.to_cores(terms, coefficients, terms.max(axis=0) + 1, tol)
        if settings.sweeps and work.limits.allow(
            *sweep_cost(cores, len(design.y), settings.sweeps)
        ):
            values = _padded(model(design.y)) @ directions
            data = _als.Data(design.bases, design.y, values, design.weights)
            cores = swept(cores, data, tol, settings, work.rng)
        head, *cores = orthogonalise_cores([np.eye(len(cores[0]))[None], *cores], 0)
        functions = model.basis.functions @ (directions @ head[0])[: len(model.basis)]
    return LearnedFit(
        surrogate=_surrogate(plan, functions, cores),
        terms=expansion.terms,
        num_samples=len(design.y),
        snapshots=model.snapshots,
        design=design,
        expansion=expansion,
        norm=norm,
        sample_error=model.error,
        anchors=model.snapshots.y[: max(len(model.basis) * isinstance(model, ProjectedSamples), 1)],
    )


def _model(
    work: Work, plan: LearningPlan, goal: float, settings: Settings
) -> ExactSamples | ProjectedSamples:
    level, nodes = work.level, work.level.elements.size
    basis = SpatialBasis(level, level.residuals.metric, _BASIS_SHARE * goal)
    if not is_projected(plan, settings, work.sampler.solver is not None):
        return ExactSamples(basis, plan.snapshots, work.solve)
    model, start = (
        ProjectedSamples(level, level.residuals, basis, plan.snapshots, work.solve),
        work.seconds["solve"],
    )
    began, batches = time.perf_counter(), itertools.count(1)

    def allows(solves: int) -> bool:
        checking = (time.perf_counter() - began - work.seconds["solve"] + start) / next(batches)
        rest = work.limits.seconds_of_step(work.history, nodes, plan.num_samples, 0)
        seconds = solves * _seconds_per_solve(work) + 2 * checking + rest
        return work.limits.allow(seconds, limits.solution_bytes(nodes, solves + len(basis)))

    draw = partial(
        ValidationPoints.drawn, plan.space.laws, plan.space.bases, plan.terms, rng=work.rng
    )
    model.enrich(_PROJECTION_SHARE * goal, draw, work.rng, allows)
    return model


def _seconds_per_solve(work: Work) -> float:
    if work.solves:
        return work.seconds["solve"] / work.solves
    return limits.seconds_per_solve(work.history, work.level.elements.size)


def _grown(
    work: Work,
    plan: LearningPlan,
    model: ExactSamples | ProjectedSamples,
    growth: Growth,
    settings: Settings,
) -> tuple[Design, Expansion, float]:
    """A few rounds of growth. Also the solution's norm, to which the goal is relative."""
    assert plan.goal is not None
    nodes, goal = work.level.elements.size, fit_goal(plan.goal, model.error)
    terms, design, errors = plan.terms, plan.design, [math.inf]

    def values(y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        with work.phase("sample"):
            return _padded(model(y))

    while True:
        start, solving = time.perf_counter(), work.seconds["solve"]
        with work.phase("fit", threaded=len(terms) > _THREADED):
            design, expansion = learning.fit_terms(values, terms, design, growth, work.rng)
            seconds = time.perf_counter() - start - work.seconds["solve"] + solving
            work.limits.note_round(len(design.y), seconds)
            norm = math.sqrt((expansion.coefficients**2).sum() + model.basis.lift_square) or 1.0
            errors.append(expansion.error / norm)
            is_slow = errors[-1] > _PROGRESS * errors[-2] and len(terms) > _SMALL
            is_full = len(errors) > _MAX_ROUNDS or len(design.y) > min(DEAR, settings.max_samples)
            if errors[-1] <= goal or is_slow or is_full or work.limits.reason:
                return design, expansion, norm
            more = np.vstack([terms, learning.more_terms(expansion, goal * norm, growth)])
        solves = max(growth.samples_for(len(more)) - len(design.y), 0) * isinstance(
            model, ExactSamples
        )
        seconds = work.limits.seconds_of_fit(work.history, growth.samples_for(len(more)))
        seconds += solves * _seconds_per_solve(work) + limits.seconds_to_finish(work.history, nodes)
        size = learning.fit_bytes(len(more))
        size += limits.solution_bytes(nodes, solves and solves + len(design.y))
        if len(more) == len(terms) or not work.limits.allow(seconds, size):
            return design, expansion, norm
        terms = more


def _padded(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n _"]:
    """A solution that is its lift has no coordinates, but a train needs a rank."""
    return values if values.shape[1] else np.zeros((len(values), 1))


def _surrogate(
    plan: LearningPlan, functions: Float[np.ndarray, "free r"], cores: list[np.ndarray]
) -> Surrogate:
    spatial = np.zeros((1, plan.space.elements.size, functions.shape[1]))
    spatial[0, plan.space.free] = functions
    return Surrogate([spatial, *cores], plan.space)
