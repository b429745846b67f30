"""Random coefficients, and their trains a(x, y) ≈ Σ_j a_j(x) A_j(y)."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import gammainc

import fem
from fem._data import Data, evaluate
from fem._solver import ParametricCoefficient
from jaxtt import Hermite, Legendre
from jaxtt._algebra import contract_rows
from jaxtt._arrays import Array, as_floats, stream, unwrap, wrap
from jaxtt._bases import Basis
from jaxtt._linalg import gram_factor
from jaxtt._rounding import Truncation, reverse

from ._modes import Modes

_MAX_DEGREE = 120  # of a lognormal field in one parameter
_MAX_CONTRAST = 2.0
_POINT_BLOCK = 2048


def as_data(data: Any, name: str) -> Any:
    """A function as it is, and a number as an array, so that it can be differentiated."""
    if callable(data):
        return data
    (number,) = as_floats([data], name)
    if number.shape:
        raise ValueError(f"{name} must be a number or a function of x, got shape {number.shape}.")
    return wrap(number)


def tabulate(data: Any, mesh: fem.Mesh, x: Float[np.ndarray, "2 m q"], name: str) -> Array:
    """The values of a function at ``x``. A number stays one, so it may be traced."""
    return data if isinstance(data, jax.Array) else evaluate(data, x, name)


class Field(eqx.Module):
    """A coefficient that depends on the parameters through mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ."""

    modes: Modes
    mean: Float[jax.Array, ""] | Data
    _laws: tuple[Basis, ...] = eqx.field(static=True)
    _exponential: ClassVar[bool]

    def __check_init__(self) -> None:
        if not isinstance(self.modes, Modes):
            raise TypeError(
                f"modes must be adaptive.Modes, got {type(self.modes).__name__}. "
                "Use fourier_modes or Modes.from_functions."
            )

    def _tabulate(self, mesh: fem.Mesh, x: Float[np.ndarray, "2 m q"]) -> ParametricCoefficient:
        """The field at fixed points, as a function of the parameters."""
        mean = np.broadcast_to(tabulate(self.mean, mesh, x, "The mean"), x.shape[1:])
        modes = self.modes._shapes(mesh, x) * np.asarray(self.modes.amplitudes)
        return ParametricCoefficient(mean, modes, self._exponential)

    @abstractmethod
    def _check(self, cloud: ParametricCoefficient, x: Float[np.ndarray, "2 m q"]) -> None:
        """Raise ValueError if the problem is not well posed."""

    def _contrast(self, cloud: ParametricCoefficient) -> float:
        """How much a residual's error grows where a is small, unless the ζ weight covers that."""
        return 1.0

    @abstractmethod
    def _widened(self, cloud: ParametricCoefficient, power: float) -> tuple[Basis, ...]:
        """The bases of the paper's measure π_ρ with ρ = ``power``."""

    @abstractmethod
    def _stochastic_cores(
        self, modes: Float[np.ndarray, "points count"], bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        """The cores of the functions A_j in ``bases``. They serve every mesh."""

    @staticmethod
    @abstractmethod
    def _spatial_core(
        cores: Sequence[np.ndarray],
        bases: Sequence[Basis],
        mean: Float[Array, " points"],
        modes: Float[Array, "points count"],
    ) -> Float[Array, "points s"]:
        """The functions a_j, from the mean and the modes at some points. Differentiable in both."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.modes)} modes)"


class AffineField(Field):
    """a(x, y) = mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ, with independent y_ℓ uniform on [−1, 1].

    Args:
        modes: the functions γ_ℓ.
        mean: a number or a function of x. ``Problem`` checks that a stays positive.
    """

    _exponential = False

    def __init__(self, modes: Modes, mean: Data = 1.0) -> None:
        self.modes, self.mean = modes, as_data(mean, "mean")
        self._laws = (Legendre(),) * len(modes)

    def _check(self, cloud: ParametricCoefficient, x: Float[np.ndarray, "2 m q"]) -> None:
        centre = cloud.offset + cloud.modes @ np.array([law._centre for law in self._laws])
        lowest = centre - np.abs(cloud.modes) @ np.array([law._width for law in self._laws])
        if (lowest <= 1e-9 * np.abs(centre)).any():
            where = x.reshape(2, -1)[:, lowest.argmin()]
            raise ValueError(
                f"The affine field can reach zero: near x = {where.round(6)} it falls to "
                f"{lowest.min():.3g}, but it must stay positive. Raise the mean, lower the "
                "amplitudes, or use a LognormalField."
            )

    def _contrast(self, cloud: ParametricCoefficient) -> float:
        # The root mean square of E[a] / a at the worst point, exactly so for one mode.
        centre = cloud.offset + cloud.modes @ np.array([law._centre for law in self._laws])
        swing = cloud.modes**2 @ np.array([law._width**2 for law in self._laws]) / centre**2
        return float(np.sqrt(1 / max(1 - swing.max(), _MAX_CONTRAST**-2)))

    def _widened(self, cloud: ParametricCoefficient, power: float) -> tuple[Basis, ...]:
        return self._laws

    def _stochastic_cores(
        self, modes: Float[np.ndarray, "points count"], bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        # Exact. Left of core ℓ the functions are 1 and y_k − E[y_k] for k ≥ ℓ.
        cores = []
        for k, basis in enumerate(bases):
            later = len(bases) - k - 1
            core = np.zeros((later + 2, 2, later + 1))
            core[0, 0, 0] = 1.0
            core[1, 1, 0] = basis._width * basis._recurrence(1)[0]
            core[2:, 0, 1:] = np.eye(later)
            cores.append(core)
        return cores

    @staticmethod
    def _spatial_core(
        cores: Sequence[np.ndarray],
        bases: Sequence[Basis],
        mean: Float[Array, " points"],
        modes: Float[Array, "points count"],
    ) -> Float[Array, "points s"]:
        xp, (mean, modes) = unwrap((mean, modes))
        centre = mean + modes @ np.array([basis._centre for basis in bases])
        return xp.concatenate([centre[:, None], modes], axis=1)


class LognormalField(Field):
    """a(x, y) = exp(mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ), with independent standard normal y_ℓ.

    Args:
        modes: the functions γ_ℓ.
        mean: the mean of log a, as a number or a function of x.
    """

    _exponential = True

    def __init__(self, modes: Modes, mean: Data = 0.0) -> None:
        self.modes, self.mean = modes, as_data(mean, "mean")
        self._laws = (Hermite(),) * len(modes)

    def _check(self, cloud: ParametricCoefficient, x: Float[np.ndarray, "2 m q"]) -> None:
        if np.abs(cloud.offset).max() > 200:
            raise ValueError(
                f"The mean reaches {np.abs(cloud.offset).max():.3g} in size, and its exponential "
                "leaves the float range. It is the mean of log a: pass the logarithm."
            )

    def _widened(self, cloud: ParametricCoefficient, power: float) -> tuple[Basis, ...]:
        peaks = np.abs(cloud.modes).max(axis=(0, 1))
        return tuple(Hermite(scale=np.exp(min(power * peak, 100))) for peak in peaks)

    def _stochastic_cores(
        self, modes: Float[np.ndarray, "points count"], bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        # At each point the field has rank one, so the sweep needs the points' inner products only.
        rates = modes * np.array([basis._width for basis in bases])
        weights = np.exp(rates**2 / 2 - (rates**2).max(axis=0) / 2)
        count = len(bases)
        sizes = [_lognormal_size(np.abs(rate).max(), tol / (2 * count)) for rate in rates.T]
        # The norm, at each point, of the factors that are still to the left.
        left_norms = np.cumprod(weights**2, axis=1) / weights**2
        truncation = Truncation(tol, None, count, rates.dtype)
        cores, carried = [], np.ones((len(rates), 1))
        for k in reversed(range(count)):
            factor = _exponential_coefficients(rates[:, k], sizes[k]) * np.exp(
                -(rates[:, k] ** 2).max()
            )
            joint = (carried[:, :, None] * factor[:, None, :]).reshape(len(rates), -1)
            kept = np.asarray(truncation.subspace(gram_factor((left_norms[:, k, None] * joint).T)))
            cores.append(kept.reshape(carried.shape[1], sizes[k], -1))
            carried = joint @ kept
        return [np.ascontiguousarray(core) for core in reverse(cores)]

    @staticmethod
    def _spatial_core(
        cores: Sequence[np.ndarray],
        bases: Sequence[Basis],
        mean: Float[Array, " points"],
        modes: Float[Array, "points count"],
    ) -> Float[Array, "points s"]:
        xp, (mean, modes) = unwrap((mean, modes))
        if not cores:
            return xp.exp(mean)[:, None]
        rates = modes * np.array([basis._width for basis in bases])
        _, projected = stream(partial(_project_block, cores), None, None, rates, _POINT_BLOCK)
        return xp.exp(mean)[:, None] * projected


def _project_block(
    cores: Sequence[np.ndarray], shared: None, total: None, rates: Float[Array, "block count"]
) -> tuple[None, Float[Array, "block s"]]:
    """The A_j are orthonormal, so a_j is the inner product of the field with A_j."""
    rows = [_exponential_coefficients(rates[:, k], core.shape[1]) for k, core in enumerate(cores)]
    return None, contract_rows(cores, rows)


def _exponential_coefficients(
    rate: Float[Array, " points"], size: int
) -> Float[Array, "points size"]:
    """The Hermite coefficients of exp(rate · ξ): exp(rate²/2) rate^k / √k!."""
    xp, rate = unwrap(rate)
    terms = [xp.exp(rate**2 / 2)]
    for k in range(1, size):
        terms.append(terms[-1] * rate / np.sqrt(k))
    return xp.stack(terms, axis=1)


def _lognormal_size(rate: float, tol: float) -> int:
    """How many Hermite terms give exp(rate · ξ) to ``tol``. Their squares are Poisson weights."""
    enough = gammainc(np.arange(2, _MAX_DEGREE + 2), rate**2) <= tol**2
    if not enough.any():
        raise ValueError(
            f"The lognormal field is too strong: a mode needs a degree above {_MAX_DEGREE}. "
            "Lower its amplitude, or Settings.fit_width."
        )
    return 2 + int(enough.argmax())
