"""Deterministic finite elements in 2D and 3D. Runs on the CPU and never imports JAX."""

from .meshes import Mesh
from .spaces import Space

__all__ = ["Mesh", "Space"]
