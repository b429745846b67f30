"""Orthonormal polynomials of one random variable."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from ..backend import ArrayT, as_floats, namespace, wrap

_GRID = 4096  # cells of the tabulated distribution functions that Christoffel draws invert


class Basis(ABC):
    """Polynomials P_0 = 1, P_1, ... that are orthonormal under a symmetric probability law.

    With ξ = (y − centre) / width they obey ξ P_k = b_k+1 P_k+1 + b_k P_k−1. A ``size`` is a number
    of polynomials, one more than the highest degree. Tables are NumPy arrays in float64.
    """

    @property
    @abstractmethod
    def centre(self) -> float: ...

    @property
    @abstractmethod
    def width(self) -> float: ...

    @abstractmethod
    def recurrence(self, size: int) -> Float[np.ndarray, " size"]:
        """b_1, ..., b_size."""

    @abstractmethod
    def _standard_rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points in ξ, and weights up to a factor."""

    @abstractmethod
    def _log_triple(self, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The logarithm of E[P_i P_j P_k], where that is not zero."""

    @abstractmethod
    def _standard_grid(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points in ξ that resolve P_degree², and the law's mass near each, up to a factor."""

    @abstractmethod
    def _standard_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Quantiles of ξ."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " count"]:
        """Independent draws from the law."""

    @abstractmethod
    def log_density(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Of the law, within its range."""

    def __call__(self, y: ArrayLike, size: int) -> Float[jax.Array, "*y size"]:
        """The first ``size`` polynomials at ``y``, along a new last axis."""
        return wrap(self.values(as_floats([y], "y")[0], _checked(size)))

    def values(self, y: ArrayT, size: int) -> Float[ArrayT, "*y size"]:
        xp = namespace(y)
        standard = (y - self.centre) / self.width
        steps = [0.0, *self.recurrence(size).tolist()]
        values: list[Any] = [0.0, xp.ones_like(standard)]
        for k in range(size - 1):
            values.append((standard * values[-1] - steps[k] * values[-2]) / steps[k + 1])
        return xp.moveaxis(xp.stack(values[1:]), 0, -1)  # Each degree is contiguous.

    def quadrature(
        self, size: int
    ) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
        """Gauss points and weights for the law, exact up to degree 2·size − 1."""
        points, weights = self._gauss_rule(_checked(size))
        return self.centre + self.width * points, weights / weights.sum()

    def triple_products(
        self, first: int, second: int, third: int
    ) -> Float[np.ndarray, "first second third"]:
        """E[P_i P_j P_k] for the given sizes, through logarithms, so that nothing overflows."""
        i, j, k = np.indices([_checked(size) for size in (first, second, third)])
        present = ((i + j + k) % 2 == 0) & (2 * np.maximum(np.maximum(i, j), k) <= i + j + k)
        products = np.zeros(i.shape)
        products[present] = np.exp(self._log_triple(i[present], j[present], k[present]))
        return products

    def change_to(self, other: "Basis", size: int) -> Float[np.ndarray, "size size"]:
        """The upper triangular matrix from coefficients in this basis to those in ``other``."""
        if other == self:
            return np.eye(_checked(size))
        beside = other.width * other.recurrence(_checked(size) - 1)
        times_y = np.diag(beside, 1) + np.diag(beside, -1) + other.centre * np.eye(size)
        times_standard = (times_y - self.centre * np.eye(size)) / self.width
        steps = [0.0, *self.recurrence(size)]
        columns = [np.zeros(size), np.eye(size)[0]]
        for k in range(size - 1):
            columns.append((times_standard @ columns[-1] - steps[k] * columns[-2]) / steps[k + 1])
        return np.column_stack(columns[1:])

    def derivative(self, size: int) -> Float[np.ndarray, "size size"]:
        """The matrix from the coefficients of a polynomial to those of its derivative."""
        # By the recurrence, differentiated.
        beside = self.recurrence(size - 1)
        times_standard, steps = np.diag(beside, 1) + np.diag(beside, -1), [0.0, *beside]
        columns = [np.zeros(size), np.zeros(size)]
        for k, unit in enumerate(np.eye(size)[:-1]):
            column = unit / self.width + times_standard @ columns[-1] - steps[k] * columns[-2]
            columns.append(column / steps[k + 1])
        return np.column_stack(columns[1:])

    def quantiles(self, degree: int, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Quantiles of the law times P_degree²."""
        return np.interp(levels, *self._distribution(degree))

    def inverse_distribution(self, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The law's own quantiles, in closed form."""
        return self.centre + self.width * self._standard_quantiles(levels)

    @lru_cache(maxsize=1024)  # noqa: B019 (a basis is a small value)
    def _gauss_rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return self._standard_rule(size)

    @lru_cache(maxsize=512)  # noqa: B019
    def _distribution(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function of the law times P_degree², and the points of its values."""
        standard, masses = self._standard_grid(degree)
        points = self.centre + self.width * standard
        masses = masses * self.values(points, degree + 1)[:, -1] ** 2
        cumulative = np.append(0.0, np.cumsum(masses[1:] + masses[:-1]))
        return cumulative / cumulative[-1], points


@dataclass(frozen=True)
class Legendre(Basis):
    """Orthonormal polynomials of the uniform law on [lower, upper]."""

    lower: float = -1.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        _store_floats(self, "lower", "upper")
        if not -np.inf < self.lower < self.upper < np.inf:
            raise ValueError(f"Legendre needs finite bounds with lower < upper, got {self}.")

    @property
    def centre(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / 2

    def recurrence(self, size: int) -> Float[np.ndarray, " size"]:
        k = np.arange(1, size + 1)
        return k / np.sqrt(4 * k**2 - 1)

    def _standard_rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return special.roots_legendre(size)

    def _log_triple(self, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
        def log_central_binomial(n: np.ndarray) -> np.ndarray:
            return special.gammaln(2 * n + 1) - 2 * special.gammaln(n + 1)

        half = (i + j + k) // 2
        each = sum(np.log(2 * n + 1) / 2 + log_central_binomial(half - n) for n in (i, j, k))
        return each - log_central_binomial(half) - np.log(2 * half + 1)

    def _standard_grid(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        angles = np.linspace(0, np.pi, _GRID + 1)
        return -np.cos(angles), np.sin(angles)

    def _standard_quantiles(self, levels: np.ndarray) -> np.ndarray:
        return 2 * levels - 1

    def draw(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " count"]:
        return rng.uniform(self.lower, self.upper, count)

    def log_density(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.full(len(y), -np.log(self.upper - self.lower))


@dataclass(frozen=True)
class Hermite(Basis):
    """Orthonormal polynomials of the normal law with this mean and standard deviation ``scale``."""

    mean: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        _store_floats(self, "mean", "scale")
        if not (np.isfinite(self.mean) and 0 < self.scale < np.inf):
            raise ValueError(f"Hermite needs a finite mean and a positive scale, got {self}.")

    @property
    def centre(self) -> float:
        return self.mean

    @property
    def width(self) -> float:
        return self.scale

    def recurrence(self, size: int) -> Float[np.ndarray, " size"]:
        return np.sqrt(np.arange(1, size + 1))

    def _standard_rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return special.roots_hermitenorm(size)

    def _log_triple(self, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
        half = (i + j + k) // 2
        degrees = np.stack([i, j, k])
        return (special.gammaln(degrees + 1) / 2 - special.gammaln(half - degrees + 1)).sum(axis=0)

    def _standard_grid(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        points = np.linspace(-1, 1, _GRID + 1) * (2 * np.sqrt(degree) + 7)
        return points, np.exp(-(points**2) / 2)

    def _standard_quantiles(self, levels: np.ndarray) -> np.ndarray:
        return special.ndtri(levels)

    def draw(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " count"]:
        return rng.normal(self.mean, self.scale, count)

    def log_density(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return -(((y - self.mean) / self.scale) ** 2) / 2 - np.log(self.scale * np.sqrt(2 * np.pi))


def draw(
    bases: Sequence[Basis], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count modes"]:
    """Independent draws under the bases' laws."""
    if operator.index(count) < 1:
        raise ValueError(f"The number of samples must be at least 1, got {count}.")
    return np.array([basis.draw(count, rng) for basis in bases]).reshape(len(bases), count).T


def quasi_random(bases: Sequence[Basis], count: int, seed: int) -> Float[np.ndarray, "count modes"]:
    """Scrambled Sobol' points under the bases' laws."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    if operator.index(count) < 1:
        raise ValueError(f"The number of samples must be at least 1, got {count}.")
    engine = qmc.Sobol(max(len(bases), 1), seed=seed)
    levels = engine.random_base2((count - 1).bit_length())[:count, : len(bases)] + 2.0**-31
    for basis, column in zip(bases, levels.T, strict=True):
        column[:] = basis.inverse_distribution(column)
    return levels


def describe_bases(bases: Sequence[Any]) -> list[dict[str, Any]]:
    return [{"type": type(basis).__name__, **asdict(basis)} for basis in bases]


def restore_bases(described: Sequence[Mapping[str, Any]]) -> tuple[Basis, ...]:
    return tuple(
        {"Legendre": Legendre, "Hermite": Hermite}[entry["type"]](
            **{key: value for key, value in entry.items() if key != "type"}
        )
        for entry in described
    )


def _store_floats(basis: Basis, *names: str) -> None:
    """Python floats hash, and do not widen float32 arrays."""
    for name in names:
        object.__setattr__(basis, name, float(getattr(basis, name)))


def _checked(size: int) -> int:
    if operator.index(size) < 1:
        raise ValueError(f"The number of polynomials must be at least 1, got {size}.")
    return size
