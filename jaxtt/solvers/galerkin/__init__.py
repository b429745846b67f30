"""The Galerkin sweep: from an affinely decomposed linear system to the train of its solution."""

from .bond import DRAWS_PER_RANK
from .factors import Factors, OpaqueFactors, ProductFactors, StackedFactors
from .kernels import AffineTerms, assemble_systems, solve_systems
from .solution import galerkin_sweep
from .sweep import Sweep, sweep, sweep_bytes
from .systems import AffineSystem

__all__ = [
    "DRAWS_PER_RANK", "AffineSystem", "AffineTerms", "Factors", "OpaqueFactors", "ProductFactors",
    "StackedFactors", "Sweep", "assemble_systems", "galerkin_sweep", "solve_systems", "sweep",
    "sweep_bytes",
]  # fmt: skip
