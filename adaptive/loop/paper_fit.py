"""The paper's fit: ALS on plain draws, from least squares on the terms that should be largest."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxtt.backend import apply_left
from jaxtt.learning import (
    OVERSAMPLING,
    AlsData,
    DampedLeastSquares,
    design_matrix,
    largest_indices,
    to_cores,
)
from jaxtt.trains import Truncation, orthogonalise_cores, round_cores

from ..discrete import DiscreteProblem
from ..sampling import Snapshots
from ..surrogates import Surrogate
from . import steering
from .plan import PaperPlan
from .settings import Settings
from .step_work import StepFit
from .sweeps import swept


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperFit(StepFit):
    """With its regression problem in the active modes."""

    cores: list[np.ndarray]
    """The active modes' cores. Their first left rank numbers orthonormal spatial functions."""
    data: AlsData
    lift_square: float
    """The squared norm of the lift, in the norm of those functions."""


def fit_by_als(
    discrete: DiscreteProblem,
    plan: PaperPlan,
    snapshots: Snapshots,
    settings: Settings,
    rng: np.random.Generator,
) -> PaperFit:
    space, active, solutions = plan.space, plan.active, snapshots.solutions
    bases, y = [space.bases[mode] for mode in active], snapshots.y[:, active]
    count, weights = min(len(y) // OVERSAMPLING, steering.START_TERMS), np.ones(len(y))
    indices = largest_indices([plan.expected[mode] for mode in active], count)
    least_squares = DampedLeastSquares(design_matrix(bases, indices, y), weights)

    metric, inner, lift_square = discrete.metric, solutions.compress(space.free, axis=1), 0.0
    if space.lift is not None:
        inner -= space.lift[space.free]
        lift_square = discrete.lift_square(2)
    coefficients = least_squares.solve(inner, settings.min_eigenvalue)
    gram = coefficients @ (metric @ coefficients.T)
    tol = max((settings.rounding or steering.ROUNDING) * plan.relative_error, steering.START_TOL)
    if gram.trace() > 0:  # The tolerance is relative to the whole flux, and the train to its own.
        tol = min(tol * np.sqrt(1 + lift_square / gram.trace()), max(tol, 0.5))
    functions = _principal_functions(coefficients, gram, tol)
    coordinates = metric @ functions
    data = AlsData(bases, y, inner @ coordinates, weights)

    spatial = np.zeros((1, space.elements.size, functions.shape[1]))
    spatial[0, space.free] = functions
    if not active:
        cores, head = [], (coefficients @ coordinates).T
    else:
        terms = least_squares.shrunk(coefficients @ coordinates, data.values)
        start = to_cores(indices, terms, [plan.sizes[mode] for mode in active], tol)
        cores = swept(start, data, tol, settings, rng)
        # Singular vectors at every bond let the estimator tell which functions matter.
        first, *cores = orthogonalise_cores(
            round_cores([np.eye(len(cores[0]))[None], *cores], tol / 4, None), 0
        )
        head = first[0]
    whole = [spatial @ head, *_with_inactive_modes(cores, plan.sizes)]
    regressed = [apply_left(head, cores[0]), *cores[1:]] if cores else []
    all_terms = np.zeros((len(indices), len(plan.sizes)), dtype=int)
    all_terms[:, active] = indices
    return PaperFit(
        surrogate=Surrogate(whole, space),
        terms=all_terms,
        num_samples=len(y),
        snapshots=snapshots,
        cores=regressed,
        data=data,
        lift_square=lift_square,
    )


def _principal_functions(
    coefficients: Float[np.ndarray, "m free"], gram: Float[np.ndarray, "m m"], tol: float
) -> Float[np.ndarray, "free k"]:
    """Orthonormal functions that span the coefficients up to ``tol``, given their Gram matrix."""
    squares, vectors = np.linalg.eigh(gram)
    if squares[-1] <= 0:
        return np.zeros((coefficients.shape[1], 1))
    values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    rank = Truncation(tol, None, 1, values.dtype).rank(values)
    return coefficients.T @ (vectors[:, :rank] / values[:rank])


def _with_inactive_modes(cores: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
    pending, whole = list(cores), []
    for size in sizes:
        whole.append(
            pending.pop(0) if size > 1 else np.eye(len(pending[0]) if pending else 1)[:, None]
        )
    return whole
