"""Marking and refinement: from an estimate to the next plan."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

import fem
from jaxtt import _als
from jaxtt._arrays import to_host
from jaxtt._bases import draw
from jaxtt._linalg import apply_left
from jaxtt._moments import sandwich

from ._estimator import Estimate
from ._fitting import Fit
from ._plan import Plan, Samples
from ._sampling import more_samples
from ._settings import Settings
from ._setup import Setup

_WITHIN = 2.0  # every part of η within this factor of the largest is refined
_MESH_BUDGET, _MESH_AIM = 0.6, 0.5  # of the tolerance: where the mesh's part may stay, and is aimed
_SAMPLE_LEAP = 2.5
_GENTLE_AIM, _GENTLE_MESH, _LEAST_SHARE = 0.85, 0.75, 0.25
_DEGREE_STEP = 4  # a mode grows by one more degree for each so many that it has


@dataclass(frozen=True, eq=False)
class Marks:
    """What to refine."""

    triangles: Int[np.ndarray, " _"]
    modes: Int[np.ndarray, " _"]
    """Each gains a degree as often as it is listed."""
    num_samples: int
    fresh: Float[np.ndarray, "_ count"] | None = None
    """Points that the paper's Algorithm 1 has drawn already."""


NONE = np.zeros(0, dtype=int)


def doerfler(indicators: Float[np.ndarray, " n"], goal: float) -> Int[np.ndarray, " _"]:
    """A smallest set whose indicators sum to ``goal``, or all if they fall short.

    Indicators that differ by rounding only, as in a symmetric problem, go by their number.
    """
    relative = indicators / max(indicators.max(initial=0.0), np.finfo(float).tiny)
    order = np.argsort(-relative.round(7), kind="stable")
    return np.sort(order[: np.searchsorted(np.cumsum(indicators[order]), goal * (1 - 1e-9)) + 1])


def default_marks(
    plan: Plan, fit: Fit, estimate: Estimate, target: float, settings: Settings, *, gentle: bool
) -> Marks:
    """Refine all parts of η that are near the largest, and look at every mode.

    A new mesh makes every sample dearer and voids those at hand. So it gets the larger share of the
    ``target``, and is not refined beyond that share. A ``gentle`` step aims just below the target.
    """
    estimate, count = to_host(estimate), len(fit.data.y)
    parts = np.array([plan.space.mesh_weight * estimate.det, estimate.sto, estimate.alg])
    parts[0] *= parts[0] > _MESH_BUDGET * target
    mesh, modes, samples = parts * _WITHIN >= parts.max()
    # A fit by samples is not the Galerkin solution, so η_alg also holds a share of η_sto.
    modes |= samples and parts[1] * 2 * _WITHIN >= parts[2]
    triangles, raised = NONE, NONE
    excess = 1.0
    if gentle:
        excess = max(1 - (_GENTLE_AIM * target / float(estimate.total or 1)) ** 2, _LEAST_SHARE)
    if mesh:
        squares = np.asarray(estimate.per_triangle) ** 2
        needed = (1 - (_MESH_AIM * target / parts[0]) ** 2) / (1 - 2.0**-plan.space.elements.degree)
        share = min(settings.mesh_share, needed, _GENTLE_MESH * excess if gentle else 1)
        triangles = doerfler(squares, share * squares.sum())
    if modes:
        squares = np.asarray(estimate.per_mode) ** 2
        raised = doerfler(squares, min(settings.mode_share, excess) * squares.sum())
        # High degrees gain little one at a time.
        extra = np.array(plan.sizes, dtype=int)[raised] // _DEGREE_STEP
        raised = np.repeat(raised, 1 + extra * (excess > settings.mode_share or not gentle))
    more = more_samples(count, settings) if samples and plan.active else 0
    if gentle:
        more = math.ceil(more * excess)
    elif target and not mesh and parts[2] > target:  # They are all needed, and will all be kept.
        more = int(more * min(parts[2] / target, _SAMPLE_LEAP))
    return Marks(triangles, raised, count + more)


def paper_marks(
    plan: Plan, fit: Fit, estimate: Estimate, settings: Settings, rng: np.random.Generator
) -> Marks:
    """Algorithm 2: refine the largest part alone."""
    estimate, count = to_host(estimate), len(fit.data.y)
    largest = np.argmax([plan.space.mesh_weight * estimate.det, estimate.sto, estimate.alg])
    if largest == 0 or not plan.sizes:
        squares = np.asarray(estimate.per_triangle) ** 2
        return Marks(doerfler(squares, settings.mesh_share * squares.sum()), NONE, count)
    if largest == 2 and len(fresh := _update_samples(plan, fit, settings, rng)):
        return Marks(NONE, NONE, count + len(fresh), fresh)
    candidates = np.asarray(estimate.per_mode)[: len(plan.active) + 1]
    return Marks(NONE, doerfler(candidates, settings.mode_share * float(estimate.sto)), count)


def _update_samples(
    plan: Plan, fit: Fit, settings: Settings, rng: np.random.Generator
) -> Float[np.ndarray, "_ count"]:
    """Algorithm 1: the points to add until every local Gramian is well conditioned."""
    fresh, data = np.zeros((0, len(plan.sizes))), fit.data
    while (
        len(data.y) <= settings.max_samples
        and _als.smallest_eigenvalue(fit.cores, data, rng, floor=settings.min_eigenvalue)
        < settings.min_eigenvalue
    ):
        fresh = np.vstack([fresh, draw(plan.space.bases, more_samples(len(data.y), settings), rng)])
        y = np.vstack([fit.data.y, fresh[:, plan.active]])
        data = _als.Data(data.bases, y, np.zeros((len(y), len(fit.cores[0]))), np.ones(len(y)))
    return fresh


def refine(
    setup: Setup,
    plan: Plan,
    samples: Samples,
    fit: Fit,
    estimate: Estimate,
    marks: Marks,
    settings: Settings,
) -> tuple[Plan, Setup]:
    """The plan of the next step, and the set-up of its mesh."""
    problem, space, is_paper = setup.problem, plan.space, settings.rules == "paper"
    if marks.fresh is not None:
        samples = replace(samples, y=np.vstack([samples.y, marks.fresh]))
    if len(marks.triangles):
        mesh, _ = space.elements.mesh._bisect(marks.triangles, all_edges=not is_paper)
        setup = Setup(problem, fem.Space(mesh, space.elements.degree))
        space = space.with_elements(setup)
        # All must be solved again, so new points that suit the new index set cost nothing more.
        samples = replace(Samples.none(space), y=samples.y) if is_paper else Samples.none(space)

    estimate = to_host(estimate)
    flux = float(estimate.flux)
    relative_error = min(float(estimate.total) / flux, 1.0) if flux else 1.0
    if settings.field_tol is None and space.field.tol > settings.rounding * relative_error:
        space = space.with_field(problem, settings.rounding * relative_error / 3)
    expected = _measured_sizes(plan, fit)
    for mode in marks.modes:
        gain = float(np.asarray(estimate.per_mode)[mode]) / flux if flux else 0.0
        expected[mode] = np.append(expected[mode], min(gain, expected[mode][-1]))
    return Plan(space, tuple(expected), marks.num_samples, samples, relative_error), setup


def _measured_sizes(plan: Plan, fit: Fit) -> list[np.ndarray]:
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
