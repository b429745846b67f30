"""Tensor trains on JAX. Importing it changes no JAX setting, and results keep their dtype."""

from ._bases import Hermite, Legendre
from ._cross import cross
from ._exponential import exp
from ._fit import fit
from ._functional import FunctionalTT
from ._linear_solve import linear_solve
from ._loading import load
from ._operator import TTOperator
from ._sketching import round_product, round_sum
from ._train import TT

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
