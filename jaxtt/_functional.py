"""Polynomials of many variables whose coefficients are a train."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Float
from numpy.typing import ArrayLike

from . import _moments
from ._algebra import contract_rows
from ._arrays import Array, as_floats, unwrap, wrap
from ._bases import Basis
from ._linalg import apply_middle, matmul
from ._train import TT, abbreviate

_BLOCK = 4096  # points evaluated together, so that the work stays in the cache


class FunctionalTT(eqx.Module):
    """f(y) = Σ_μ coefficients[μ] P_μ(y), with independent variables under the bases' own laws.

    Args:
        coefficients: one mode per variable. A vector-valued function has one more mode in front,
            which numbers the outputs.
        bases: one basis for all variables of a scalar function, or a sequence with one each.
    """

    coefficients: TT
    bases: tuple[Basis, ...] = eqx.field(static=True)

    def __init__(self, coefficients: TT, bases: Basis | Sequence[Basis]) -> None:
        if not isinstance(coefficients, TT):
            raise TypeError(f"coefficients must be a TT, got {type(coefficients).__name__}.")
        modes = len(coefficients.cores)
        one_for_outputs = not isinstance(bases, Basis) and len(bases) == modes - 1
        self.coefficients = coefficients
        self.bases = per_variable(bases, modes - one_for_outputs)

    @property
    def cores(self) -> tuple[Float[jax.Array, "_ _ _"], ...]:
        return self.coefficients.cores

    @property
    def output_shape(self) -> tuple[int, ...]:
        """() for a scalar function, else (number of outputs,)."""
        return self.coefficients.shape[: len(self.cores) - len(self.bases)]

    @property
    def degrees(self) -> tuple[int, ...]:
        """The highest degree in each variable."""
        return tuple(size - 1 for size in self.coefficients.shape[len(self.output_shape) :])

    def _split(self) -> tuple[Float[Array, "outputs r"], list[Array]]:
        """The matrix from the first rank to the outputs, and the variables' cores."""
        xp, cores = unwrap(list(self.cores))
        return (
            (cores[0][0], cores[1:])
            if self.output_shape
            else (xp.ones((1, 1), cores[0].dtype), cores)
        )

    def _shaped(self, values: Float[Array, "*batch outputs"]) -> Any:
        return wrap(values if self.output_shape else values[..., 0])

    def __call__(self, y: ArrayLike) -> Float[jax.Array, "*batch_and_outputs"]:
        """Values of shape (..., *output_shape) at points ``y`` of shape (..., variables).

        Raises:
            ValueError: for a wrong shape, NaN or infinity.
        """
        (points,) = as_floats([y], "y")
        count = len(self.bases)
        if points.shape[-1:] != (count,):
            raise ValueError(f"y must have shape (n, {count}) or ({count},), got {points.shape}.")
        xp, (points, (head, cores)) = unwrap((points, self._split()))
        if not count:
            return self._shaped(xp.broadcast_to(head[:, 0], (*points.shape[:-1], len(head))))
        flat = points.reshape(-1, count)
        block = _BLOCK if xp is not jax.numpy else max(len(flat), 1)
        parts = []
        for start in range(0, max(len(flat), 1), block):
            columns = zip(self.bases, flat[start : start + block].T, cores, strict=True)
            rows = [basis._values(column, core.shape[1]) for basis, column, core in columns]
            parts.append(contract_rows(cores, rows))
        values = matmul(xp.concatenate(parts), head.T)
        return self._shaped(values.reshape(*points.shape[:-1], len(head)))

    def mean(self) -> Float[jax.Array, "*outputs"]:
        """The expected value, of shape ``output_shape``."""
        head, cores = self._split()
        return self._shaped(matmul(head, _moments.right_moments(cores, head)[0][0])[:, 0])

    def variance(self) -> Float[jax.Array, "*outputs"]:
        """The variance of each output. The mean is never subtracted, so nothing cancels."""
        head, cores = self._split()
        covariance = _moments.right_moments(cores, head)[0][1]
        return self._shaped((matmul(head, covariance) * head).sum(axis=1).clip(0))

    def in_basis(self, bases: Basis | Sequence[Basis]) -> "FunctionalTT":
        """The same polynomial in other bases, so that its moments refer to their laws."""
        targets = per_variable(bases, len(self.bases))
        _, cores = unwrap(list(self.cores))
        for k, (own, target) in enumerate(
            zip(self.bases, targets, strict=True), len(self.output_shape)
        ):
            if own != target:
                change = own.change_to(target, cores[k].shape[1]).astype(cores[k].dtype)
                cores[k] = apply_middle(change, cores[k])
        return FunctionalTT(TT._of(cores), targets)

    def __repr__(self) -> str:
        kinds = "/".join(sorted({type(basis).__name__ for basis in self.bases}))
        output = f"{self.output_shape[0]} outputs" if self.output_shape else "scalar"
        return (
            f"FunctionalTT({len(self.bases)} {kinds} variables, {output}, "
            f"degrees={abbreviate(self.degrees)}, max rank {max(self.coefficients.ranks)})"
        )


def per_variable(bases: Basis | Sequence[Basis], count: int) -> tuple[Basis, ...]:
    """One basis for each of ``count`` variables."""
    if isinstance(bases, Basis):
        return (bases,) * count
    if not isinstance(bases, Sequence) or not all(isinstance(basis, Basis) for basis in bases):
        raise TypeError(
            f"Expected a basis such as jaxtt.Legendre(), or a list of them, got {bases!r}."
        )
    if len(bases) != count:
        raise ValueError(f"There are {count} variables but {len(bases)} bases. Give one for each.")
    return tuple(bases)
