"""Trains from samples: terms that are learned, least squares, ALS and validation."""

from .als import AlsData, als_sweep, least_local_eigenvalue, regress_by_als
from .designs import Design, christoffel_points, design_matrix
from .expanding import expanded
from .fitting import fit
from .growth import OVERSAMPLING, Growth, fit_terms, more_terms
from .learner import learn
from .least_squares import Expansion, LeastSquares, fit_bytes
from .prior_fit import DampedLeastSquares, largest_indices
from .tails import reach
from .terms import Terms, candidate_bytes, constant_term
from .trains import principal_outputs, to_cores
from .validation_points import Tails, ValidationPoints

__all__ = [
    "OVERSAMPLING", "AlsData", "DampedLeastSquares", "Design", "Expansion", "Growth",
    "LeastSquares", "Tails", "Terms", "ValidationPoints", "als_sweep", "candidate_bytes",
    "christoffel_points", "constant_term", "design_matrix", "expanded", "fit", "fit_bytes",
    "fit_terms", "largest_indices", "learn", "least_local_eigenvalue", "more_terms",
    "principal_outputs", "reach", "regress_by_als", "to_cores",
]  # fmt: skip
