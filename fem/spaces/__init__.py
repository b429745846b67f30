"""Functions on triangles beyond the Lagrange elements."""

from .bubbles import Bubbles

__all__ = ["Bubbles"]
