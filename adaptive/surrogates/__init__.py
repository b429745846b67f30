"""The solution as a train, what it is discretised with, and figures of its error."""

from .discretisation import Discretisation, Draws, Pairs
from .estimate import Estimate, root
from .surrogate import Surrogate
from .verification import coefficient_error, field_error, sampled_error, stratified_draw

__all__ = [
    "Discretisation", "Draws", "Estimate", "Pairs", "Surrogate", "coefficient_error", "field_error",
    "root", "sampled_error", "stratified_draw",
]  # fmt: skip
