"""Samples of the solution, exact or projected, as coordinates in a spatial basis."""

from .basis import SpatialBasis
from .decomposition import AffineDecomposition
from .exact import ExactSamples, Snapshots
from .galerkin import Projections
from .projected import ProjectedSamples
from .reduction import Reduction
from .sampler import Keeper, Sampler, disagreement

__all__ = [
    "AffineDecomposition", "ExactSamples", "Keeper", "ProjectedSamples", "Projections",
    "Reduction", "Sampler", "Snapshots", "SpatialBasis", "disagreement",
]  # fmt: skip
