"""Tensor trains on JAX. Importing it changes no JAX setting, and results keep their dtype."""

from .learning import fit, learn
from .polynomials import (
    FunctionalTT,
    Hermite,
    Law,
    Legendre,
    gaussian_copula,
    load,
    plot_density,
    plot_sobol,
)
from .solvers import cross, exp, linear_solve
from .trains import TT, TTOperator, round_product, round_sum

__all__ = [
    "TT",
    "FunctionalTT",
    "Hermite",
    "Law",
    "Legendre",
    "TTOperator",
    "cross",
    "exp",
    "fit",
    "gaussian_copula",
    "learn",
    "linear_solve",
    "load",
    "plot_density",
    "plot_sobol",
    "round_product",
    "round_sum",
]
