"""Tensor trains on JAX. Importing it changes no JAX setting, and results keep their dtype."""

from ._bases import Hermite, Legendre
from ._functional import FunctionalTT
from ._train import TT

__all__ = ["TT", "FunctionalTT", "Hermite", "Legendre"]
