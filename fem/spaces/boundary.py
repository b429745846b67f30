"""Boundary conditions, as given and as arrays on a space."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from ..meshes import Data, Mesh, NamedData, components, evaluate, named
from .space import Space

Part = tuple[str, Int[np.ndarray, " k"], Data]
"""What to call it in a message, its edges, and its data."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """Dirichlet values and Neumann fluxes. Data without names covers what the other leaves."""

    dirichlet: NamedData = 0.0
    neumann: NamedData = 0.0

    def parts(self, mesh: Mesh) -> tuple[list[Part], list[Part]]:
        """The Dirichlet and the Neumann parts. Raises ValueError if they pose no problem."""
        fixed = _named_parts(self.dirichlet, mesh, "The Dirichlet value")
        flowing = _named_parts(self.neumann, mesh, "The Neumann flux")
        rest, is_fixed = mesh.topology.on_boundary, np.zeros(len(mesh.topology.edges), dtype=bool)
        for _, edges, _ in fixed:
            rest[edges] = False
        for name, edges, _ in flowing:
            if not rest[edges].all():
                raise ValueError(f"{name} is given on edges that have a condition. Remove one.")
            rest[edges] = False
        if not isinstance(self.dirichlet, Mapping):
            if not isinstance(self.neumann, Mapping) and self.neumann != 0:
                raise ValueError(
                    "With a Neumann flux everywhere, there is no Dirichlet boundary. Say where "
                    "one of them holds, as in dirichlet={'left': 0.0}."
                )
            fixed.append(("The Dirichlet value", np.flatnonzero(rest), self.dirichlet))
        elif not isinstance(self.neumann, Mapping):
            flowing.append(("The Neumann flux", np.flatnonzero(rest), self.neumann))
        for _, edges, _ in fixed:
            is_fixed[edges] = True
        _check_anchored(mesh, is_fixed)
        return [part for part in fixed if len(part[1])], [part for part in flowing if len(part[1])]


def _named_parts(data: NamedData, mesh: Mesh, what: str) -> list[Part]:
    parts = []
    for name, part in data.items() if isinstance(data, Mapping) else ():
        edges = mesh.topology.find(named(mesh.boundaries, name, "boundary"))
        if not mesh.topology.on_boundary[edges].all():
            raise ValueError(
                f"The boundary {name!r} has edges inside the domain, where no condition can hold."
            )
        parts.append((f"{what} on {name!r}", edges, part))
    return parts


def _check_anchored(mesh: Mesh, is_fixed: Bool[np.ndarray, " e"]) -> None:
    neighbours = mesh.topology.neighbours
    pieces = components(neighbours, len(mesh.triangles))
    loose = ~np.isin(pieces, pieces[neighbours[is_fixed, 0]])
    if loose.any():
        where = f" on its piece near {mesh.points[mesh.triangles[loose.argmax(), 0]]}"
        raise ValueError(
            f"The domain has no Dirichlet boundary{where * bool(is_fixed.any())}, so the solution "
            "is not unique. Fix its value on some boundary, as in dirichlet={'left': 0.0}."
        )


@dataclass(frozen=True, eq=False)
class Boundary:
    """The conditions as arrays. Each edge has g quadrature points."""

    free: Bool[np.ndarray, " size"]
    values: Float[np.ndarray, " size"]
    """The Dirichlet values. Free nodes hold one of them, so that a constant has no gradient."""
    dirichlet_edges: Bool[np.ndarray, " e"]
    missed_slopes: Float[np.ndarray, "e g"]
    """The derivative, along each edge, of what the interpolant misses of the Dirichlet values."""
    fluxes: Float[np.ndarray, "e g"]
    """The prescribed a ∂u/∂n, and zero where there is none."""
    load: Float[np.ndarray, " size"]
    """The integral of the fluxes against each basis function."""

    @classmethod
    def of(cls, space: Space, conditions: Conditions) -> "Boundary":
        """Raises ValueError for conditions that pose no problem, or values that jump."""
        topology, tables = space.mesh.topology, space.reference
        fixed, flowing = conditions.parts(space.mesh)
        edge_nodes = space.edge_nodes
        fluxes, slopes = np.zeros((2, len(edge_nodes), len(tables.side_points)))
        dirichlet_edges = np.zeros(len(edge_nodes), dtype=bool)
        nodes = [edge_nodes[edges] for _, edges, _ in fixed]
        given = [
            evaluate(data, space.nodes.T[:, at], name)
            for (name, _, data), at in zip(fixed, nodes, strict=True)
        ]
        values, free = np.full(space.size, given[0][0, 0]), np.ones(space.size, dtype=bool)
        scale = max(np.abs(part).max() for part in given)
        for (name, edges, data), at, part in zip(fixed, nodes, given, strict=True):
            if (clash := ~free[at] & (np.abs(values[at] - part) > 1e-7 * scale)).any():
                raise ValueError(
                    f"{name} differs from its neighbour's at x = {space.nodes[at[clash][0]]}. A "
                    "jump has infinite energy: make the values meet, or leave a gap between them."
                )
            values[at], free[at], dirichlet_edges[edges] = part, False, True
            if callable(data):
                slopes[edges] = _missed_slopes(space, edges, data, name)

        load = np.zeros(space.size)
        for name, edges, data in flowing:
            fluxes[edges] = evaluate(data, _along(space.mesh, edges, tables.side_points), name)
            weighted = (
                fluxes[edges] * tables.side_weights * space.geometry.edge_lengths[edges, None]
            )
            local = np.einsum("eg,egl->el", weighted, tables.side_values[topology.sides[edges, 0]])
            np.add.at(load, space.dofs[topology.neighbours[edges, 0]], local)
        return cls(free, values, dirichlet_edges, slopes, fluxes, load)

    @property
    def is_homogeneous(self) -> bool:
        return not (self.values.any() or self.missed_slopes.any())

    @property
    def level(self) -> float:
        """One of the Dirichlet values. Differences from it keep their digits."""
        return float(self.values[self.free.argmax()])


def _along(
    mesh: Mesh, edges: Int[np.ndarray, " k"], shares: Float[np.ndarray, " g"]
) -> Float[np.ndarray, "2 k g"]:
    start, end = mesh.points[mesh.topology.edges[edges]].transpose(1, 2, 0)[..., None]
    return start + shares * (end - start)


def _missed_slopes(
    space: Space, edges: Int[np.ndarray, " k"], data: Data, name: str
) -> Float[np.ndarray, "k g"]:
    """An interpolant of a much higher degree stands in for the function's own derivative."""
    slopes = []
    for points in (chebyshev.chebpts2(space.degree + 7), np.linspace(-1, 1, space.degree + 1)):
        values = evaluate(data, _along(space.mesh, edges, (points + 1) / 2), name)
        series = chebyshev.chebfit(points, (values - values[:, :1]).T, len(points) - 1)
        at = 2 * space.reference.side_points - 1
        slopes.append(chebyshev.chebval(at, chebyshev.chebder(series)))
    return 2 * (slopes[0] - slopes[1]) / space.geometry.edge_lengths[edges, None]
