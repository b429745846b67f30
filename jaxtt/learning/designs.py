"""Sample points that suit a set of terms, and their weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..polynomials import Basis
from .least_squares import Points
from .terms import Terms, keys


@dataclass(frozen=True, eq=False)
class Design:
    """Points, each drawn from the density P_ν² of its origin ν."""

    bases: tuple[Basis, ...]
    y: Float[np.ndarray, "n modes"]
    origins: Int[np.ndarray, "n modes"]

    @classmethod
    def drawn(cls, bases: Sequence[Basis], origins: Terms, rng: np.random.Generator) -> "Design":
        return cls(tuple(bases), christoffel_points(bases, origins, rng), origins)

    @classmethod
    def empty(cls, bases: Sequence[Basis]) -> "Design":
        y = np.zeros((0, len(bases)))
        return cls(tuple(bases), y, y.astype(int))

    def extended(self, terms: Terms, count: int, rng: np.random.Generator) -> "Design":
        """With further points, up to ``count`` in all, from the terms that have had the fewest."""
        if count <= len(self.y):
            return self
        fresh = Design.drawn(
            self.bases, _next_origins(terms, self.origins, count - len(self.y), rng), rng
        )
        return Design(
            self.bases, np.vstack([self.y, fresh.y]), np.vstack([self.origins, fresh.origins])
        )

    @cached_property
    def weights(self) -> Float[np.ndarray, " n"]:
        return christoffel_weights(self.bases, self.origins, self.y)


def design_matrix(
    bases: Sequence[Basis], indices: Int[np.ndarray, "m modes"], y: Float[np.ndarray, "n modes"]
) -> Float[np.ndarray, "n m"]:
    """The product polynomials of ``indices`` at ``y``."""
    matrix = np.ones((len(indices), len(y)), dtype=y.dtype)
    for basis, degrees, column in zip(bases, indices.T, y.T, strict=True):
        used = np.flatnonzero(degrees)
        matrix[used] *= np.asarray(basis.values(column, degrees.max() + 1)).T[degrees[used]]
    return matrix.T


def _next_origins(terms: Terms, origins: Terms, count: int, rng: np.random.Generator) -> Terms:
    _, numbers = np.unique(keys(np.vstack([terms, origins])), return_inverse=True)
    had = np.bincount(numbers)[numbers[: len(terms)]] - 1
    turns = had + np.arange(count // len(terms) + 1 + had.max())[:, None]
    order = np.argsort((turns + rng.random(turns.shape)).ravel())
    return terms[order[:count] % len(terms)]


def christoffel_points(
    bases: Sequence[Basis], origins: Int[np.ndarray, "n modes"], rng: np.random.Generator
) -> Float[np.ndarray, "n modes"]:
    """One draw from the density P_ν² for each origin ν, after Cohen and Migliorati.

    Each coordinate is stratified, which lowers the Gramian's variance.
    """
    points = np.empty(origins.shape)
    for basis, degrees, column in zip(bases, origins.T, points.T, strict=True):
        for degree in np.unique(degrees):
            rows = np.flatnonzero(degrees == degree)
            levels = (rng.permutation(len(rows)) + rng.random(len(rows))) / len(rows)
            column[rows] = basis.quantiles(int(degree), levels)
    return points


def christoffel_weights(
    bases: Sequence[Basis], origins: Terms, y: Float[np.ndarray, "n modes"]
) -> Float[np.ndarray, " n"]:
    """The inverse of the mixture density that the points came from, whichever sets they served."""
    _, first, counts = np.unique(keys(origins), return_index=True, return_counts=True)
    return len(origins) / Points(bases, y, np.ones(len(y))).densities(origins[first], 1.0 * counts)
