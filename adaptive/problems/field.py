"""What the solver, the loop and the estimator ask of a field."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fem.meshes import Data, Sealed, Sites, is_function
from fem.solving import Coefficient, ParametricCoefficient
from jaxtt.backend import Array, Deferred, as_floats, deferred, is_traced, unwrap, wrap
from jaxtt.polynomials import Basis, Hermite, Laws, Variables
from jaxtt.trains import contract_rows

from .modes import Modes

MAX_CONTRAST = 2.0

SpatialCore = Callable[[Any, Any], Float[Array, "points s"]]
"""From the mean and the amplitudes to the functions a_j at fixed points. Differentiable in both."""
Realiser = Callable[[Any, Any, Float[Array, "n count"]], Float[Array, "m q n"]]
"""From the mean, the amplitudes and n parameter vectors to the coefficient at fixed points."""


@dataclass(frozen=True, eq=False)
class FieldTrain:
    """The functions A_j. They serve every mesh."""

    bases: tuple[Basis, ...]
    cores: tuple[Float[np.ndarray, "_ _ _"], ...]
    tol: float
    """The relative error that they were built for."""

    @classmethod
    def of(cls, bases: tuple[Basis, ...], cores: Sequence[np.ndarray], tol: float) -> "FieldTrain":
        """In the layout of a loaded file, so that a resumed run rounds as an unbroken one."""
        return cls(bases, tuple(map(np.ascontiguousarray, cores)), tol)

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n s"]:
        columns = zip(self.bases, y.T, self.cores, strict=True)
        rows = [basis.values(column, core.shape[1]) for basis, column, core in columns]
        return contract_rows(self.cores, rows) if rows else np.ones((len(y), 1))


@dataclass(frozen=True, eq=False)
class Table:
    """Fixed points, with the mean and the modes' shapes there if the field has any."""

    x: Float[np.ndarray, "d m q"]
    mean: Any = None
    shapes: Any = None

    def picked(self, numbers: Int[np.ndarray, " k"]) -> "Table":
        """The table of shape (k, 1) at some of the points, which are numbered row by row."""
        at = np.divmod(numbers[:, None], self.x.shape[2])
        mean = self.mean[at] if np.ndim(self.mean) else self.mean
        return Table(self.x[:, *at], mean, None if self.shapes is None else self.shapes[at])


def as_data(data: Any, name: str) -> Any:
    """A function as it is, and a number as an array, so that it can be differentiated."""
    if callable(data):
        return data
    if isinstance(data, Mapping | str):
        return Sealed(data if isinstance(data, str) else dict(data))
    if np.ndim(data) == 1 and not is_traced(data):
        return Sealed(np.array(data, dtype=float))
    (number,) = as_floats([data], name)
    if number.shape:
        raise ValueError(
            f"{name} must be a number, a function of x, a dict of those by subdomain, or a value "
            f"for each cell or point that is not traced, got shape {number.shape}."
        )
    return deferred(number.astype(float))


def independent_variables(laws: Laws, count: int) -> Variables:
    variables = Variables.of(laws, count)
    if variables.correlation is not None:
        raise ValueError(
            "A problem's parameters must be independent. Give a SampledField or a Random normal "
            "parameters and mix them in its function, or use jaxtt.learn, which takes a copula."
        )
    return variables


def tabulate(data: Any, sites: Sites, name: str) -> Array:
    """The values at the sites. A number stays one, so it may be traced."""
    return data if isinstance(data, jax.Array | Deferred) else sites.values(data, name)


