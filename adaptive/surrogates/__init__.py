"""The solution as a train, what it is discretised with, and figures of its error."""

from .discretisation import Discretisation, Draws, Pairs
from .estimate import Estimate, root
from .reduced_model import FactorBlock, ReducedEquation, ReducedModel
from .surrogate import Surrogate
from .verification import coefficient_error, field_error, sampled_error

__all__ = [
    "Discretisation", "Draws", "Estimate", "FactorBlock", "Pairs", "ReducedEquation",
    "ReducedModel", "Surrogate", "coefficient_error", "field_error", "root", "sampled_error",
]  # fmt: skip
