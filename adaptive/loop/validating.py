"""Validation points that reach the tails of a problem's laws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fem.solving import positive_values
from fem.spaces import checked_film
from jaxtt.learning import Tails, Terms, ValidationPoints, reach
from jaxtt.polynomials import Basis

from ..discrete import DiscreteProblem
from ..problems import Problem


def tails_of(problem: Problem, rtol: float, degrees: Sequence[int]) -> Tails | None:
    """Return the density that probes a problem's tails, far enough for this relative tolerance.

    A user's function of y may do anything there, so its parameters get most of the probes.
    """
    is_opaque = problem.is_opaque
    if not len(is_opaque):
        return None
    shares = np.where(is_opaque, 1.0, 1 / max((~is_opaque).sum(), 1))
    if is_opaque.any():
        return Tails(shares / shares.sum(), reach(rtol), 4)
    # The error of a Hermite expansion lives out to the last zero of its next polynomials, and falls
    # only beyond that. Within, its bands would look like those of a moment that does not exist.
    pairs = zip(problem.laws, degrees, strict=True)
    degree = max((k for law, k in pairs if np.isinf(law.support).any()), default=0)
    beyond_zeros, farthest = 2 * (degree + 3) ** 0.5 + 1, reach(1e-16)
    return Tails(shares / shares.sum(), min(max(reach(rtol), beyond_zeros), farthest), 8)


def validation_points(
    discrete: DiscreteProblem,
    tails: Tails | None,
    bases: Sequence[Basis],
    terms: Terms,
    rng: np.random.Generator,
    count: int,
) -> ValidationPoints:
    """Draw fresh points. A probe of the tails at which the problem has no meaning gets no weight.

    A normal conductivity, say, is negative far out, and nobody means that to count.
    """
    problem = discrete.problem
    points = ValidationPoints.drawn(problem.laws, bases, terms, count, rng, tails)
    if tails is None or not problem.is_opaque.any():
        return points
    y, weights = points.y.copy(), points.weights.copy()
    for row in np.flatnonzero(weights < 0.01 * weights.mean()):
        if not _is_admissible(discrete, y[[row]]):
            y[row], weights[row] = problem.centre[0], 0.0
    return replace(points, y=y, weights=weights / weights.sum())


def _is_admissible(discrete: DiscreteProblem, y: Float[np.ndarray, "1 count"]) -> bool:
    boundary = discrete.boundary
    try:
        with np.errstate(all="ignore"):
            positive_values(discrete.coefficient, y)
            checked_film(boundary.film, y)
            for datum in (boundary.inflow, boundary.given, discrete.equation.random_source):
                datum(y)
    except (ValueError, ArithmeticError):
        return False
    return True
