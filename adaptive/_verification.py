"""Sampled errors that do not rely on the estimator, as in the paper's section 6.1."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxtt._arrays import to_host
from jaxtt._bases import Basis, draw
from jaxtt.learning import christoffel_points

from ._fields import FieldTrain
from ._problem import Problem
from ._setup import Setup
from ._space import Space
from ._surrogate import Surrogate

_BATCH = 64


def stratified_draw(
    laws: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """A Latin hypercube. Errors gather at the ends of a range, which it never misses."""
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
    setup, squares = Setup(problem, fine), 0.0
    with threadpool_limits(1):
        for batch in np.split(y, range(_BATCH, len(y), _BATCH)):
            errors = setup.solve(batch).T - transfer @ np.asarray(surrogate(batch)).T
            squares += np.einsum("mq,maqk,maqk->", fine._weights, *[fine._gradients(errors)] * 2)
    return float(np.sqrt(squares / len(y)))


def coefficient_error(
    problem: Problem, space: Space, *, num_samples: int = 250, seed: int = 0
) -> float:
    """The relative error of the field's train in ``space``, which is a surrogate's ``space``.

    It is the root mean square, over fresh draws, of the largest error at the quadrature points,
    over the same measure of the field. For an affine field it is rounding noise. The sampled
    estimator uses the field itself, so for its spaces the error is 0.
    """
    if space.field is None:
        return 0.0
    return field_error(Setup(problem, space.elements), space.field, num_samples, seed)


def field_error(setup: Setup, train: FieldTrain, num_samples: int, seed: int) -> float:
    field = setup.problem.field
    y = draw(field._laws, num_samples, np.random.default_rng(seed))
    leaves = to_host((setup.table.mean, field._amplitudes))
    spatial = field._spatial_core(train, setup.table)(*leaves)
    errors, sizes = 0.0, 0.0
    for batch in np.split(y, range(_BATCH, len(y), _BATCH)):
        values = setup.coefficient(batch).reshape(-1, len(batch))
        errors += (np.abs(spatial @ train(batch).T - values).max(axis=0) ** 2).sum()
        sizes += (values.max(axis=0) ** 2).sum()
    return float(np.sqrt(errors / sizes))
