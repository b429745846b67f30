"""A surrogate's true error, from solves alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

import adaptive
import fem
import jaxtt
from adaptive.discrete import DiscreteProblem
from adaptive.goals import Functionals, Quantity, by_name
from jaxtt.backend import in_blocks
from jaxtt.polynomials import stratified_draw

_BATCH_ENTRIES = 4e6  # quadrature points times samples
_REFINED_AGAIN = 0.05  # of the cells in 3D


def relative_energy_error(
    problem: adaptive.Problem, u: Any, *, fine: int = 24, coarse: int = 2000, seed: int = 1234
) -> float:
    """The root mean square of the energy norm of exact − u, over that of the exact solution.

    That is taken on the twice refined mesh, at ``fine`` draws from the parameters' law. In 3D, only
    the cells with the largest errors are refined the second time. The error against solves on u's
    own mesh is a part of the whole, and has the heavy tails. So it is averaged over ``coarse``
    further draws, as a control variate.
    """
    rng, laws, elements = np.random.default_rng(seed), u.space.laws, u.space.elements
    few, many = (stratified_draw(laws, count if laws else 1, rng) for count in (fine, coarse))
    once, first = elements.refined_uniformly()
    twice, second = _refined_again(problem, elements, once, first)
    own = DiscreteProblem(problem, elements)
    whole, energy = _squares(
        DiscreteProblem(problem, twice), few, lambda y: second @ (first @ u(y).T)
    )
    part, _ = _squares(own, few, lambda y: u(y).T)
    tails, mean_energy = _squares(own, many, lambda y: u(y).T)
    return float(np.sqrt((whole - part) / energy + tails / mean_energy))


def _refined_again(
    problem: adaptive.Problem, coarse: fem.Space, once: fem.Space, transfer: sp.csr_array
) -> tuple[fem.Space, sp.csr_array]:
    if once.mesh.dimension == 2:
        return once.refined_uniformly()
    old, new = (DiscreteProblem(problem, each).solve(problem.centre).T for each in (coarse, once))
    squares = (once.weights * (once.gradients(new - transfer @ old) ** 2).sum(axis=(1, 3))).sum(1)
    marked = np.argsort(-squares)[: int(_REFINED_AGAIN * len(squares))]
    mesh, parents = once.mesh.bisect(marked, all_edges=True)
    twice = fem.Space(mesh, once.degree)
    return twice, once.transfer(twice, parents)


def _squares(discrete: DiscreteProblem, y: np.ndarray, surrogate: Any) -> np.ndarray:
    """The mean energies of the error and of the solution."""
    elements, equation, totals = discrete.elements, discrete.equation, np.zeros(2)
    size = max(int(_BATCH_ENTRIES / elements.weights.size) // 32 * 32, 32)
    for batch in in_blocks(y, size):
        exact = discrete.solve(batch).T
        errors, exact = exact - np.asarray(surrogate(batch)), exact - discrete.boundary.level
        totals[0] += (errors * equation.lower_images(batch, errors)).sum()
        totals[1] += equation.lower_squares(batch, exact).sum()
        for k, one in enumerate(batch):
            slopes = elements.gradients(np.column_stack([errors[:, k], exact[:, k]]))
            density = elements.weights[:, :, None] * discrete.coefficient(one[None])
            totals += (density * (slopes * equation.fluxes(slopes)).sum(axis=1)).sum(axis=(0, 1))
    return totals / len(y)


def goal_errors(
    problem: adaptive.Problem,
    quantities: Mapping[str, Quantity],
    result: adaptive.Result,
    *,
    fine: int = 48,
    coarse: int = 2000,
    seed: int = 1234,
) -> np.ndarray:
    """Each goal's absolute root mean square error, measured in the same way."""
    rng, elements = np.random.default_rng(seed), result.surrogate.space.elements
    few, (many, weights) = stratified_draw(problem.laws, fine, rng), _far(problem.laws, coarse, rng)
    twice = _refined_again(problem, elements, *elements.refined_uniformly())[0]
    functions = [goal.function for goal in by_name(result.goal).values()]

    def squares(space: fem.Space, y: np.ndarray) -> np.ndarray:
        exact = goal_values(Functionals(DiscreteProblem(problem, space), quantities), y)
        return (exact - np.column_stack([f(y) for f in functions])) ** 2

    of_mesh = (squares(twice, few) - squares(elements, few)).mean(axis=0)
    return np.sqrt(of_mesh.clip(0) + weights @ squares(elements, many))


def _far(laws: Any, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points and importance weights. Half have wider normal scores, as a polynomial's error may
    lie mostly in corners and tails that plain draws do not reach.
    """
    width, normal = 1 + 1 / np.sqrt(len(laws)), [jaxtt.Hermite()] * len(laws)
    scores = np.vstack([scale * stratified_draw(normal, count // 2, rng) for scale in (1, width)])
    logs = (scores**2 * (1 - width**-2) / 2 - np.log(width)).sum(axis=1)
    y = np.column_stack([law.from_scores(each) for law, each in zip(laws, scores.T, strict=True)])
    return y, 2 / (1 + np.exp(logs)) / len(y)


def goal_values(functionals: Functionals, y: np.ndarray) -> np.ndarray:
    """From a solve at each row of ``y``."""
    discrete = functionals.discrete
    size = int(np.clip(_BATCH_ENTRIES / discrete.elements.weights.size // 32 * 32, 32, 256))
    return np.vstack(
        [
            functionals.of_solutions(batch, discrete.solve(batch).T - discrete.boundary.level)
            for batch in in_blocks(y, size)
        ]
    )
