"""Where to solve, and how to weigh each solution."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxtt import _sparse
from jaxtt._bases import draw

from ._plan import Plan
from ._settings import Settings

OVERSAMPLING = 3
_MAX_PLAIN_INDICES = 1000


@dataclass(frozen=True, eq=False)
class Design:
    """Sample points, and least squares with them on a sparse set in the active modes."""

    y: Float[np.ndarray, "n count"]
    origins: Int[np.ndarray, "n count"]
    weights: Float[np.ndarray, " n"]
    indices: Int[np.ndarray, "m active"]
    least_squares: _sparse.LeastSquares


def more_samples(count: int, settings: Settings) -> int:
    return max(1, int(settings.sample_growth * count))


def christoffel_design(plan: Plan, settings: Settings, rng: np.random.Generator) -> Design:
    """Add weighted draws to the plan's samples until the Gramian is well conditioned.

    Inactive parameters stay at their mean: drawn, they would be noise that the ranks then fit.
    """
    active, y, origins = plan.active, plan.samples.y, plan.samples.origins
    bases = [plan.space.bases[mode] for mode in active]
    indices = _sparse.largest_indices(
        [plan.expected[mode] for mode in active], plan.num_samples // OVERSAMPLING
    )
    wanted = max(plan.num_samples, OVERSAMPLING * len(indices)) if active else 1
    while True:
        old, count = len(y), max(wanted - len(y), 0)
        y = np.vstack([y, np.tile([law._centre for law in plan.space.laws], (count, 1))])
        origins = np.vstack([origins, np.zeros((count, y.shape[1]), dtype=int)])
        origins[old:, active] = _sparse.next_origins(indices, origins[:old, active], count, rng)
        y[old:, active] = _sparse.christoffel_points(bases, origins[old:, active], rng)
        matrix = _sparse.design_matrix(bases, indices, y[:, active])
        weights = _sparse.christoffel_weights(bases, origins[:, active], y[:, active])
        least_squares = _sparse.LeastSquares(matrix, weights)
        if (
            least_squares.smallest_eigenvalue >= settings.min_eigenvalue
            or len(y) > settings.max_samples
        ):
            return Design(y, origins, weights, indices, least_squares)
        wanted = len(y) + len(y) // 10 + 1


def plain_design(plan: Plan, settings: Settings, rng: np.random.Generator) -> Design:
    """The paper's samples: every parameter is drawn from π_ρ, and all weights are 1."""
    active, y = plan.active, plan.samples.y
    if not len(y):
        y = draw(plan.space.bases, plan.num_samples if active else 1, rng)
    count = min(len(y) // OVERSAMPLING, _MAX_PLAIN_INDICES)
    indices = _sparse.largest_indices([plan.expected[mode] for mode in active], count)
    matrix = _sparse.design_matrix(
        [plan.space.bases[mode] for mode in active], indices, y[:, active]
    )
    weights = np.ones(len(y))
    return Design(
        y, np.zeros(y.shape, dtype=int), weights, indices, _sparse.LeastSquares(matrix, weights)
    )
