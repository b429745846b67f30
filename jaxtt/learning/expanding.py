"""The train of a cheap function with many outputs, by regression on terms that are learned."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ..polynomials import Basis
from ..trains import round_cores
from .designs import Design
from .growth import Growth, fit_terms, more_terms
from .terms import constant_term
from .trains import principal_outputs, to_cores

_MAX_DEGREE, _MAX_TERMS = 31, 2000


def expanded(
    function: Callable[[Float[np.ndarray, "n modes"]], Float[np.ndarray, "n k"]],
    bases: Sequence[Basis],
    tol: float,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], float]:
    """Return the cores, the first for the outputs, and the fit's error in their relative norm."""
    known: list[np.ndarray] = []

    def model(y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n k"]:
        if len(fresh := y[sum(map(len, known)) :]):
            known.append(function(fresh))
        return np.vstack(known)

    growth = Growth(max_degrees=np.full(len(bases), _MAX_DEGREE), least_samples=100)
    terms, design = constant_term(len(bases)), Design.empty(bases)
    while True:
        design, expansion = fit_terms(model, terms, design, growth, rng)
        norm = float(np.linalg.norm(expansion.coefficients)) or 1.0
        error = expansion.error / norm
        new = more_terms(expansion, tol * norm, growth) if error > tol else terms[:0]
        if not len(new) or len(terms) + len(new) > _MAX_TERMS:
            break
        terms = np.vstack([terms, new])
    coefficients, directions = principal_outputs(expansion.coefficients, tol / 4)
    cores = to_cores(terms, coefficients, (terms.max(axis=0) + 1).tolist(), tol / 2)
    return round_cores([directions[None], *cores], tol / 2, None), error
