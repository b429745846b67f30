"""Sampled errors that do not rely on the estimator, as in the paper's section 6.1."""

import numpy as np
from threadpoolctl import threadpool_limits

from jaxtt.backend import in_blocks, to_host
from jaxtt.polynomials import draw, stratified_draw

from ..discrete import DiscreteProblem
from ..problems import FieldTrain, Problem
from .discretisation import Discretisation
from .surrogate import Surrogate

_BATCH = 64


def sampled_error(
    problem: Problem, surrogate: Surrogate, *, num_samples: int = 250, seed: int = 0
) -> float:
    """The root mean square of ‖∇(u − surrogate)‖ over fresh draws from the parameters' own law.

    Here u is solved for on the surrogate's mesh with every cell refined. What that mesh
    still misses is not seen, so the figure is a little below the true error.
    """
    y = stratified_draw(problem.laws, num_samples, np.random.default_rng(seed))
    y = y if y.shape[1] else y[:1]
    fine, transfer = surrogate.space.elements.refined_uniformly()
    discrete, squares = DiscreteProblem(problem, fine), 0.0
    with threadpool_limits(1):
        for batch in in_blocks(y, _BATCH):
            errors = discrete.solve(batch).T - transfer @ np.asarray(surrogate(batch)).T
            for error in errors.T:
                slopes = fine.gradients(error[:, None])[..., 0]
                squares += (fine.weights * (slopes**2).sum(axis=1)).sum()
    return float(np.sqrt(squares / len(y)))


def coefficient_error(
    problem: Problem, space: Discretisation, *, num_samples: int = 250, seed: int = 0
) -> float:
    """The relative error of the field's train in ``space``, which is a surrogate's ``space``.

    It is the root mean square, over fresh draws, of the largest error at the quadrature points,
    over the same measure of the field. For an affine field it is rounding noise. The sampled
    estimator uses the field itself, so for its spaces the error is 0.
    """
    if space.field is None:
        return 0.0
    return field_error(DiscreteProblem(problem, space.elements), space.field, num_samples, seed)


def field_error(discrete: DiscreteProblem, train: FieldTrain, num_samples: int, seed: int) -> float:
    field = discrete.problem.field
    y = draw(field.laws, num_samples, np.random.default_rng(seed))
    leaves = to_host((discrete.table.mean, field.amplitudes))
    spatial = field.spatial_core(train, discrete.table)(*leaves)
    errors, sizes = 0.0, 0.0
    for batch in in_blocks(y, _BATCH):
        values = discrete.coefficient(batch).reshape(-1, len(batch))
        errors += (np.abs(spatial @ train(batch).T - values).max(axis=0) ** 2).sum()
        sizes += (values.max(axis=0) ** 2).sum()
    return float(np.sqrt(errors / sizes))
