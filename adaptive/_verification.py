"""Sampled errors that do not rely on the estimator, as in the paper's section 6.1."""

import operator
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxtt._algebra import contract_rows
from jaxtt._bases import Basis
from jaxtt._sparse import christoffel_points

from ._problem import Problem
from ._solver import BuiltInSolver
from ._space import Space
from ._surrogate import Surrogate

_BATCH = 64


def draw(
    laws: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """Independent draws from the laws of these bases."""
    if operator.index(count) < 1:
        raise ValueError(f"The number of samples must be at least 1, got {count}.")
    return np.array([law._draw(count, rng) for law in laws]).reshape(len(laws), count).T


def stratified_draw(
    laws: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """A Latin hypercube.

    Errors gather at the ends of a parameter's range, which it never misses.
    """
    return christoffel_points(laws, np.zeros(draw(laws, count, rng).shape, dtype=int), rng)


def sampled_error(
    problem: Problem, surrogate: Surrogate, *, num_samples: int = 250, seed: int = 0
) -> float:
    """The root mean square of ‖∇(u − surrogate)‖ over fresh draws from the parameters' own law.

    Here u is solved for on the surrogate's mesh with every triangle split into four. What that mesh
    still misses is not seen, so the figure is a little below the true error.
    """
    y = stratified_draw(problem.field._laws, num_samples, np.random.default_rng(seed))
    y = y if y.shape[1] else y[:1]
    fine, transfer = surrogate.space.elements._refined_uniformly()
    solver, squares = BuiltInSolver(problem), 0.0
    with threadpool_limits(1):
        for batch in np.split(y, range(_BATCH, len(y), _BATCH)):
            errors = solver(fine, batch).T - transfer @ np.asarray(surrogate(batch)).T
            squares += np.einsum("mq,maqk,maqk->", fine._weights, *[fine._gradients(errors)] * 2)
    return float(np.sqrt(squares / len(y)))


def coefficient_error(
    problem: Problem, space: Space, *, num_samples: int = 250, seed: int = 0
) -> float:
    """The relative error of the field's train in ``space``, which is a surrogate's ``space``.

    It is the root mean square, over fresh draws, of the largest error at the quadrature points,
    over the same measure of the field. For an affine field it is rounding noise.
    """
    y = draw(space.laws, num_samples, np.random.default_rng(seed))
    field, cores = problem.field, space.field_cores
    exact = field._tabulate(space.elements.mesh, space.elements._points)
    modes = exact.modes.reshape(exact.offset.size, len(cores))
    spatial = np.asarray(field._spatial_core(cores, space.bases, exact.offset.ravel(), modes))
    errors, sizes = 0.0, 0.0
    for batch in np.split(y, range(_BATCH, len(y), _BATCH)):
        rows = [
            basis._values(column, core.shape[1])
            for basis, column, core in zip(space.bases, batch.T, cores, strict=True)
        ]
        train = spatial @ contract_rows(cores, rows).T if cores else spatial
        values = exact(batch).reshape(-1, len(batch))
        errors += (np.abs(train - values).max(axis=0) ** 2).sum()
        sizes += (values.max(axis=0) ** 2).sum()
    return float(np.sqrt(errors / sizes))
