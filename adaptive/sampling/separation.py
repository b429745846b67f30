"""The coefficient as a short sum Σ_j θ_j(y) a_j(x), so that it is projected once and for all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from fem.solving import positive_values

from ..discrete import DiscreteProblem

_POINTS = 3000  # at which the functions are chosen, and at least one in each triangle
_FIRST_DRAWS, _MAX_DRAWS = 96, 768
_DRAWS_PER_FUNCTION = 2.5
_RESOLVED = 3e-8  # a Gram matrix resolves no smaller share
_BATCH = 64

Factors = Callable[
    [Float[np.ndarray, "n count"]], tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]
]
"""From parameters to the θ_j, and to the sum's relative error at each."""


@dataclass(frozen=True, eq=False)
class Separation:
    functions: Float[np.ndarray, "m q j"]
    factors: Factors


def separate(
    discrete: DiscreteProblem,
    tol: float,
    draw: Callable[[int], np.ndarray],
    rng: np.random.Generator,
) -> Separation:
    """Exactly for an affine field, and else to about the relative error ``tol``.

    The a_j are then the principal components of drawn fields, and the θ_j follow by least squares
    from the field's values at twice as many points. What that leaves there tells the error.
    """
    field, (m, q) = discrete.problem.field, discrete.typical.shape
    if (parts := field.linear_parts(discrete.table)) is not None:
        return Separation(parts, lambda y: (np.insert(y, 0, 1.0, axis=1), np.zeros(len(y))))

    def relative(numbers: Int[np.ndarray, " k"]) -> Callable[[np.ndarray], np.ndarray]:
        coefficient = field.coefficient(discrete.table.picked(numbers))
        return lambda y: (
            positive_values(coefficient, y)[:, 0] / discrete.typical.flat[numbers][:, None]
        )

    points = np.union1d(
        q * np.arange(m) + rng.integers(q, size=m), rng.permutation(m * q)[:_POINTS]
    )
    y, combinations, components = _principal_components(relative(points), tol, draw)
    functions = np.zeros((m * q, combinations.shape[1]))
    for at in range(0, len(y), _BATCH):
        batch = slice(at, at + _BATCH)
        functions += discrete.coefficient(y[batch]).reshape(m * q, -1) @ combinations[batch]

    count = components.shape[1]
    pivots = np.argsort(scipy.linalg.lu(components, p_indices=True)[0])[:count]
    chosen = np.union1d(pivots, rng.permutation(len(points))[: count + _BATCH])
    values_at, known = relative(points[chosen]), components[chosen]
    inverse = np.linalg.pinv(known)

    def factors(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = values_at(y)
        found = inverse @ values
        return found.T, np.sqrt(((known @ found / values - 1) ** 2).mean(axis=0))

    return Separation(functions.reshape(m, q, -1), factors)


def _principal_components(
    values_at: Callable[[np.ndarray], np.ndarray], tol: float, draw: Callable[[int], np.ndarray]
) -> tuple[Float[np.ndarray, "n count"], Float[np.ndarray, "n j"], Float[np.ndarray, "points j"]]:
    """Enough drawn parameters, how their fields combine to the components, and those."""
    y = draw(_FIRST_DRAWS)
    while True:
        values = values_at(y)
        norms = np.linalg.norm(values, axis=0)
        values /= norms
        squares, vectors = np.linalg.eigh(values.T @ values)
        count = max(1, int((np.cumsum(squares) > max(tol, _RESOLVED) ** 2 * len(y)).sum()))
        most = int(len(y) / _DRAWS_PER_FUNCTION)
        if count <= most or len(y) >= _MAX_DRAWS:
            kept = slice(-min(count, most), None)
            combinations = vectors[:, kept] / np.sqrt(squares[kept])
            return y, combinations / norms[:, None], values @ combinations
        y = np.vstack([y, draw(len(y))])
