"""What the loop carries from one step to the next."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ._space import Space


@dataclass(frozen=True, eq=False)
class Samples:
    """Parameters, and the solutions on the current mesh for as many of them as are solved."""

    y: Float[np.ndarray, "n count"]
    origins: Int[np.ndarray, "n count"]
    """The multi-index ν of the density P_ν² that each was drawn from."""
    solutions: Float[np.ndarray, "solved size"]

    @classmethod
    def none(cls, space: Space) -> "Samples":
        y = np.zeros((0, len(space.laws)))
        return cls(y, y.astype(int), np.zeros((0, space.elements.size)))


@dataclass(frozen=True, eq=False)
class Plan:
    """The discretisation of the next step."""

    space: Space
    expected: tuple[Float[np.ndarray, " _"], ...]
    """For each mode and degree, the expected size of that term relative to the mean."""
    num_samples: int
    samples: Samples
    """Those that are taken over."""
    relative_error: float
    """The last η over the flux. Rounding and compression are fractions of it."""

    @property
    def sizes(self) -> list[int]:
        """The number of polynomials in each mode: the paper's d."""
        return [len(terms) for terms in self.expected]

    @property
    def active(self) -> list[int]:
        return [mode for mode, size in enumerate(self.sizes) if size > 1]
