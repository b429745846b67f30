"""Random data as sums Σ_j θ_j(y) a_j(x), so that they are projected once and for all.

A datum that is no such sum is approximated by empirical interpolation, after Chaturantabut and
Sorensen, *Nonlinear model reduction via discrete empirical interpolation*, with oversampling.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from fem.solving import positive_values
from jaxtt.solvers import Factors, OpaqueFactors

from ..discrete import DiscreteProblem
from .factors import AffineFactors, ExponentialFactors

_POINTS = 3000  # at which the functions are chosen, and at least one in each cell
_FIRST_DRAWS, _MAX_DRAWS = 96, 768
_DRAWS_PER_FUNCTION = 2.5
_RESOLVED = 3e-8  # a Gram matrix resolves no smaller share
_BATCH = 64

Values = Callable[[Float[np.ndarray, "n count"]], Float[np.ndarray, "points n"]]
Draw = Callable[[int], Float[np.ndarray, "n count"]]


@dataclass(frozen=True, eq=False)
class Separation:
    """The functions a_j and the factors θ_j of one datum."""

    functions: Float[np.ndarray, "points j"]
    factors: Factors
    interpolation: "Interpolation | None" = None
    """How the factors are found, unless the sum is exact."""

    @property
    def count(self) -> int:
        return self.functions.shape[1]

    def at(
        self, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]:
        """Return the factors, and the sum's relative error."""
        if self.interpolation is None:
            return self.factors(y), np.zeros(len(y))
        return self.interpolation.with_misfits(y)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The θ_j by least squares from a datum's values at twice as many points."""

    values: Values
    components: Float[np.ndarray, "points j"]
    inverse: Float[np.ndarray, "j points"]
    is_pointwise: bool
    """Whether errors count relative to each value, and not to their norm."""

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n j"]:
        return (self.inverse @ self.values(y)).T

    def with_misfits(
        self, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]:
        """Also return what the least squares leave, which tells the error."""
        values = self.values(y)
        found = self.inverse @ values
        sizes = values if self.is_pointwise else np.sqrt((values**2).mean(axis=0)).clip(1e-300)
        return found.T, np.sqrt((((self.components @ found - values) / sizes) ** 2).mean(axis=0))


def constant() -> Separation:
    """Return the single factor 1, for all that is not random."""
    return Separation(np.zeros((0, 1)), AffineFactors(0))


def separate_field(
    discrete: DiscreteProblem, tol: float, draw: Draw, rng: np.random.Generator
) -> Separation:
    """Exactly for an affine field, and else to about the relative error ``tol`` at each point."""
    field, (m, q) = discrete.problem.field, discrete.typical.shape
    if (parts := field.linear_parts(discrete.table)) is not None:
        return Separation(parts.reshape(m * q, -1), AffineFactors(len(field.laws)))

    def relative(numbers: Int[np.ndarray, " k"]) -> Values:
        coefficient = field.coefficient(discrete.table.picked(numbers))
        typical = discrete.typical.flat[numbers][:, None]
        return lambda y: positive_values(coefficient, y)[:, 0] / typical

    def whole(y: np.ndarray) -> np.ndarray:
        return discrete.coefficient(y).reshape(m * q, -1)

    points = _probes(np.arange(m * q).reshape(m, q), rng)
    functions, chosen, interpolation = _separated(relative, whole, points, True, tol, draw, rng)
    if (rates := field.exponents(discrete.table.picked(chosen))) is not None:
        return Separation(
            functions, ExponentialFactors(rates[:, 0], interpolation.inverse), interpolation
        )
    return Separation(
        functions, OpaqueFactors(interpolation, range(len(field.laws))), interpolation
    )


def separate_datum(
    at: Callable[[Int[np.ndarray, " k"] | slice], Values],
    random: Int[np.ndarray, "cells q"],
    modes: Sequence[int],
    tol: float,
    draw: Draw,
    rng: np.random.Generator,
) -> Separation:
    """What ``at`` gives for some points, to about ``tol`` in the norm over the ``random`` ones.

    It is zero at the others, and depends on the parameters ``modes``.
    """

    def whole(y: np.ndarray) -> np.ndarray:
        values = at(slice(None))(y)
        kept = np.zeros_like(values)
        kept[random] = values[random]
        return kept

    functions, _, interpolation = _separated(at, whole, _probes(random, rng), False, tol, draw, rng)
    return Separation(functions, OpaqueFactors(interpolation, modes), interpolation)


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
) -> tuple[Float[np.ndarray, "_ j"], Int[np.ndarray, " _"], Interpolation]:
    """Return the principal components of draws, the points that tell them apart, and the θ_j."""
    y, combinations, components = _principal_components(at(points), tol, draw)
    functions = whole(y[:_BATCH]) @ combinations[:_BATCH]
    for start in range(_BATCH, len(y), _BATCH):
        functions += whole(y[start : start + _BATCH]) @ combinations[start : start + _BATCH]

    count = components.shape[1]
    pivots = np.argsort(scipy.linalg.lu(components, p_indices=True)[0])[:count]
    chosen = np.union1d(pivots, rng.permutation(len(points))[: count + _BATCH])
    known, numbers = components[chosen], points[chosen]
    return (
        functions,
        numbers,
        Interpolation(at(numbers), known, np.linalg.pinv(known), is_pointwise),
    )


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
