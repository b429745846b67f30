"""Data that depends on parameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .data import Data, evaluate


@dataclass(frozen=True, eq=False)
class Parametric:
    """function(x, y[columns]), for one parameter vector y."""

    function: Callable[[np.ndarray, np.ndarray], ArrayLike]
    columns: tuple[int, ...]

    def __call__(
        self, x: Float[np.ndarray, "d *points"], y: Float[np.ndarray, "n count"], name: str
    ) -> Float[np.ndarray, "*points n"]:
        values = np.empty((len(y), *x.shape[1:]))
        for k, own in enumerate(y[:, self.columns]):
            values[k] = evaluate(lambda x, own=own: self.function(x, own), x, name)
        return np.moveaxis(values, 0, -1)


Piece = tuple[str, Int[np.ndarray, " k"], Data | Parametric]
"""What to call it in a message, where it holds, and its data."""


@dataclass(frozen=True, eq=False)
class Varying:
    """Values at fixed points. Where ``owners`` is not -1, they are those of that random piece."""

    x: Float[np.ndarray, "d points"]
    fixed: Float[np.ndarray, " points"]
    owners: Int[np.ndarray, " points"]
    random: tuple[tuple[str, Parametric], ...]

    @classmethod
    def of(cls, x: Float[np.ndarray, "d points"], pieces: Iterable[Piece]) -> "Varying":
        """Zero outside the pieces. Where they overlap, the last one counts."""
        fixed, owners = np.zeros(x.shape[1]), np.full(x.shape[1], -1)
        random: list[tuple[str, Parametric]] = []
        for name, at, data in pieces:
            if isinstance(data, Parametric):
                fixed[at], owners[at] = 0, len(random)
                random.append((name, data))
            else:
                fixed[at], owners[at] = evaluate(data, x[:, at], name), -1
        return cls(x, fixed, owners, tuple(random))

    @property
    def is_random(self) -> Bool[np.ndarray, " points"]:
        return self.owners >= 0

    def picked(self, numbers: Int[np.ndarray, " k"] | slice) -> "Varying":
        return Varying(self.x[:, numbers], self.fixed[numbers], self.owners[numbers], self.random)

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "points #n"]:
        """Without a random piece there is one column for all."""
        values = np.repeat(self.fixed[:, None], len(y) if self.random else 1, axis=1)
        for k, (name, data) in enumerate(self.random):
            if (at := self.owners == k).any():
                values[at] = data(self.x[:, at], y, name)
        return values
