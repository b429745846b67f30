"""The arithmetic operators that trains, operators and functions share."""

from abc import abstractmethod
from numbers import Real
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np


def is_number(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray):
        return value.ndim == 0 and value.dtype.kind != "c"
    return isinstance(value, Real)


class VectorSpace(eqx.Module):
    """Sums, differences and multiples, which are exact: they never round."""

    # NumPy then leaves `np.float64(2) * train` to us.
    __array_ufunc__ = None

    @abstractmethod
    def _plus(self, other: Self) -> Self: ...

    @abstractmethod
    def _scaled(self, factor: Any) -> Self: ...

    def _one(self) -> Self:
        """What the number 1 stands for in a sum."""
        raise TypeError(f"A number cannot be added to a {type(self).__name__}.")

    def _times(self, other: Self) -> Self:
        return NotImplemented

    def __add__(self, other: Any) -> Self:
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return self
        if is_number(other):
            return self._plus(self._one()._scaled(other))
        return self._plus(other) if isinstance(other, type(self)) else NotImplemented

    def __mul__(self, other: Any) -> Self:
        if is_number(other):
            return self._scaled(other)
        return self._times(other) if isinstance(other, type(self)) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self._scaled(-1.0)

    def __sub__(self, other: Any) -> Self:
        return self + -other

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __truediv__(self, other: Any) -> Self:
        return self._scaled(1 / other) if is_number(other) else NotImplemented
