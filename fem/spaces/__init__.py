"""Finite element spaces, their tables, and boundary conditions on them."""

from .boundary import Boundary, Conditions
from .bubbles import Bubbles
from .reference_triangle import CORNERS, reference
from .regions import Region, integration_weights
from .space import Space

__all__ = [
    "CORNERS", "Boundary", "Bubbles", "Conditions", "Region", "Space", "integration_weights",
    "reference",
]  # fmt: skip
