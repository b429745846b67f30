"""Laws and their bases, and polynomials whose coefficients are a train."""

from .bases import Basis, Hermite, Legendre, describe_bases, draw, restore_bases
from .functional import Constant, FunctionalTT, Sobol, degree_sizes, per_variable
from .loading import load
from .moments import sandwich
from .special_cores import product, selection

__all__ = [
    "Basis", "Constant", "FunctionalTT", "Hermite", "Legendre", "Sobol", "degree_sizes",
    "describe_bases", "draw", "load", "per_variable", "product", "restore_bases", "sandwich",
    "selection",
]  # fmt: skip
