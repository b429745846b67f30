"""Quadrature over boundaries, and over parts of the domain that need not follow the mesh."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..meshes import NamedData, barycentric, evaluate, lattice, pieces, signed_volumes
from .cell_moments import Rule, moments, nodal_loads
from .reference_cell import on_sides
from .space import Space

Region = str | Callable[[np.ndarray], ArrayLike]
"""The name of a subdomain, or a function of x that is true inside."""
Inside = Callable[[Int[np.ndarray, " k"], Float[np.ndarray, "k c d"]], Bool[np.ndarray, "k c"]]

_PROBES = 200_000  # points that look for the region's edge
_PIECES = 40_000  # about, into which all cells on that edge are cut
_DIVISIONS = (2, 64)  # of a cell's sides: the least and the most
_HALVINGS = 36  # that find where the region's edge crosses a piece's
_SHORT = 1e-9  # pieces stop so far short of a cell's sides, which the edge may follow
_BATCH = 4096


def integration_weights(
    space: Space, region: Region | None, weight: NamedData
) -> Float[np.ndarray, " size"]:
    """The integral of ``weight`` times each basis function over the region."""
    return nodal_loads(space, moments(space, rules_in(space, region), weight)[0])


def rules_in(space: Space, region: Region | None, *, coarser: bool = False) -> Iterator[Rule]:
    """Cells on the edge of a region are divided, and the pieces are cut straight along it.

    ``coarser`` halves the divisions, and the difference shows the error of the cuts.
    """
    mesh, cut = space.mesh, np.zeros(0, dtype=int)
    if region is None or isinstance(region, str):
        whole = mesh.cells_of(region)
    else:
        probes = space.geometry.map(lattice(mesh.dimension, _PROBES // len(mesh.cells)))
        inside = evaluate(region, probes, "The region") != 0
        if not inside.any():
            raise ValueError("The region holds no point of the mesh.")
        whole, cut = map(np.flatnonzero, (inside.all(axis=1), np.ptp(1 * inside, axis=1)))
    yield Rule(whole, space.reference.points[None], space.weights[whole])
    if callable(region) and len(cut):
        count = int(np.clip((_PIECES / len(cut)) ** (1 / mesh.dimension), *_DIVISIONS))
        yield from _cut_rules(space, partial(_inside, space, region), cut, count // (1 + coarser))


def rules_on(space: Space, facets: Int[np.ndarray, " k"]) -> Iterator[Rule]:
    """Both neighbours of a facet count half, as a gradient may jump there."""
    topology, tables = space.mesh.topology, space.reference
    weights = np.outer(space.geometry.facet_sizes[facets], tables.side_weights) / 2
    for cells, sides in zip(topology.neighbours[facets].T, topology.sides[facets].T, strict=True):
        yield Rule(cells, on_sides(tables.side_points)[sides], weights)


def _inside(
    space: Space,
    region: Callable[[np.ndarray], ArrayLike],
    cells: Int[np.ndarray, " k"],
    local: Float[np.ndarray, "k c d"],
) -> Bool[np.ndarray, "k c"]:
    geometry, local = space.geometry, local + _SHORT * (1 / (local.shape[2] + 1) - local)
    x = geometry.origins[cells, :, None] + geometry.jacobians[cells] @ local.swapaxes(1, 2)
    return evaluate(region, x.swapaxes(0, 1), "The region") != 0


def _cut_rules(
    space: Space, inside: Inside, cut: Int[np.ndarray, " _"], divisions: int
) -> Iterator[Rule]:
    small, tables = pieces(space.mesh.dimension, divisions) / divisions, space.reference
    cells, corners = _clipped(inside, cut.repeat(len(small)), np.tile(small, (len(cut), 1, 1)))
    volumes = np.abs(signed_volumes(corners)) * space.geometry.determinants[cells]
    for at in (slice(start, start + _BATCH) for start in range(0, len(cells), _BATCH)):
        points = barycentric(tables.points) @ corners[at]
        yield Rule(cells[at], points, np.outer(volumes[at], tables.weights))


def _clipped(
    inside: Inside, cells: Int[np.ndarray, " k"], corners: Float[np.ndarray, "k c d"]
) -> tuple[Int[np.ndarray, " _"], Float[np.ndarray, "_ c d"]]:
    """Simplices are split where an edge leaves the region, until none has corners on both sides."""
    signs, kept = np.where(inside(cells, corners), 1, -1), []
    while True:
        has_inner, has_outer = (signs > 0).any(axis=1), (signs < 0).any(axis=1)
        kept.append((cells[has_inner & ~has_outer], corners[has_inner & ~has_outer]))
        cells, corners, signs = (part[has_inner & has_outer] for part in (cells, corners, signs))
        if not len(cells):
            return np.concatenate([c for c, _ in kept]), np.concatenate([c for _, c in kept])
        rows, ends = np.arange(len(cells)), (signs.argmax(axis=1), signs.argmin(axis=1))
        crossing = _crossing(inside, cells, *(corners[rows, end] for end in ends))
        cells, corners, signs = (np.concatenate([part, part]) for part in (cells, corners, signs))
        moved = (np.arange(len(cells)), np.concatenate(ends))
        corners[moved], signs[moved] = np.tile(crossing, (2, 1)), 0


def _crossing(
    inside: Inside,
    cells: Int[np.ndarray, " k"],
    inner: Float[np.ndarray, "k d"],
    outer: Float[np.ndarray, "k d"],
) -> Float[np.ndarray, "k d"]:
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_inside = inside(cells, middle[:, None])
        inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
    return inner
