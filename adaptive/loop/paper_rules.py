"""Algorithms 1 and 2 as they are printed."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

import fem
from jaxtt.backend import apply_left, to_host
from jaxtt.learning import AlsData, least_local_eigenvalue
from jaxtt.polynomials import draw, sandwich

from ..discrete import DiscreteProblem
from ..sampling import Sampler, Snapshots
from ..surrogates import Estimate
from .discretising import first_space, next_space
from .marking import doerfler
from .paper_fit import PaperFit, fit_by_als
from .plan import PaperPlan
from .settings import Settings
from .step_work import StepWork


class PaperRules:
    """A solve for each plain draw, and the largest part of η alone is refined."""

    plan_type = PaperPlan

    def __init__(self, settings: Settings) -> None:
        is_auto = settings.estimator == "auto"
        self.settings = replace(settings, estimator="exact") if is_auto else settings

    def first_plan(self, discrete: DiscreteProblem) -> PaperPlan:
        """It starts linear in the first mode."""
        space = first_space(discrete, self.settings, discrete.problem.field.papers_cores)
        return PaperPlan(
            discrete=discrete,
            space=space,
            snapshots=Snapshots.unsolved(np.zeros((0, len(space.laws))), discrete.elements.size),
            num_samples=self.settings.initial_samples,
            expected=tuple(np.ones(1 + (mode == 0)) for mode in range(len(space.laws))),
        )

    def pending_solves(self, plan: PaperPlan, sampler: Sampler) -> int:
        return plan.snapshots.pending

    def sample(self, work: StepWork, plan: PaperPlan) -> Snapshots:
        snapshots = plan.snapshots
        if not len(snapshots.y):
            with work.phase("sample"):
                y = draw(plan.space.bases, plan.num_samples if plan.active else 1, work.rng)
                snapshots = replace(snapshots, y=y)
        return snapshots.solved(work.solve)

    def fit(self, work: StepWork, plan: PaperPlan, samples: Snapshots) -> PaperFit:
        with work.phase("fit"):
            return fit_by_als(work.discrete, plan, samples, self.settings, work.rng)

    def refine(
        self, work: StepWork, plan: PaperPlan, fit: PaperFit, estimate: Estimate, target: float
    ) -> PaperPlan:
        discrete, snapshots, settings = work.discrete, fit.snapshots, self.settings
        estimate, expected = to_host(estimate), _measured_sizes(plan, fit)
        largest = np.argmax([plan.space.mesh_weight * estimate.det, estimate.sto, estimate.alg])
        if largest == 0 or not plan.sizes:
            squares = np.asarray(estimate.per_triangle) ** 2
            marked = doerfler(squares, settings.mesh_share * squares.sum())
            mesh, _ = discrete.elements.mesh.bisect(marked, all_edges=False)
            discrete = DiscreteProblem(discrete.problem, fem.Space(mesh, discrete.elements.degree))
            snapshots = Snapshots.unsolved(snapshots.y, discrete.elements.size)
        elif largest == 2 and len(fresh := _update_samples(plan, fit, settings, work.rng)):
            snapshots = replace(snapshots, y=np.vstack([snapshots.y, fresh]))
        else:
            candidates, flux = np.asarray(estimate.per_mode), float(estimate.flux)
            share = settings.mode_share * float(estimate.sto)
            for mode in doerfler(candidates[: len(plan.active) + 1], share):
                gain = float(candidates[mode]) / flux if flux else 0.0
                expected[mode] = np.append(expected[mode], min(gain, expected[mode][-1]))
        space, relative_error = next_space(discrete, plan.space, estimate, settings)
        return PaperPlan(
            discrete=discrete,
            space=space,
            snapshots=snapshots,
            num_samples=len(snapshots.y),
            relative_error=relative_error,
            expected=tuple(expected),
        )


def _update_samples(
    plan: PaperPlan, fit: PaperFit, settings: Settings, rng: np.random.Generator
) -> Float[np.ndarray, "_ count"]:
    """Algorithm 1: the points to add until every local Gramian is well conditioned."""
    fresh, data = np.zeros((0, len(plan.sizes))), fit.data
    while (
        len(data.y) <= settings.max_samples
        and least_local_eigenvalue(fit.cores, data, rng, floor=settings.min_eigenvalue)
        < settings.min_eigenvalue
    ):
        more = max(1, int(settings.sample_growth * len(data.y)))
        fresh = np.vstack([fresh, draw(plan.space.bases, more, rng)])
        y = np.vstack([fit.data.y, fresh[:, plan.active]])
        data = AlsData(data.bases, y, np.zeros((len(y), len(fit.cores[0]))), np.ones(len(y)))
    return fresh


def _measured_sizes(plan: PaperPlan, fit: PaperFit) -> list[np.ndarray]:
    """The norm of the fit's terms of each degree in each mode, relative to those of degree 0."""
    sizes = [np.ones(1) for _ in plan.sizes]
    left = np.eye(len(fit.cores[0])) if fit.cores else np.eye(1)
    for mode, core in zip(plan.active, fit.cores, strict=True):
        squares = (apply_left(left, core) * core).sum(axis=(0, 2)).clip(1e-300)
        squares[0] += fit.lift_square
        # An odd or even function has gaps, but its higher terms still need the lower ones.
        sizes[mode] = np.sqrt(np.maximum.accumulate(squares[::-1])[::-1] / squares.max())
        left = np.asarray(sandwich(core.transpose(2, 1, 0), left))
    return sizes
