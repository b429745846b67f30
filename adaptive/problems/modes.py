"""The spatial functions of a random field."""

import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import zeta

import fem
from fem.meshes import CellData, Sites, is_function
from jaxtt.backend import as_floats, deferred, is_traced, to_host

from .covariance import Kernel, karhunen_loeve

Shapes = Callable[[Sites], Float[np.ndarray, "m q count"]]
"""Evaluates all shapes."""


class Modes(eqx.Module):
    """The functions γ_ℓ(x) = amplitudes[ℓ] · shape_ℓ(x) that the parameters multiply.

    Make them with ``fourier_modes`` or one of the ``from_`` methods. The amplitudes are the only
    leaf of this pytree.

    Attributes:
        amplitudes: of shape (count,).
        variance_left_out: for ``from_covariance``, the share of the kernel's variance that these
            modes lack, as a mean over the domain. Else None.
    """

    amplitudes: Float[jax.Array, " count"]
    shapes: Shapes = eqx.field(static=True)
    variance_left_out: float | None = eqx.field(static=True, default=None)
    may_jump: bool = eqx.field(static=True, default=True, kw_only=True)

    def __len__(self) -> int:
        return len(self.amplitudes)

    @classmethod
    def from_functions(
        cls, functions: Sequence[CellData], *, amplitudes: ArrayLike = 1.0
    ) -> "Modes":
        """Modes from NumPy functions ``g(x)``, with ``x[0]``, ``x[1]`` and so on the coordinates.

        They may jump, and derivatives are not needed. A number, a dict of numbers and functions by
        subdomain, an array on the mesh's cells or points, or its name there, is a function too.
        ``amplitudes`` is one number, or one for each function.
        """
        if callable(functions) or isinstance(functions, str):
            raise TypeError("from_functions takes a list of functions. Write [g] for one mode.")
        functions = tuple(functions)

        def shapes(sites: Sites) -> np.ndarray:
            values = np.empty((*sites.x.shape[1:], len(functions)))
            for k, function in enumerate(functions):
                values[:, :, k] = sites.values(function, f"Mode {k}")
            return values

        may_jump = any(map(is_function, functions))
        return cls(_amplitudes(amplitudes, len(functions)), shapes, may_jump=may_jump)

    @classmethod
    def from_subdomains(cls, names: Sequence[str], *, amplitudes: ArrayLike = 1.0) -> "Modes":
        """One mode for each named subdomain of the mesh: its amplitude there, and 0 elsewhere."""
        if isinstance(names, str):
            raise TypeError(f"from_subdomains takes a list of names. Write [{names!r}] for one.")
        return cls.from_functions([{name: 1.0} for name in names], amplitudes=amplitudes)

    @classmethod
    def from_covariance(cls, mesh: fem.Mesh, kernel: Kernel, count: int) -> "Modes":
        """The first ``count`` Karhunen-Loève modes on the mesh's domain.

        With parameters of variance 1, their sum has the covariance ``kernel``, less
        ``variance_left_out``. The shapes have a mean square of 1.

        Args:
            mesh: gives the domain. It need not resolve the modes.
            kernel: from ``matern`` or ``squared_exponential``, or any function from an array of
                distances to covariances.
            count: from 1 to 500.

        Raises:
            ValueError: if the kernel is no covariance, or its length is below about a fortieth of
                the domain's size in 2D, or a twelfth in 3D.
        """
        spline, amplitudes, left_out = karhunen_loeve(mesh, kernel, count)
        return cls(deferred(amplitudes), lambda sites: spline(sites.x), left_out, may_jump=False)

    def __repr__(self) -> str:
        if self.variance_left_out is None:
            return f"Modes({len(self)})"
        return f"Modes({len(self)}, {self.variance_left_out:.1%} of the variance left out)"


def fourier_modes(decay: float, count: int, *, amplitude: ArrayLike | None = None) -> Modes:
    """The paper's modes: amplitude · ℓ^−decay · cos(2π k₁ x₁) cos(2π k₂ x₂) for ℓ = 1, ..., count.

    The frequencies (k₁, k₂) run through (0, 1), (1, 0), (0, 2), (1, 1), ... The default amplitude,
    0.9/ζ(decay), keeps the sum of all modes below 0.9 and needs a decay above 1.
    """
    if operator.index(count) < 0:
        raise ValueError(f"count must not be negative, got {count}.")
    if amplitude is None:
        if not decay > 1:
            raise ValueError(
                f"decay must be above 1, got {decay}. For a slower one, give amplitude=."
            )
        amplitude = 0.9 / zeta(decay)
    number = np.arange(1, count + 1)
    order = np.floor(np.sqrt(0.25 + 2 * number) - 0.5).astype(int)

    def shapes(sites: Sites) -> np.ndarray:
        waves = np.cos(2 * np.pi * sites.x[:2, ..., None] * np.arange(order.max(initial=0) + 1))
        values = np.empty((*sites.x.shape[1:], count))
        for k in np.unique(order):  # Each order's modes are neighbours, so slices serve.
            start, length = np.searchsorted(order, k), (order == k).sum()
            factors = waves[0][..., :length], waves[1][..., k::-1][..., :length]
            np.multiply(*factors, out=values[..., start : start + length])
        return values

    amplitudes = to_host(_amplitudes(amplitude, count)) / (1.0 * number) ** decay
    return Modes(_amplitudes(amplitudes, count), shapes, may_jump=False)


def _amplitudes(values: ArrayLike, count: int) -> Float[jax.Array, " count"]:
    (array,) = as_floats([values], "the amplitudes")
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"amplitudes must be one number or have shape ({count},), got {array.shape}."
        )
    return deferred((array if is_traced(array) else np.asarray(array)) * np.ones(count))
