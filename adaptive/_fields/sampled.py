"""Fields that are known by their values only."""

import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.typing import ArrayLike

import fem
from fem._coefficients import CalledCoefficient, Coefficient, positive_values
from jaxtt import Hermite, _sparse
from jaxtt._bases import Basis, draw
from jaxtt._fit.greedy import greedy
from jaxtt._fit.validation import prepare
from jaxtt._functional import per_variable
from jaxtt._rounding import orthogonalise_cores, round_cores

from .base import MAX_CONTRAST, Field, FieldTrain, SpatialCore, Table

_POINTS = 600  # of the cloud, at which the field is fitted
_MAX_SIZE = 32  # polynomials in one parameter
_BASE_POINTS = 3
_FIRST_SAMPLES, _MAX_SAMPLES = 200, 6400
_ANCHORS = 4  # for each function A_j


class SampledField(Field):
    """Any positive coefficient that is smooth in its parameters, given by its values.

    ``solve`` fits a train to samples of it, and warns if that fit limits the estimator.

    Args:
        function: ``function(x, y)`` returns an array shaped like ``x[0]``, for coordinates ``x[0]``
            and ``x[1]`` and one parameter vector ``y``.
        laws: a ``jaxtt.Legendre`` for each uniform parameter, and a ``jaxtt.Hermite`` for each
            normal one. They are independent.
    """

    function: Callable[[np.ndarray, np.ndarray], ArrayLike] = eqx.field(static=True)

    def __init__(
        self, function: Callable[[np.ndarray, np.ndarray], ArrayLike], laws: Sequence[Basis]
    ) -> None:
        if not callable(function) or not isinstance(laws, Sequence):
            raise TypeError(
                "SampledField takes a function(x, y) and a list of laws, such as "
                "[jaxtt.Legendre()] * 5."
            )
        self.function, self._laws = function, per_variable(laws, len(laws))

    def _table(self, mesh: fem.Mesh, x: Float[np.ndarray, "2 m q"]) -> Table:
        return Table(x)

    def _coefficient(self, table: Table) -> Coefficient:
        return CalledCoefficient(self.function, table.x)

    def _values(self, cloud: Table, y: np.ndarray) -> Float[np.ndarray, "points n"]:
        return positive_values(self._coefficient(cloud), y).reshape(-1, len(y))

    def _check(self, cloud: Table) -> None:
        signs = np.random.default_rng(0).choice([-1, 1], (32, len(self._laws)))
        self._values(cloud, self._centre + signs * [law._width for law in self._laws])

    def _contrast(self, cloud: Table) -> float:
        y = draw(self._laws, 64, np.random.default_rng(0))
        y = np.where([isinstance(law, Hermite) for law in self._laws], self._centre, y)
        values = self._values(cloud, y)
        squares = ((values.mean(axis=1, keepdims=True) / values) ** 2).mean(axis=1)
        return float(min(np.sqrt(squares.max()), MAX_CONTRAST))

    def _strengths(self, cloud: Table) -> Float[np.ndarray, " count"]:
        strengths = []
        for step in np.diag([law._width for law in self._laws]):
            logs = np.log(self._values(cloud, self._centre + np.outer([-1, 0, 1], step)))
            strengths.append(np.abs(np.diff(logs)).max())
        return np.array(strengths)

    def _stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        if not bases:
            return []
        rng = np.random.default_rng(0)
        few = Table(cloud.x.reshape(2, -1, 1)[:, rng.permutation(cloud.x[0].size)[:_POINTS]])
        typical = self._values(few, self._centre)

        def relative(y: np.ndarray) -> Float[np.ndarray, "n points"]:
            return (self._values(few, y) / typical).T

        expected = _sizes_along_axes(relative, bases, tol, rng)
        sizes, count = [len(terms) for terms in expected], _FIRST_SAMPLES
        while True:
            indices = _sparse.largest_indices(expected, count // 4)
            origins = _sparse.next_origins(indices, indices[:0], count, rng)
            y = _sparse.christoffel_points(bases, origins, rng)
            weights = _sparse.christoffel_weights(bases, origins, y)
            samples, _ = prepare(y, relative(y), weights, bases, sizes, tol=tol / 4)
            expansion = greedy(samples.split(rng.permutation(count), count - count // 8))
            error = np.sqrt(expansion.square)
            if error <= 2 * tol or count >= _MAX_SAMPLES:
                break
            count *= 2
        if error > 10 * tol:
            warnings.warn(
                f"The field could be fitted to {error:.1e} only, not {tol:.1e}, which limits the "
                "estimator. Is it smooth in the parameters?",
                stacklevel=2,
            )
        used = (expansion.indices.max(axis=0) + 1).tolist()
        cores = _sparse.to_cores(expansion.indices, expansion.coefficients, used, tol / 2)
        whole = round_cores([np.eye(len(cores[0]))[None], *cores], tol / 2, None)
        return orthogonalise_cores(whole, 0)[1:]

    def _spatial_core(self, train: FieldTrain, table: Table) -> SpatialCore:
        # Least squares at a few parameters that tell the A_j apart. They follow from the train.
        rank = len(train.cores[0]) if train.cores else 1
        y = draw(train.bases, 50 * _ANCHORS * rank, np.random.default_rng(0))
        functions = train(y)
        squares = (functions**2).sum(axis=1)
        pivots = scipy.linalg.qr(functions.T / np.sqrt(squares), mode="r", pivoting=True)[1][:rank]
        steps = (np.arange(_ANCHORS * rank) + 0.5) / (_ANCHORS * rank) * squares.sum()
        chosen = np.union1d(pivots, np.searchsorted(np.cumsum(squares), steps))
        roots = 1 / np.sqrt(squares[chosen])
        inverse = np.linalg.pinv(functions[chosen] * roots[:, None]) * roots
        values = np.zeros((table.x[0].size, rank))
        for part in np.array_split(np.arange(len(chosen)), 1 + len(chosen) // 16):
            values += self._values(table, y[chosen[part]]) @ inverse.T[part]
        return lambda mean, amplitudes: values

    def __repr__(self) -> str:
        return f"SampledField({len(self._laws)} parameters)"


def _sizes_along_axes(
    field: Callable[[np.ndarray], np.ndarray],
    bases: Sequence[Basis],
    tol: float,
    rng: np.random.Generator,
) -> list[Float[np.ndarray, " _"]]:
    """For each parameter, the relative sizes of the degrees that matter.

    Several lines are tried, since a parameter may have no effect while the others are at the mean.
    """
    starts, expected = draw(bases, _BASE_POINTS, rng), []
    for k, basis in enumerate(bases):
        points, weights = basis.quadrature(_MAX_SIZE)
        y = np.repeat(starts[:, None], _MAX_SIZE, axis=1)
        y[:, :, k] = points
        values = field(y.reshape(-1, len(bases))).reshape(_BASE_POINTS, _MAX_SIZE, -1)
        terms = (basis._values(points, _MAX_SIZE).T * weights) @ values
        sizes = np.maximum.accumulate(np.linalg.norm(terms, axis=(0, 2))[::-1])[::-1]
        sizes /= sizes[0]
        expected.append(sizes[sizes > tol / (2 * np.sqrt(len(bases)))])
    return expected
