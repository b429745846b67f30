"""Boundary conditions on a space."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ._space import Space


@dataclass(frozen=True, eq=False)
class Boundary:
    """Dirichlet values and Neumann fluxes, as arrays."""

    free: Bool[np.ndarray, " size"]
    values: Float[np.ndarray, " size"]
    """The Dirichlet values, and zero at free nodes."""
    dirichlet_edges: Bool[np.ndarray, " e"]
    fluxes: Float[np.ndarray, "e g"]
    """The prescribed a ∂u/∂n at the quadrature points of each edge, and zero where there is none.
    """
    load: Float[np.ndarray, " size"]
    """The integral of the fluxes against each basis function."""

    @classmethod
    def of(cls, space: Space) -> "Boundary":
        """Zero values on the whole boundary."""
        topology, tables = space.mesh._topology, space._reference
        owner_dofs, sides = space._dofs[topology.neighbours[:, 0]], topology.sides[:, 0]
        edge_nodes = np.take_along_axis(owner_dofs, tables.side_nodes[sides], axis=1)
        free = np.ones(space.size, dtype=bool)
        free[edge_nodes[topology.on_boundary]] = False
        fluxes = np.zeros((len(sides), len(tables.side_points)))
        return cls(free, np.zeros(space.size), topology.on_boundary, fluxes, np.zeros(space.size))
