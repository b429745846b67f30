"""Fields that are known by their values only."""

import warnings
from collections.abc import Callable, Sequence, Sized

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.typing import ArrayLike

from fem.meshes import Parametric, Sites
from fem.solving import CalledCoefficient, Coefficient, positive_values
from jaxtt.backend import Array, is_traced
from jaxtt.learning import expanded
from jaxtt.polynomials import Basis, Hermite, Laws, draw
from jaxtt.trains import orthogonalise_cores

from .field import (
    MAX_CONTRAST,
    Field,
    FieldTrain,
    Realiser,
    SpatialCore,
    Table,
    independent_variables,
)

_POINTS = 600  # of the cloud, at which the field is fitted
_ANCHORS = 4  # for each function A_j


class SampledField(Field):
    """Any positive coefficient that is smooth in its parameters, given by its values.

    For the exact estimator, ``solve`` fits a train to it, and warns if that fit is a limit.

    Args:
        function: ``function(x, y)`` returns an array shaped like ``x[0]``, for the coordinates in
            ``x`` and one parameter vector ``y``.
        laws: a list or a dict by name, with a SciPy distribution or a basis for each parameter.
            They are independent.
    """

    function: Callable[[np.ndarray, np.ndarray], ArrayLike] = eqx.field(static=True)

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], ArrayLike], laws: Laws) -> None:
        if not callable(function) or not isinstance(laws, Sized):
            raise TypeError(
                "SampledField takes a function(x, y) and a list of laws, such as "
                "[jaxtt.Legendre()] * 5."
            )
        self.function, self.variables = function, independent_variables(laws, len(laws))

    def table(self, sites: Sites) -> Table:
        return Table(sites.x)

    def coefficient(self, table: Table) -> Coefficient:
        return CalledCoefficient(Parametric(self.function, tuple(range(len(self.laws)))), table.x)

    def realiser(self, table: Table) -> Realiser:
        coefficient = self.coefficient(table)

        def realise(mean: None, amplitudes: None, y: Array) -> Array:
            if not is_traced(y):
                return positive_values(coefficient, np.asarray(y))
            like = jax.ShapeDtypeStruct((*table.x.shape[1:], len(y)), y.dtype)
            return jax.pure_callback(lambda y: coefficient(np.asarray(y)), like, y)

        return realise

    def _values(self, cloud: Table, y: np.ndarray) -> Float[np.ndarray, "points n"]:
        return positive_values(self.coefficient(cloud), y).reshape(-1, len(y))

    def check(self, cloud: Table) -> None:
        signs = np.random.default_rng(0).choice([-1, 1], (32, len(self.laws)))
        self._values(cloud, self.centre + signs * [law.width for law in self.laws])

    def contrast(self, cloud: Table) -> float:
        y = draw(self.laws, 64, np.random.default_rng(0))
        y = np.where([isinstance(law, Hermite) for law in self.laws], self.centre, y)
        values = self._values(cloud, y)
        squares = ((values.mean(axis=1, keepdims=True) / values) ** 2).mean(axis=1)
        return float(min(np.sqrt(squares.max()), MAX_CONTRAST))

    def strengths(self, cloud: Table) -> Float[np.ndarray, " count"]:
        strengths = []
        for step in np.diag([law.width for law in self.laws]):
            logs = np.log(self._values(cloud, self.centre + np.outer([-1, 0, 1], step)))
            strengths.append(np.abs(np.diff(logs)).max())
        return np.array(strengths)

    def stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        if not bases:
            return []
        rng = np.random.default_rng(0)
        few = cloud.picked(rng.permutation(cloud.x[0].size)[:_POINTS])
        typical = self._values(few, self.centre)

        cores, error = expanded(lambda y: (self._values(few, y) / typical).T, bases, tol, rng)
        if error > 10 * tol:
            warnings.warn(
                f"The field could be fitted to {error:.1e} only, not {tol:.1e}, which limits the "
                "estimator. Is it smooth in the parameters?",
                stacklevel=2,
            )
        return orthogonalise_cores(cores, 0)[1:]

    def spatial_core(self, train: FieldTrain, table: Table) -> SpatialCore:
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
        return f"SampledField({len(self.laws)} parameters)"
