"""What the loop carries from one step to the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxtt.learning import Design, Terms

from .._setup import Setup
from .._space import Space
from ..estimators import Residuals
from ..sampling import Snapshots

FIRST_ERROR = 0.1  # stands in for η over the flux before there is an estimate


class Level(Setup):
    """A set-up, with what measures residuals on its mesh."""

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self, self.typical)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The discretisation of the next step."""

    space: Space
    snapshots: Snapshots
    """Those that are taken over, or to be solved again."""
    num_samples: int
    """The least that the next fit will have."""
    relative_error: float = FIRST_ERROR
    """The last η over the flux. Rounding and compression are fractions of it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperPlan(Plan):
    expected: tuple[Float[np.ndarray, " _"], ...]
    """For each mode and degree, the expected size of that term relative to the mean."""

    @property
    def sizes(self) -> list[int]:
        """The number of polynomials in each mode: the paper's d."""
        return [len(terms) for terms in self.expected]

    @property
    def active(self) -> list[int]:
        return [mode for mode, size in enumerate(self.sizes) if size > 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class LearningPlan(Plan):
    terms: Terms
    design: Design
    goal: float | None = None
    """The relative error of the fit and its samples together. None stands for the mean field."""
    projection_pays: bool = False
    """With the built-in solver."""
