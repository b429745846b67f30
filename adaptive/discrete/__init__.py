"""A problem on one finite element space: its tables, solves and residuals."""

from .discrete_problem import DiscreteProblem
from .residuals import Residuals
from .riesz import sparse_product
from .weak_terms import POINTS

__all__ = ["POINTS", "DiscreteProblem", "Residuals", "sparse_product"]
