"""Second-order meshes. Their cells are straight, and each edge knows its *bulge*."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from .bisection import Bisection
from .geometry import Geometry, bent
from .simplex import exponents, signed_volumes, subsets
from .topology import Topology

_LEAST_VOLUME = 0.02  # of a curved piece, over that of the straight one
_HALVINGS, _INNER_HALVINGS = 30, 6
_ALONG = 1e-3  # a bulge that leaves its facet by a smaller share changes no shape
_ENERGY = 1.5  # of the error that a bulge causes, over (bulge / height)² times that of the cell


@dataclass(frozen=True, eq=False)
class Gaps:
    """What lies between each cell and the curved boundaries and interfaces that it stands for."""

    volumes: Float[np.ndarray, " m"]
    """From above."""
    strains: Float[np.ndarray, " m"]
    """About the squared energy error that this causes, over the cell's squared energy norm."""
    of_facets: Float[np.ndarray, " e"]
    """The volumes again, facet by facet."""

    @classmethod
    def of(cls, topology: Topology, geometry: Geometry, outline: Bool[np.ndarray, " e"]) -> "Gaps":
        if geometry.bulges is None:
            none = np.zeros(len(topology.corners))
            return cls(none, none, np.zeros(len(outline)))
        dimension = geometry.origins.shape[1]
        facets, lacking = topology.facets.of_cells, dimension - np.arange(dimension + 1)
        has_edge = (subsets(dimension, 2) != lacking[:, None, None]).all(axis=2)
        across = np.abs(geometry.normals[facets] @ geometry.bulges.transpose(0, 2, 1))
        volumes = (across * has_edge).max(axis=2) * (outline * geometry.facet_sizes)[facets]
        over_heights = math.factorial(dimension - 1) * volumes / geometry.determinants[:, None]
        of_facets = volumes[topology.neighbours[:, 0], topology.sides[:, 0]]
        return cls(volumes.sum(axis=1), _ENERGY * (over_heights**2).sum(axis=1), of_facets)


def outline(
    topology: Topology,
    boundaries: Iterable[Int[np.ndarray, "_ d"]],
    subdomains: Iterable[Int[np.ndarray, " _"]],
) -> Bool[np.ndarray, " e"]:
    """The facets whose place matters: those of boundaries and interfaces."""
    matters = topology.on_boundary
    for numbers in map(topology.facets.find, boundaries):
        matters[numbers[numbers >= 0]] = True
    for cells in subdomains:
        matters |= np.isin(topology.neighbours, cells).sum(axis=1) == 1
    return matters


def untangled(
    points: Float[np.ndarray, "n d"],
    topology: Topology,
    bulges: Float[np.ndarray, "edges d"],
    outline: Bool[np.ndarray, " e"],
) -> Float[np.ndarray, "edges d"]:
    """Bulges with which no cell turns inside out. Warns if those of the outline must change."""
    dimension, bulges = points.shape[1], bulges.copy()
    ends = topology.facets.points[outline][:, subsets(dimension - 1, 2)]
    spared = topology.edges.find(ends.reshape(-1, 2)).reshape(ends.shape[:2])
    across = (bulges[spared] * Geometry.of(points, topology).normals[outline, None]).sum(axis=2)
    spared = spared[np.abs(across) > _ALONG * np.linalg.norm(bulges[spared], axis=2)]
    cells = np.flatnonzero(bulges[topology.edges.of_cells].any(axis=(1, 2)))
    corners, edges = points[topology.corners[cells]], topology.edges.of_cells[cells]
    probes = exponents(dimension + 1, 2)
    small = 0.45 * probes[probes.sum(axis=1) == 2, None] + 0.1 * np.eye(dimension + 1)
    for attempt in range(_HALVINGS):
        least = np.full(len(cells), np.inf)
        for piece in small:
            curved = signed_volumes(piece @ corners + bent(piece, bulges[edges][:, None]))
            least = np.minimum(least, curved / signed_volumes(piece @ corners))
        if not (is_tangled := least < _LEAST_VOLUME).any():
            break
        if attempt == _INNER_HALVINGS:
            spared = spared[:0]
            warnings.warn(
                f"{is_tangled.sum()} curved cells turn inside out, the first near "
                f"{corners[is_tangled][0].mean(axis=0)}. They are straightened, which changes the "
                "domain. Mesh more finely there, or set Gmsh's Mesh.HighOrderOptimize.",
                stacklevel=2,
            )
        bulges[np.setdiff1d(edges[is_tangled], spared)] /= 2
    return bulges


def on_curves(
    straight: Float[np.ndarray, "n d"],
    split: Bisection,
    fine: Topology,
    coarse_bulges: Float[np.ndarray, "m cell_edges d"],
) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "edges d"]]:
    """The points and the bulges of a refined mesh, under its parents' quadratic maps."""
    cells = np.flatnonzero(np.abs(coarse_bulges).max(axis=(1, 2))[split.parents])
    corners, parents = split.cells[cells], coarse_bulges[split.parents[cells], None]
    weights, shifts = split.in_parents(cells), np.zeros_like(straight)
    shifts[corners] = bent(weights, parents)
    volumes = signed_volumes(straight[corners])
    for _ in range(_HALVINGS):  # Seldom, a thin cell cannot follow all the way.
        is_crushed = signed_volumes((straight + shifts)[corners]) / volumes < _LEAST_VOLUME / 2
        if not is_crushed.any():
            break
        shifts[corners[is_crushed]] /= 2
    pairs, bulges = subsets(straight.shape[1], 2), np.zeros((len(fine.edges), straight.shape[1]))
    middles = bent(weights[:, pairs].mean(axis=2), parents) - shifts[corners[:, pairs]].mean(axis=2)
    bulges[fine.edges.find(corners[:, pairs].reshape(-1, 2))] = middles.reshape(-1, len(bulges.T))
    return straight + shifts, bulges
