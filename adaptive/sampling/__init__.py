"""Samples of the solution, exact or projected, as coordinates in a spatial basis."""

from .basis import SpatialBasis
from .exact import ExactSamples, Snapshots
from .projected import ProjectedSamples
from .sampler import Keeper, Sampler, disagreement

__all__ = [
    "ExactSamples", "Keeper", "ProjectedSamples", "Sampler", "Snapshots", "SpatialBasis",
    "disagreement",
]  # fmt: skip
