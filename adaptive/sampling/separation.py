"""Random data as short sums Σ_j θ_j(y) a_j(x), so that they are projected once and for all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from fem.solving import positive_values

from ..discrete import DiscreteProblem

_POINTS = 3000  # at which the functions are chosen, and at least one in each cell
_FIRST_DRAWS, _MAX_DRAWS = 96, 768
_DRAWS_PER_FUNCTION = 2.5
_RESOLVED = 3e-8  # a Gram matrix resolves no smaller share
_BATCH = 64

Factors = Callable[
    [Float[np.ndarray, "n count"]], tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]
]
"""From parameters to the θ_j, and to the sum's relative error at each."""
Values = Callable[[Float[np.ndarray, "n count"]], Float[np.ndarray, "points n"]]
Draw = Callable[[int], Float[np.ndarray, "n count"]]


@dataclass(frozen=True, eq=False)
class Separation:
    functions: Float[np.ndarray, "points j"]
    factors: Factors


def separate_field(
    discrete: DiscreteProblem, tol: float, draw: Draw, rng: np.random.Generator
) -> Separation:
    """Exactly for an affine field, and else to about the relative error ``tol`` at each point."""
    field, (m, q) = discrete.problem.field, discrete.typical.shape
    if (parts := field.linear_parts(discrete.table)) is not None:
        return Separation(
            parts.reshape(m * q, -1),
            lambda y: (np.insert(y[:, : len(field.laws)], 0, 1.0, axis=1), np.zeros(len(y))),
        )

    def relative(numbers: Int[np.ndarray, " k"]) -> Values:
        coefficient = field.coefficient(discrete.table.picked(numbers))
        return lambda y: (
            positive_values(coefficient, y)[:, 0] / discrete.typical.flat[numbers][:, None]
        )

    def whole(y: np.ndarray) -> np.ndarray:
        return discrete.coefficient(y).reshape(m * q, -1)

    points = _probes(np.arange(m * q).reshape(m, q), rng)
    return _separated(relative, whole, points, True, tol, draw, rng)


def separate_datum(
    at: Callable[[Int[np.ndarray, " k"] | slice], Values],
    random: Int[np.ndarray, "cells q"],
    tol: float,
    draw: Draw,
    rng: np.random.Generator,
) -> Separation:
    """What ``at`` gives for some points, to about ``tol`` in the norm over the ``random`` ones.

    It is zero at the others.
    """

    def whole(y: np.ndarray) -> np.ndarray:
        values = at(slice(None))(y)
        kept = np.zeros_like(values)
        kept[random] = values[random]
        return kept

    return _separated(at, whole, _probes(random, rng), False, tol, draw, rng)


def _probes(numbers: Int[np.ndarray, "cells q"], rng: np.random.Generator) -> Int[np.ndarray, " _"]:
    m, q = numbers.shape
    each = numbers[np.arange(m), rng.integers(q, size=m)]
    return np.union1d(each, numbers.ravel()[rng.permutation(m * q)[:_POINTS]])


def _separated(
    at: Callable[[Int[np.ndarray, " k"]], Values],
    whole: Values,
    points: Int[np.ndarray, " probes"],
    is_pointwise: bool,
    tol: float,
    draw: Draw,
    rng: np.random.Generator,
) -> Separation:
    """The a_j are the principal components of draws, and the θ_j follow by least squares from the
    values at twice as many points. What that leaves there tells the error.
    """
    y, combinations, components = _principal_components(at(points), tol, draw)
    functions = whole(y[:_BATCH]) @ combinations[:_BATCH]
    for start in range(_BATCH, len(y), _BATCH):
        functions += whole(y[start : start + _BATCH]) @ combinations[start : start + _BATCH]

    count = components.shape[1]
    pivots = np.argsort(scipy.linalg.lu(components, p_indices=True)[0])[:count]
    chosen = np.union1d(pivots, rng.permutation(len(points))[: count + _BATCH])
    values_at, known = at(points[chosen]), components[chosen]
    inverse = np.linalg.pinv(known)

    def factors(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = values_at(y)
        found = inverse @ values
        sizes = values if is_pointwise else np.sqrt((values**2).mean(axis=0)).clip(1e-300)
        return found.T, np.sqrt((((known @ found - values) / sizes) ** 2).mean(axis=0))

    return Separation(functions, factors)


def _principal_components(
    values_at: Values, tol: float, draw: Draw
) -> tuple[Float[np.ndarray, "n count"], Float[np.ndarray, "n j"], Float[np.ndarray, "points j"]]:
    """Enough drawn parameters, how their values combine to the components, and those."""
    y = draw(_FIRST_DRAWS)
    while True:
        values = values_at(y)
        norms = np.linalg.norm(values, axis=0)
        norms[norms == 0] = 1
        values /= norms
        squares, vectors = np.linalg.eigh(values.T @ values)
        count = max(1, int((np.cumsum(squares) > max(tol, _RESOLVED) ** 2 * len(y)).sum()))
        most = int(len(y) / _DRAWS_PER_FUNCTION)
        if count <= most or len(y) >= _MAX_DRAWS:
            kept = slice(-min(count, most), None)
            combinations = vectors[:, kept] / np.sqrt(squares[kept] + 1e-300)
            return y, combinations / norms[:, None], values @ combinations
        y = np.vstack([y, draw(len(y))])
