"""A solve for each sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxtt.backend import pad_to

from .basis import SpatialBasis

Solve = Callable[[Float[np.ndarray, "n count"], int], Float[np.ndarray, "n size"]]
"""From parameters, and how many were solved on this mesh before, to the solutions."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Parameters, and the solutions on the current mesh for as many of them as are solved."""

    y: Float[np.ndarray, "n count"]
    solutions: Float[np.ndarray, "solved size"]

    @classmethod
    def unsolved(cls, y: Float[np.ndarray, "n count"], size: int) -> "Snapshots":
        return cls(y, np.zeros((0, size)))

    @property
    def pending(self) -> int:
        return len(self.y) - len(self.solutions)

    def solved(self, solve: Solve, more: Float[np.ndarray, "_ count"] | None = None) -> "Snapshots":
        """With all of these parameters solved, and ``more``."""
        y, done = self.y if more is None else np.vstack([self.y, more]), len(self.solutions)
        if len(y) == done:
            return self
        return Snapshots(y, np.vstack([self.solutions, solve(y[done:], done)]))


class ExactSamples:
    """A ``learning`` model that solves at every point, but never twice at one."""

    error = 0.0
    """Relative to the solver's own samples."""

    def __init__(self, basis: SpatialBasis, snapshots: Snapshots, solve: Solve) -> None:
        self.basis, self._solve, self._values = basis, solve, np.zeros((0, 0))
        self.snapshots = Snapshots(snapshots.y[: len(snapshots.solutions)], snapshots.solutions)

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        fresh = y[len(self._values) :]
        known = {row.tobytes() for row in self.snapshots.y}
        is_new = np.array([row.tobytes() not in known for row in fresh], dtype=bool)
        self.snapshots = self.snapshots.solved(self._solve, fresh[is_new])
        numbers = {row.tobytes(): k for k, row in enumerate(self.snapshots.y)}
        found = self.basis.include(self.snapshots.solutions[[numbers[r.tobytes()] for r in fresh]])
        self._values = np.vstack(
            [pad_to(self._values, (len(self._values), len(self.basis))), found]
        )
        return self._values
