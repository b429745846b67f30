"""Deterministic finite elements on triangles. Runs on the CPU and never imports JAX."""

from ._mesh import Mesh
from ._space import Space

__all__ = ["Mesh", "Space"]
