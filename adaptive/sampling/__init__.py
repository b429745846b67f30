"""Samples of the solution, exact or projected, as coordinates in a spatial basis."""

from .basis import SpatialBasis
from .exact import ExactSamples, Snapshots, Solve
from .projected import ProjectedSamples

__all__ = ["ExactSamples", "ProjectedSamples", "Snapshots", "Solve", "SpatialBasis"]