class Field(eqx.Module):
    """A coefficient a(x, y). A ``cloud`` is its table at points all over the domain."""

    variables: Variables = eqx.field(static=True)

    @property
    def laws(self) -> tuple[Basis, ...]:
        return self.variables.laws

    @property
    def centre(self) -> Float[np.ndarray, "1 count"]:
        return np.array([[law.centre for law in self.laws]])

    @property
    def amplitudes(self) -> Float[jax.Array, " count"] | None:
        return None

    @property
    def may_jump(self) -> bool:
        """Whether it holds a user's function of x, which may vary in any way within a cell."""
        return True

    @abstractmethod
    def table(self, sites: Sites) -> Table: ...

    @abstractmethod
    def coefficient(self, table: Table) -> Coefficient: ...

    @abstractmethod
    def realiser(self, table: Table) -> Realiser:
        """The result outlives a trace, so it must hold on to nothing that may be traced."""

    def linear_parts(self, table: Table) -> Float[np.ndarray, "m q parts"] | None:
        """The factors of 1 and of each parameter, if the coefficient is their sum."""
        return None

    def exponents(self, table: Table) -> Float[np.ndarray, "m q count"] | None:
        """The factors of the parameters in log a, if that is affine in them."""
        return None

    def is_idle(self, table: Table) -> Bool[np.ndarray, " count"]:
        """Which parameters are known to have no effect at these points."""
        return np.zeros(len(self.laws), dtype=bool)

    @abstractmethod
    def check(self, cloud: Table) -> None:
        """Raise ValueError if the problem is not well posed."""

    def contrast(self, cloud: Table) -> float:
        """How much a residual's error grows where a is small, unless the ζ weight covers that."""
        return 1.0

    def strengths(self, cloud: Table) -> Float[np.ndarray, " count"]:
        """The largest change of log a for one standard deviation of each normal parameter."""
        return np.zeros(len(self.laws))

    def widened(self, cloud: Table, power: float) -> tuple[Basis, ...]:
        """The bases of the paper's measure π_ρ with ρ = ``power``."""
        return tuple(
            Hermite(law.mean, law.scale * np.exp(min(power * strength, 100)))
            if isinstance(law, Hermite)
            else law
            for law, strength in zip(self.laws, self.strengths(cloud), strict=True)
        )

    @abstractmethod
    def stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        """The cores of the functions A_j in ``bases``."""

    def papers_cores(self, cloud: Table, bases: Sequence[Basis], tol: float) -> list[np.ndarray]:
        """The same, in the paper's way."""
        return self.stochastic_cores(cloud, bases, tol)

    @abstractmethod
    def spatial_core(self, train: FieldTrain, table: Table) -> SpatialCore:
        """The result outlives a trace, so it must hold on to nothing that may be traced."""


class ModalField(Field):
    """A coefficient that depends on the parameters through mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ."""

    modes: Modes
    mean: Float[jax.Array, ""] | Data | Sealed
    _exponential: ClassVar[bool]

    def __check_init__(self) -> None:
        if not isinstance(self.modes, Modes):
            raise TypeError(
                f"modes must be adaptive.Modes, got {type(self.modes).__name__}. "
                "Use fourier_modes or Modes.from_functions."
            )

    @property
    def amplitudes(self) -> Float[jax.Array, " count"]:
        return self.modes.amplitudes

    @property
    def may_jump(self) -> bool:
        return self.modes.may_jump or is_function(self.mean)

    def table(self, sites: Sites) -> Table:
        return Table(sites.x, tabulate(self.mean, sites, "The mean"), self.modes.shapes(sites))

    def coefficient(self, table: Table) -> ParametricCoefficient:
        mean = np.broadcast_to(table.mean, table.x.shape[1:])
        amplitudes = np.asarray(self.modes.amplitudes)
        return ParametricCoefficient(mean, table.shapes, amplitudes, self._exponential)

    def realiser(self, table: Table) -> Realiser:
        shapes, exponential = table.shapes, self._exponential
        (m, q, count), on_device = shapes.shape, cache(lambda: wrap(shapes))

        def realise(mean: Any, amplitudes: Any, y: Array) -> Array:
            xp, (mean, amplitudes, y) = unwrap((mean, amplitudes, y))
            factors = (amplitudes * y[:, :count]).T
            flat = shapes if xp is np or is_traced(factors) else on_device()
            values = xp.matmul(flat.reshape(m * q, count), factors).reshape(m, q, -1)
            values += mean[..., None]
            return xp.exp(values) if exponential else values

        return realise

    def is_idle(self, table: Table) -> Bool[np.ndarray, " count"]:
        return ~table.shapes.any(axis=(0, 1)) | (np.asarray(self.modes.amplitudes) == 0)

    def spatial_core(self, train: FieldTrain, table: Table) -> SpatialCore:
        shapes, project = table.shapes, type(self).projection
        m, q, count = shapes.shape

        def spatial_core(mean: Any, amplitudes: Any) -> Array:
            xp, (mean, amplitudes) = unwrap((mean, amplitudes))
            flat = xp.broadcast_to(mean, (m, q)).ravel()
            return project(train, flat, shapes.reshape(m * q, count), amplitudes)

        return spatial_core

    @staticmethod
    @abstractmethod
    def projection(
        train: FieldTrain,
        mean: Float[Array, " points"],
        shapes: Float[np.ndarray, "points count"],
        amplitudes: Float[Array, " count"],
    ) -> Float[Array, "points s"]:
        """The functions a_j at some points."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.modes)} modes)"
