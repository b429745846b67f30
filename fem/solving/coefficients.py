"""Coefficients at fixed points, as functions of the parameters. Workers can unpickle them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..meshes import Parametric

Coefficient = Callable[[Float[np.ndarray, "n count"]], Float[np.ndarray, "m q n"]]
"""From n parameter vectors to the coefficient's values at q points in each cell.

It uses their first entries, as the data may have further ones.
"""


@dataclass(frozen=True, eq=False)
class ParametricCoefficient:
    """The ``Coefficient`` offset + modes @ y, or its exponential."""

    offset: Float[np.ndarray, "m q"]
    shapes: Float[np.ndarray, "m q count"]
    amplitudes: Float[np.ndarray, " count"]
    exponential: bool

    @property
    def modes(self) -> Float[np.ndarray, "m q count"]:
        """They are not kept, as with many parameters the table is the largest thing on a mesh."""
        return self.shapes * self.amplitudes

    def __call__(self, y: Float[np.ndarray, "n _"]) -> Float[np.ndarray, "m q n"]:
        count = len(self.amplitudes)
        flat = self.shapes.reshape(self.offset.size, count) @ (y[:, :count] * self.amplitudes).T
        values = flat.reshape(*self.offset.shape, len(y))
        values += self.offset[:, :, None]
        with np.errstate(over="ignore"):  # positive_values reports infinite ones.
            return np.exp(values, out=values) if self.exponential else values


@dataclass(frozen=True, eq=False)
class CalledCoefficient:
    """The ``Coefficient`` function(x, y), called for one y at a time."""

    function: Parametric
    x: Float[np.ndarray, "d m q"]

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "m q n"]:
        return np.ascontiguousarray(self.function(self.x, y, "The field"))


def positive_values(
    coefficient: Coefficient, y: Float[np.ndarray, "n count"]
) -> Float[np.ndarray, "m q n"]:
    """The coefficient's values. Raises ValueError if one is not positive and finite."""
    values = coefficient(y)
    if not 0 < values.min() <= values.max() < np.inf:
        valid = ((values > 0) & (values < np.inf)).all(axis=(0, 1))
        raise ValueError(
            f"The coefficient is not positive and finite at y = {y[valid.argmin()]}. It must not "
            "reach zero: lower the amplitudes of the modes or raise the mean."
        )
    return values
