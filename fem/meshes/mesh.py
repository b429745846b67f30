"""Conforming triangle meshes."""

import operator
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from . import bisection, validation
from .topology import Topology


class Mesh:
    """An immutable, conforming mesh of triangles in the plane.

    Args:
        points: coordinates of shape (n, 2). A constant third column is dropped, and so are points
            that no triangle uses.
        triangles: point numbers of shape (m, 3), in either orientation.
        boundaries: named sets of edges, each as point numbers of shape (k, 2).
        subdomains: named sets of triangles, each as triangle numbers or a mask of shape (m,).

    Raises:
        ValueError: for wrong shapes, flat or overlapping triangles and hanging nodes.
    """

    points: Float[np.ndarray, "n 2"]
    triangles: Int[np.ndarray, "m 3"]
    boundaries: Mapping[str, Int[np.ndarray, "_ 2"]]
    subdomains: Mapping[str, Int[np.ndarray, " _"]]
    # The corner opposite each triangle's refinement edge. It is kept apart from the order of the
    # corners, since scikit-fem's cubic element needs them sorted.
    newest: Int[np.ndarray, " m"]

    def __init__(
        self,
        points: ArrayLike,
        triangles: ArrayLike,
        *,
        boundaries: Mapping[str, ArrayLike] | None = None,
        subdomains: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        parts = validation.clean(points, triangles, boundaries or {}, subdomains or {})
        self._fill(*parts, bisection.opposite_longest_edge(*parts[:2]))
        validation.check_conforming(self.points, self.topology, self.boundaries)

    def _fill(
        self,
        points: np.ndarray,
        triangles: np.ndarray,
        boundaries: Mapping[str, np.ndarray],
        subdomains: Mapping[str, np.ndarray],
        newest: np.ndarray,
    ) -> None:
        for array in (points, triangles, newest, *boundaries.values(), *subdomains.values()):
            array.flags.writeable = False
        self.points, self.triangles, self.newest = points, triangles, newest
        self.boundaries, self.subdomains = boundaries, subdomains

    @classmethod
    def restored(
        cls,
        points: np.ndarray,
        triangles: np.ndarray,
        newest: np.ndarray,
        **named: Mapping[str, Any],
    ) -> "Mesh":
        """A saved mesh, checked again. It goes on refining as the original would."""
        mesh = cls(points, triangles, **named)
        if not (mesh.triangles == newest[:, None]).any(axis=1).all():
            raise ValueError("A newest vertex is no corner of its triangle.")
        return _BisectedMesh(mesh.points, mesh.triangles, mesh.boundaries, mesh.subdomains, newest)

    @classmethod
    def unit_square(cls, *, divisions: int = 4) -> "Mesh":
        """(0, 1)², in ``divisions``² squares of four triangles each.

        Its boundaries are named ``left``, ``right``, ``bottom`` and ``top``.
        """
        mesh = cls(*_crossed_squares(divisions))
        ends = mesh.topology.edges[mesh.topology.on_boundary]
        sides = {"left": (0, 0.0), "right": (0, 1.0), "bottom": (1, 0.0), "top": (1, 1.0)}
        named = {
            name: ends[(mesh.points[ends, axis] == level).all(axis=1)]
            for name, (axis, level) in sides.items()
        }
        return cls(mesh.points, mesh.triangles, boundaries=named)

    @classmethod
    def lshape(cls, *, divisions: int = 4) -> "Mesh":
        """(0, 1)² without [0.5, 1]², cut from ``unit_square``. ``divisions`` must be even."""
        if divisions % 2:
            raise ValueError(f"The L-shape needs an even number of divisions, got {divisions}.")
        points, triangles = _crossed_squares(divisions)
        return cls(points, triangles[(points[triangles].mean(axis=1) < 0.5).any(axis=1)])

    @classmethod
    def from_skfem(cls, mesh: skfem.Mesh) -> "Mesh":
        """Copy a ``skfem.MeshTri`` with its named boundaries and subdomains."""
        if not isinstance(mesh, skfem.MeshTri) or isinstance(mesh, skfem.MeshTri2):
            raise ValueError(
                "Only straight triangles (skfem.MeshTri) are supported, got "
                f"{type(mesh).__name__}. Quadrilateral meshes convert with to_meshtri()."
            )
        boundaries = {name: mesh.facets[:, at].T for name, at in (mesh.boundaries or {}).items()}
        return cls(mesh.p.T, mesh.t.T, boundaries=boundaries, subdomains=mesh.subdomains)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, max_bytes: int = 2**30) -> "Mesh":
        """Read a Gmsh file (2.2 or 4.1, text or binary) or a VTU file.

        Physical groups of lines and of triangles become boundaries and subdomains. In a VTU file
        the first cell array of integers does. A group without a name goes by its number, as text.

        Raises:
            ValueError: for a damaged file, one above ``max_bytes``, other cells than triangles,
                lines and points, and whatever ``Mesh`` refuses.
        """
        from .files import read  # meshio is slow to import, and workers do not need it

        points, triangles, boundaries, subdomains = read(path, max_bytes)
        # Lines that belong to no triangle, such as a circle's radius, are of no use here.
        topology = Topology.of(np.asarray(triangles, np.int64), len(points))
        edges = {
            name: ends[topology.find(ends.astype(np.int64)) >= 0]
            for name, ends in boundaries.items()
        }
        named = {name: ends for name, ends in edges.items() if len(ends)}
        return cls(points, triangles, boundaries=named, subdomains=subdomains)

    def to_skfem(self) -> skfem.MeshTri:
        """The same points and triangles, in the same order, as a ``skfem.MeshTri``."""
        return skfem.MeshTri(self.points.T.copy(), self.topology.corners.T.copy())

    def refined(self, marked: ArrayLike | None = None) -> "Mesh":
        """Split the ``marked`` triangles (numbers or a mask; all by default) into four.

        Newest vertex bisection of their neighbours keeps the mesh conforming. Named boundaries and
        subdomains carry over.
        """
        count = len(self.triangles)
        chosen = np.arange(count) if marked is None else marked
        return self.bisect(validation.selection(chosen, count, "marked"), all_edges=True)[0]

    def bisect(
        self, marked: Int[np.ndarray, " _"] | Bool[np.ndarray, " m"], *, all_edges: bool
    ) -> tuple["Mesh", Int[np.ndarray, " fine"]]:
        """The finer mesh, and the parent of each of its triangles."""
        split = bisection.bisect(self.points, self.topology, self.newest, marked, all_edges)
        boundaries = {name: split.halve(edges) for name, edges in self.boundaries.items()}
        subdomains = {
            name: np.flatnonzero(np.isin(split.parents, members))
            for name, members in self.subdomains.items()
        }
        newest = split.triangles[:, 0].copy()
        fine = _BisectedMesh(split.points, split.triangles, boundaries, subdomains, newest)
        return fine, split.parents

    @cached_property
    def topology(self) -> Topology:
        return Topology.of(self.triangles, len(self.points))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "topology"}

    def __repr__(self) -> str:
        names = "".join(
            f", {kind}={list(named)}"
            for kind, named in (("boundaries", self.boundaries), ("subdomains", self.subdomains))
            if named
        )
        return f"Mesh({len(self.points)} points, {len(self.triangles)} triangles{names})"


class _BisectedMesh(Mesh):
    """From parts that are sound by their making, and whose newest vertices are known."""

    def __init__(self, *parts: Any) -> None:
        self._fill(*parts)


def _crossed_squares(divisions: int) -> tuple[Float[np.ndarray, "n 2"], Int[np.ndarray, "m 3"]]:
    """The unit square as a grid of squares, each cut along both diagonals."""
    if operator.index(divisions) < 1:
        raise ValueError(f"divisions must be at least 1, got {divisions}.")
    ticks = np.linspace(0.0, 1.0, divisions + 1)
    grid = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    number = np.arange(len(grid)).reshape(divisions + 1, divisions + 1)
    ring = [
        part.ravel()
        for part in (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:])
    ]
    centres = len(grid) + np.arange(divisions**2)
    triangles = [np.column_stack([centres, ring[k], ring[(k + 1) % 4]]) for k in range(4)]
    return np.vstack([grid, (grid[ring[0]] + grid[ring[2]]) / 2]), np.vstack(triangles)
