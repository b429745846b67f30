"""Laws and their bases, and polynomials whose coefficients are a train."""

from .bases import Basis, Hermite, Legendre
from .evaluation import evaluate
from .functional import Constant, FunctionalTT, degree_sizes
from .importance import far_draws
from .law import Law
from .loading import load
from .log_law import LogLaw, decades
from .moments import faint_level, rounding_noise, sandwich
from .plots import plain_label, plot_density, plot_sobol
from .sensitivity import Sobol
from .special_cores import product, selection
from .tables import column_labels, in_order
from .variables import (
    Laws,
    Variables,
    describe_bases,
    draw,
    gaussian_copula,
    restore_bases,
    stratified_draw,
)

__all__ = [
    "Basis", "Constant", "FunctionalTT", "Hermite", "Law", "Laws", "Legendre", "LogLaw", "Sobol",
    "Variables", "column_labels", "decades", "degree_sizes", "describe_bases", "draw", "evaluate",
    "faint_level", "far_draws", "gaussian_copula", "in_order", "load", "plain_label",
    "plot_density", "plot_sobol", "product", "restore_bases", "rounding_noise", "sandwich",
    "selection", "stratified_draw",
]  # fmt: skip
