"""Fresh points at which to average the error of an expansion."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from jaxtyping import Float

from ..polynomials import Basis, Hermite
from .designs import christoffel_points, christoffel_weights
from .terms import Terms

_MIXED = 1024  # the most points of one mixture, whose weights cost the square of their number


@dataclass(frozen=True, eq=False)
class ValidationPoints:
    """The weighted sum over them estimates a mean under the laws.

    The even rows follow the laws, so no weight is above twice the mean. The odd rows follow terms
    just beyond the expansion's. Those are large where its error is: in corners and tails that plain
    draws seldom reach.
    """

    y: Float[np.ndarray, "n modes"]
    weights: Float[np.ndarray, " n"]
    terms: Terms
    """Those of the expansion that the odd rows started from."""

    @classmethod
    def drawn(
        cls,
        laws: Sequence[Basis],
        bases: Sequence[Basis],
        terms: Terms,
        count: int,
        rng: np.random.Generator,
    ) -> "ValidationPoints":
        """An even ``count`` of points for these terms in ``bases``. Without variables, one."""
        if not laws:
            return cls(np.zeros((1, 0)), np.ones(1), terms)
        if count > _MIXED:
            sizes = 2 * np.diff(np.linspace(0, count // 2, 1 - -count // _MIXED).astype(int))
            parts = [cls.drawn(laws, bases, terms, size, rng) for size in sizes]
            y, weights, starts = map(np.concatenate, zip(*map(astuple, parts), strict=True))
            return cls(y, weights / len(parts), starts)
        half, use = count // 2, terms.sum(axis=0) + 1.0
        starts = terms[rng.integers(len(terms), size=half)]
        beyond = (
            starts + np.eye(len(laws), dtype=int)[rng.choice(len(use), half, p=use / use.sum())]
        )
        y = np.empty((count, len(laws)))
        y[::2], y[1::2] = (
            christoffel_points(laws, 0 * beyond, rng),
            christoffel_points(bases, beyond, rng),
        )
        columns = zip(bases, laws, y.T, strict=True)
        tilt = sum(
            basis.log_density(x) - law.log_density(x)
            for basis, law, x in columns
            if isinstance(basis, Hermite) and isinstance(law, Hermite)  # Others are never tilted.
        )
        densities = np.logaddexp(0, tilt - np.log(christoffel_weights(bases, beyond, y)))
        weights = np.exp(densities.min() - densities)
        return cls(y, weights / weights.sum(), starts)
