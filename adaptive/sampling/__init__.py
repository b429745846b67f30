"""Samples of the solution, exact or projected, as coordinates in a spatial basis."""

from .basis import SpatialBasis
from .exact import ExactSamples, Snapshots
from .galerkin import Projected, project
from .projected import ProjectedSamples
from .sampler import Keeper, Sampler, disagreement

__all__ = [
    "ExactSamples", "Keeper", "Projected", "ProjectedSamples", "Sampler", "Snapshots",
    "SpatialBasis", "disagreement", "project",
]  # fmt: skip
