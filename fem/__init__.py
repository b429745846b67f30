"""Deterministic finite elements on triangles. Runs on the CPU and never imports JAX."""

from .meshes import Mesh
from .spaces import Space

__all__ = ["Mesh", "Space"]
