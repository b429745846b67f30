"""A problem on one finite element space: its tables, solves and residuals."""

from .discrete_problem import DiscreteProblem
from .residuals import POINTS, Residuals
from .riesz import sparse_product

__all__ = ["POINTS", "DiscreteProblem", "Residuals", "sparse_product"]
