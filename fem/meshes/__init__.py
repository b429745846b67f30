"""Triangle meshes: their topology, geometry, bisection and files, and data on them."""

from .data import Data, NamedData, Piecewise, evaluate, named, on_mesh
from .geometry import Geometry, lattice
from .mesh import Mesh
from .topology import SIDES, components

__all__ = [
    "SIDES", "Data", "Geometry", "Mesh", "NamedData", "Piecewise", "components", "evaluate",
    "lattice", "named", "on_mesh",
]  # fmt: skip
