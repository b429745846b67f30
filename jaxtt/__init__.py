"""Tensor trains on JAX. Importing it changes no JAX setting, and results keep their dtype."""

from .learning import fit
from .polynomials import FunctionalTT, Hermite, Legendre, load
from .solvers import cross, exp, linear_solve
from .trains import TT, TTOperator, round_product, round_sum

__all__ = [
    "TT",
    "FunctionalTT",
    "Hermite",
    "Legendre",
    "TTOperator",
    "cross",
    "exp",
    "fit",
    "linear_solve",
    "load",
    "round_product",
    "round_sum",
]
