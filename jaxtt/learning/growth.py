"""The set of terms grows by those that correlate best with the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .designs import Design
from .least_squares import Expansion, LeastSquares
from .terms import Terms, candidates

OVERSAMPLING = 3  # samples for each term; about the least work for a given error
_REDRAW = 0.1  # the share of samples that is added while the Gramian is ill conditioned
_MAX_OVERSAMPLING = 30
_DOUBT = 2.0  # the standard deviation of a candidate's square, over what its parents suggest
_LEAST_GROWTH = 0.15

Model = Callable[[Float[np.ndarray, "n modes"]], Float[np.ndarray, "n k"]]
"""The values at all points so far. Each call has the points of the last one as its first rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Growth:
    """How a set of terms grows.

    Attributes:
        max_degrees: in each variable.
        rate: the most terms that a round adds, as a share of those at hand.
        share: a round adds no more terms than hold this share of all the candidates' promise.
        lookahead: by how many degrees a candidate may exceed its parent.
        min_eigenvalue: samples are added while the Gramian has a smaller one.
        least_samples: of the first fit.
    """

    max_degrees: Int[np.ndarray, " modes"]
    rate: float = 0.6
    share: float = 0.95
    lookahead: int = 2
    min_eigenvalue: float = 0.1
    least_samples: int = 20

    def samples_for(self, terms: int) -> int:
        return max(OVERSAMPLING * terms, self.least_samples)


def more_terms(expansion: Expansion, goal: float, growth: Growth) -> Terms:
    """The best new terms, and no more than should take the error to ``goal``."""
    size, count = len(expansion.terms), len(expansion.residuals)
    new, gains = _ranked(expansion, growth)
    if not len(new):
        return new
    # The residuals hide the share of the error that the present terms have absorbed.
    square = (expansion.residuals**2).sum() * count / max(count - size, 1)
    needed, totals = (1 - (goal / expansion.error) ** 2) * square, np.cumsum(gains)
    enough = 1 + int(np.searchsorted(totals, min(needed, growth.share * totals[-1])))
    most = math.ceil(growth.rate * max(size, count / OVERSAMPLING))
    return new[: min(max(enough, math.ceil(_LEAST_GROWTH * size)), most)]


def _ranked(expansion: Expansion, growth: Growth) -> tuple[Terms, Float[np.ndarray, " _"]]:
    """The candidates and their gains, the best first."""
    sizes = np.linalg.norm(expansion.coefficients, axis=1)
    new, guesses = candidates(expansion.terms, sizes, growth.max_degrees, growth.lookahead)
    if not len(new) or not expansion.error:
        return new[:0], guesses[:0]
    gains = _gains(expansion, new, guesses)
    order = np.argsort(-np.log(gains / (gains.max() or 1) + 1e-300).round(6), kind="stable")
    return new[order], gains[order]


def _gains(
    expansion: Expansion, new: Terms, guesses: Float[np.ndarray, " c"]
) -> Float[np.ndarray, " c"]:
    """The likely squared coefficient of each candidate.

    Its correlation with the residual is noisy, so the guess from its parents counts as far as it is
    the more precise. A correlation that chance cannot explain counts whatever the guess.
    """
    residuals = expansion.principal_residuals
    residuals = residuals / (unit := np.linalg.norm(residuals))
    freedom = 1 / ((residuals**2).sum(axis=0) ** 2).sum()
    products, chance, squares = expansion.points.correlate(new, residuals)
    # The residual is orthogonal to the present terms, which hold this share of any new column.
    outside = np.maximum(squares, 1e-300) * max(1 - len(expansion.terms) / len(residuals), 0.1)
    excess, chance = (products - chance) / outside, chance / outside
    prior = guesses**2 / (guesses**2).sum()
    variance = (2 * chance**2 + 4 * chance * prior) / freedom
    trust = 1 / (1 + variance / ((_DOUBT * prior) ** 2 + 1e-300))
    level = math.log(len(new) + 1) / freedom  # of the largest of so many chi-squared values
    surprise = excess - 2 * chance * (math.sqrt(level) + level)
    return unit**2 * np.maximum(prior + trust * (excess - prior), surprise).clip(0)


def fit_terms(
    model: Model, terms: Terms, design: Design, growth: Growth, rng: np.random.Generator
) -> tuple[Design, Expansion]:
    """Add points that suit ``terms`` until the Gramian is well conditioned, and fit at all."""
    count = growth.samples_for(len(terms))
    while True:
        design = design.extended(terms, count, rng)
        system = LeastSquares(design.bases, terms, design.y, design.weights)
        is_hopeless = len(design.y) > _MAX_OVERSAMPLING * len(terms)
        if system.smallest_eigenvalue >= growth.min_eigenvalue or is_hopeless:
            return design, system.fit(model(design.y))
        del system  # Its matrix is the largest thing at hand.
        count = math.ceil((1 + _REDRAW) * len(design.y))
