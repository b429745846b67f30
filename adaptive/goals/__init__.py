"""Quantities of interest: their functionals, dual solutions and errors."""

from .checks import MEAN_ERRORS, Check, GoalErrors
from .functionals import Functionals
from .goal import Goal, Goals, by_name
from .quantities import (
    BallMean,
    Expected,
    Flux,
    Integral,
    Quantities,
    Quantity,
    checked_quantities,
    resolving,
)
from .samples import GoalSamples

__all__ = [
    "MEAN_ERRORS", "BallMean", "Check", "Expected", "Flux", "Functionals", "Goal", "GoalErrors",
    "GoalSamples", "Goals", "Integral", "Quantities", "Quantity", "by_name", "checked_quantities",
    "resolving",
]  # fmt: skip
