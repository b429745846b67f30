"""Trains from equations and black boxes: linear systems, Galerkin sweeps, cross and ExpTT."""

from .cross_approximation import cross
from .exponential import exp
from .galerkin import (
    DRAWS_PER_RANK,
    AffineSystem,
    AffineTerms,
    Factors,
    OpaqueFactors,
    ProductFactors,
    StackedFactors,
    Sweep,
    assemble_systems,
    galerkin_sweep,
    solve_systems,
    sweep,
    sweep_bytes,
)
from .linear_systems import linear_solve

__all__ = [
    "DRAWS_PER_RANK", "AffineSystem", "AffineTerms", "Factors", "OpaqueFactors", "ProductFactors",
    "StackedFactors", "Sweep", "assemble_systems", "cross", "exp", "galerkin_sweep", "linear_solve",
    "solve_systems", "sweep", "sweep_bytes",
]  # fmt: skip
