"""Finite element spaces, their tables, and an equation's terms and boundary conditions on them."""

from .boundary import Boundary, checked_film
from .bubbles import Bubbles
from .cell_moments import Moments, moments, nodal_loads
from .conditions import Conditions
from .equation import Equation, Tensor, metrics, tensor_at, times
from .reference_cell import ELEMENTS, on_sides, reference
from .regions import Region, integration_weights, rules_in, rules_on
from .space import Space

__all__ = [
    "ELEMENTS", "Boundary", "Bubbles", "Conditions", "Equation", "Moments", "Region", "Space",
    "Tensor", "checked_film", "integration_weights", "metrics", "moments", "nodal_loads",
    "on_sides", "reference", "rules_in", "rules_on", "tensor_at", "times",
]  # fmt: skip
