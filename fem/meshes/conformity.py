"""Whether cells fill the domain that they seem to: no overlaps, and no hidden walls."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .geometry import Geometry
from .simplex import barycentric, signed_volumes, subsets
from .topology import Topology, components

_FLAT = 1e-12  # volume over that of a cube with the longest edge
# Distances over the size of the cells there. Files often hold only seven digits.
_TOUCH, _SAME, _OVERLAP = 1e-6, 1e-5, 1e-3
_BATCH = 2048


def check_cells(points: Float[np.ndarray, "n d"], topology: Topology) -> None:
    """Refuse flat cells, and neighbours on the same side of their facet."""
    corners, facets = points[topology.corners], topology.facets
    longest = np.ptp(corners, axis=1).max(axis=1)
    if (flat := np.abs(signed_volumes(corners)) <= _FLAT * longest ** points.shape[1]).any():
        raise ValueError(
            f"Cell {flat.argmax()}, near {corners[flat][0].mean(axis=0)}, is flat (degenerate). "
            "Remove it or mesh again."
        )
    apexes = topology.corners.sum(axis=1)[topology.neighbours] - facets.points.sum(axis=1)[:, None]
    first, second = (signed_volumes(points[np.column_stack([facets.points, a])]) for a in apexes.T)
    folded = ((first > 0) == (second > 0)) & ~topology.on_boundary
    if (overlap := folded | (np.bincount(facets.of_cells.ravel()) > 2)).any():
        raise _overlap(points[facets.points[overlap][0]].mean(axis=0))


def check_domain(
    points: Float[np.ndarray, "n d"], topology: Topology, geometry: Geometry, has_cracks: bool
) -> None:
    """Refuse distant cells that overlap, and facets that touch without being one.

    Doubled points are refused if they part two pieces, and else draw a warning, unless the mesh
    ``has_cracks`` on purpose.
    """
    _check_overlaps(points, topology, geometry)
    same = twins(points, [topology.corners])
    _check_touching(points, topology, geometry, same, has_cracks)
    if has_cracks or not len(copies := np.flatnonzero(same != np.arange(len(points)))):
        return
    pieces = np.empty(len(points), dtype=int)
    pieces[topology.corners] = topology.pieces[:, None]
    some = ", ".join(str(tuple(points[k].round(9).tolist())) for k in copies[:3])
    message = (
        f"The mesh has {len(copies)} doubled points, such as {some}, so nothing flows between the "
        'cells there. Pass doubled_points="merge" to join them, or "keep" for a crack.'
    )
    if (pieces[copies] != pieces[same[copies]]).sum() >= points.shape[1]:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


def twins(
    points: Float[np.ndarray, "n d"], blocks: Sequence[Int[np.ndarray, "_ _"]]
) -> Int[np.ndarray, " n"]:
    """For each point, the first corner at the same place."""
    reach = np.full(len(points), np.inf)
    for corners in blocks:
        ends = corners[:, subsets(corners.shape[1] - 1, 2)]
        lengths = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=2)
        shortest = np.where(lengths > 0, lengths, np.inf).min(axis=1)
        np.minimum.at(reach, corners, _SAME * shortest[:, None])
    used = np.flatnonzero(reach < np.inf)
    links = np.vstack(list(_meeting(points[used], reach[used], points[used], 0 * reach[used])))
    labels, first = components(used[links], len(points)), np.full(len(points), len(points))
    np.minimum.at(first, labels, np.arange(len(points)))
    return first[labels]


def _meeting(
    centres: Float[np.ndarray, "k d"],
    radii: Float[np.ndarray, " k"],
    others: Float[np.ndarray, "j d"],
    other_radii: Float[np.ndarray, " j"],
) -> Iterator[Int[np.ndarray, "_ 2"]]:
    """Batches that hold all pairs of balls that meet. Balls of like size share a tree."""
    sizes = np.frexp(other_radii)[1]
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        tree, largest = KDTree(others[members]), other_radii[members].max()
        for start in range(0, len(centres), _BATCH):
            batch = slice(start, start + _BATCH)
            near = tree.query_ball_point(centres[batch], radii[batch] + largest)
            first = start + np.repeat(np.arange(len(near)), [len(found) for found in near])
            yield np.column_stack([first, members[np.concatenate(near).astype(int)]])


def _balls(corners: Float[np.ndarray, "k corners d"]) -> tuple[np.ndarray, np.ndarray]:
    centres = corners.mean(axis=1)
    return centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)


def _check_overlaps(
    points: Float[np.ndarray, "n d"], topology: Topology, geometry: Geometry
) -> None:
    """Where a mesh without folds covers a place twice, one of its outer cells does."""
    corners = points[topology.corners]
    outer = np.unique(topology.neighbours[topology.on_boundary])
    low, high = corners.min(axis=1), corners.max(axis=1)
    for pairs in _meeting(*_balls(corners[outer]), *_balls(corners)):
        first, second = outer[pairs[:, 0]], pairs[:, 1]
        kept = (first != second) & ((low[first] < high[second]) & (low[second] < high[first])).all(
            1
        )
        for _ in range(2):  # Most pairs are parted by a side of one of them.
            first, second = second[kept], first[kept]
            inside = barycentric(geometry.pull_back(first[:, None], corners[second]))
            kept = (inside.max(axis=1) > _OVERLAP).all(axis=1)
        first, second = corners[first[kept]], corners[second[kept]]
        if points.shape[1] == 3:
            first = first[~_parted_along_edges(first, second)]
        if len(first):
            raise _overlap(first[0].mean(axis=0))


def _parted_along_edges(
    first: Float[np.ndarray, "k 4 3"], second: Float[np.ndarray, "k 4 3"]
) -> Bool[np.ndarray, " k"]:
    """Whether a plane along an edge of each tetrahedron lies between them."""
    own, other = (np.diff(part[:, subsets(3, 2)], axis=2)[:, :, 0] for part in (first, second))
    normals = np.cross(own[:, :, None], other[:, None]).reshape(-1, 36, 3).transpose(0, 2, 1)
    a, b = ((part - first[:, :1]) @ normals for part in (first, second))
    shared = np.minimum(a.max(axis=1), b.max(axis=1)) - np.maximum(a.min(axis=1), b.min(axis=1))
    return (shared < _OVERLAP * np.minimum(np.ptp(a, axis=1), np.ptp(b, axis=1))).any(axis=1)


def _overlap(place: Float[np.ndarray, " d"]) -> ValueError:
    return ValueError(
        f"Cells overlap near {place}. Remove repeated cells, or cut the parts out of each other "
        "(in Gmsh, with BooleanFragments) and mesh again."
    )


def _check_touching(
    points: Float[np.ndarray, "n d"],
    topology: Topology,
    geometry: Geometry,
    same: Int[np.ndarray, " n"],
    has_cracks: bool,
) -> None:
    """No corner of an outer facet lies on another, and no centre either."""
    outer, dimension = np.flatnonzero(topology.on_boundary), points.shape[1]
    facets, cells = same[topology.facets.points[outer]], topology.neighbours[outer, 0]
    probes = np.repeat(np.unique(facets)[:, None], dimension, axis=1)
    # Sides that have doubled points may cut their common face in different ways.
    is_plain = (np.bincount(same)[facets] == 1).any(axis=1) & (not has_cracks)
    probes = np.vstack([probes, facets[is_plain]])
    x, (centres, radii) = points[probes].mean(axis=1), _balls(points[facets])
    for pairs in _meeting(centres, radii, x, np.zeros(len(x))):
        facet, probe = pairs.T
        distance = ((x[probe] - centres[facet]) * geometry.normals[outer[facet]]).sum(axis=1)
        is_on = np.abs(distance) < _TOUCH * 2 * radii[facet]
        is_on &= barycentric(geometry.pull_back(cells[facet], x[probe])).min(axis=1) > -_OVERLAP
        is_own = (probes[probe, :, None] == facets[facet, None]).any(axis=2).all(axis=1)
        if (hanging := is_on & ~is_own).any():
            raise ValueError(
                f"The mesh has a hanging node or sides that do not match at {x[probe[hanging][0]]}"
                ": cells touch there without sharing a side. Make it conforming (in Gmsh, with "
                "BooleanFragments or Coherence)."
            )
