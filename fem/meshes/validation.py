"""Checks on meshes that users supply."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .topology import Topology

_FLAT = 1e-12  # height over longest edge
_ON_EDGE = 1e-6  # distance from an edge over its length; files often hold only seven digits


def clean(
    points: ArrayLike,
    triangles: ArrayLike,
    boundaries: Mapping[str, ArrayLike],
    subdomains: Mapping[str, ArrayLike],
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Check shapes and ranges, and return copies without unused points."""
    coordinates = np.array(points, dtype=float)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3):
        raise ValueError(
            f"points must have shape (n, 2), got {coordinates.shape}. "
            "Transpose an array that has one point per column."
        )
    cells = np.asarray(triangles)
    if cells.ndim != 2 or cells.shape[1] != 3 or not len(cells):
        raise ValueError(
            f"triangles must have shape (m, 3) with m > 0, got {cells.shape}. Quadrilaterals and "
            "tetrahedra are not supported: mesh the plane domain with triangles."
        )
    cells = _numbers(cells, len(coordinates), "triangles")
    used = np.unique(cells)
    renumber = np.full(len(coordinates), -1)
    renumber[used] = np.arange(len(used))
    named_edges = {}
    for name, edges in boundaries.items():
        ends = _numbers(edges, len(coordinates), f"boundary {name!r}")
        if ends.ndim != 2 or ends.shape[1] != 2:
            raise ValueError(f"boundary {name!r} must have shape (k, 2), got {ends.shape}.")
        named_edges[name] = np.unique(np.sort(renumber[ends], axis=1), axis=0)
    named_cells = {
        name: selection(members, len(cells), f"subdomain {name!r}")
        for name, members in subdomains.items()
    }
    return _planar(coordinates[used]), renumber[cells], named_edges, named_cells


def selection(chosen: ArrayLike, count: int, name: str) -> Int[np.ndarray, " _"]:
    """Triangle numbers, from numbers or a mask."""
    chosen = np.asarray(chosen)
    if chosen.dtype != bool:
        return np.unique(_numbers(chosen, count, name))
    if chosen.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},) as a mask, got {chosen.shape}.")
    return np.flatnonzero(chosen)


def _numbers(values: ArrayLike, count: int, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise ValueError(f"{name} must hold whole numbers.")
    if array.size and (array.min() < 0 or array.max() >= count):
        raise ValueError(
            f"{name} must hold numbers from 0 to {count - 1}, but they range from {array.min()} "
            f"to {array.max()}. Subtract 1 if they count from 1."
        )
    return array.astype(np.int64)


def _planar(points: np.ndarray) -> Float[np.ndarray, "n 2"]:
    if not np.isfinite(points).all():
        raise ValueError("points must be finite, but some hold NaN or infinity.")
    extent = np.ptp(points, axis=0)
    if len(extent) == 3 and extent[2] > 1e-9 * extent[:2].max():
        raise ValueError(
            "The z coordinate of the points varies. The mesh must lie in the xy plane."
        )
    return np.ascontiguousarray(points[:, :2])


def check_conforming(
    points: Float[np.ndarray, "n 2"], topology: Topology, boundaries: Mapping[str, np.ndarray]
) -> None:
    """Refuse flat triangles, overlaps, hanging nodes, and named edges that the mesh lacks."""
    first, second, third = points[topology.corners].transpose(1, 0, 2)
    lengths = np.linalg.norm(np.diff(points[topology.edges], axis=1)[:, 0], axis=1)
    longest = lengths[topology.edges_of].max(axis=1)
    flat = np.abs(_cross(second - first, third - first)) <= _FLAT * longest**2
    if flat.any():
        raise ValueError(
            f"Triangle {flat.argmax()} is flat (degenerate): its corners lie on one line. "
            "Remove it or mesh again."
        )

    start, end = points[topology.edges].transpose(1, 0, 2)
    apexes = topology.corners.sum(axis=1)[topology.neighbours] - topology.edges.sum(axis=1)[:, None]
    left = _cross((end - start)[:, None], points[apexes] - start[:, None]) > 0
    folded = (left[:, 0] == left[:, 1]) & ~topology.on_boundary
    overlap = folded | (np.bincount(topology.edges_of.ravel()) > 2)
    if overlap.any():
        raise ValueError(
            f"Triangles overlap at the edge from {start[overlap][0]} to {end[overlap][0]}. "
            "Remove repeated triangles, or mesh again."
        )

    _check_no_hanging_node(points, topology.edges[topology.on_boundary])
    for name, ends in boundaries.items():
        if (ends < 0).any() or (topology.find(ends) < 0).any():
            raise ValueError(
                f"boundary {name!r} lists a pair of points that is no edge of the mesh."
            )


def _check_no_hanging_node(points: np.ndarray, outer_edges: Int[np.ndarray, "k 2"]) -> None:
    """A hanging node lies inside an edge that has one triangle only."""
    candidates = points[np.unique(outer_edges)]
    start, end = points[outer_edges].transpose(1, 0, 2)
    lengths = np.linalg.norm(end - start, axis=1)
    near = KDTree(candidates).query_ball_point((start + end) / 2, (0.5 - _ON_EDGE) * lengths)
    edge = np.repeat(np.arange(len(near)), [len(found) for found in near])
    nodes = candidates[np.concatenate(near).astype(int)]
    hanging = (
        np.abs(_cross((end - start)[edge], nodes - start[edge])) < _ON_EDGE * lengths[edge] ** 2
    )
    if hanging.any():
        raise ValueError(
            f"The mesh has a hanging node at {nodes[hanging][0]}: it lies inside an edge of "
            "another triangle. Split that triangle, so that the mesh is conforming."
        )


def _cross(u: Float[np.ndarray, "... 2"], v: Float[np.ndarray, "... 2"]) -> np.ndarray:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
