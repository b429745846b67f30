"""Tensor trains and operators, their algebra and their rounding."""

from .algebra import add, contract_rows, decompose, entries, kronecker, norm
from .operators import TTOperator, apply_core
from .rounding import Truncation, orthogonalise_cores, reverse, right_factors, round_cores
from .sketching import product_cores, round_product, round_sum, sketched_factors
from .train import TT, Trusted, abbreviate, finite
from .vector_space import VectorSpace

__all__ = [
    "TT",
    "TTOperator",
    "Truncation",
    "Trusted",
    "VectorSpace",
    "abbreviate",
    "add",
    "apply_core",
    "contract_rows",
    "decompose",
    "entries",
    "finite",
    "kronecker",
    "norm",
    "orthogonalise_cores",
    "product_cores",
    "reverse",
    "right_factors",
    "round_cores",
    "round_product",
    "round_sum",
    "sketched_factors",
]  # fmt: skip
