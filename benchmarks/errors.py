"""A surrogate's true error, from solves alone."""

from typing import Any

import numpy as np

import adaptive
from adaptive.discrete import DiscreteProblem
from adaptive.surrogates import stratified_draw
from jaxtt.backend import in_blocks

_BATCH_ENTRIES = 4e6  # quadrature points times samples


def relative_energy_error(
    problem: adaptive.Problem, u: Any, *, fine: int = 24, coarse: int = 2000, seed: int = 1234
) -> float:
    """The root mean square of ‖a^½ ∇(exact − u)‖ over that of ‖a^½ ∇exact‖.

    The exact solution is taken on the twice refined mesh, at ``fine`` draws from the parameters'
    law. The error against solves on u's own mesh is a part of that, and has the heavy tails. So it
    is averaged over ``coarse`` further draws, as a control variate.
    """
    rng, laws, elements = np.random.default_rng(seed), u.space.laws, u.space.elements
    few, many = (stratified_draw(laws, count if laws else 1, rng) for count in (fine, coarse))
    once, first = elements.refined_uniformly()
    twice, second = once.refined_uniformly()
    own = DiscreteProblem(problem, elements)
    whole, energy = _squares(
        DiscreteProblem(problem, twice), few, lambda y: second @ (first @ u(y).T)
    )
    part, _ = _squares(own, few, lambda y: u(y).T)
    tails, mean_energy = _squares(own, many, lambda y: u(y).T)
    return float(np.sqrt((whole - part) / energy + tails / mean_energy))


def _squares(discrete: DiscreteProblem, y: np.ndarray, surrogate: Any) -> np.ndarray:
    """The mean energies of the error and of the solution."""
    elements, totals = discrete.elements, np.zeros(2)
    size = max(int(_BATCH_ENTRIES / elements.weights.size) // 32 * 32, 32)
    for batch in in_blocks(y, size):
        exact = discrete.solve(batch).T
        errors = exact - np.asarray(surrogate(batch))
        for k, one in enumerate(batch):
            slopes = elements.gradients(np.column_stack([errors[:, k], exact[:, k]]))
            density = elements.weights[:, :, None] * discrete.coefficient(one[None])
            totals += (density * (slopes**2).sum(axis=1)).sum(axis=(0, 1))
    return totals / len(y)
