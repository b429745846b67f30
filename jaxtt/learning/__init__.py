"""Sparse polynomial expansions that choose their own terms, and know their own error."""

from .designs import Design, christoffel_points, christoffel_weights, design_matrix
from .growth import OVERSAMPLING, Growth, fit_terms, grow_on_given_samples, more_terms
from .least_squares import Expansion, LeastSquares, fit_bytes
from .terms import Terms, constant_term
from .trains import principal_outputs, to_cores
from .validation_points import ValidationPoints

__all__ = [
    "OVERSAMPLING",
    "Design",
    "Expansion",
    "Growth",
    "LeastSquares",
    "Terms",
    "ValidationPoints",
    "christoffel_points",
    "christoffel_weights",
    "constant_term",
    "design_matrix",
    "fit_bytes",
    "fit_terms",
    "grow_on_given_samples",
    "more_terms",
    "principal_outputs",
    "to_cores",
]
