"""Meshes of the unit square and the unit cube."""

import operator

import numpy as np
from jaxtyping import Float, Int

from .simplex import kuhn_cells
from .topology import Topology

_SIDES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def crossed_squares(divisions: int) -> tuple[Float[np.ndarray, "n 2"], Int[np.ndarray, "m 3"]]:
    """The unit square as a grid of squares, each cut along both diagonals."""
    grid = _grid(2, divisions)
    number = np.arange(len(grid)).reshape(divisions + 1, divisions + 1)
    ring = [
        part.ravel()
        for part in (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:])
    ]
    centres = len(grid) + np.arange(divisions**2)
    triangles = [np.column_stack([centres, ring[k], ring[(k + 1) % 4]]) for k in range(4)]
    return np.vstack([grid, (grid[ring[0]] + grid[ring[2]]) / 2]), np.vstack(triangles)


def mirrored_cubes(divisions: int) -> tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "m 4"]]:
    """The unit cube as a grid of cubes of six tetrahedra, each the mirror image of the next."""
    grid, corners = _grid(3, divisions), kuhn_cells(3, divisions)
    origins = corners[:, :1]
    corners = np.where(origins % 2, 2 * origins + 1 - corners, corners)
    return grid, corners @ (divisions + 1) ** np.array([2, 1, 0])


def _grid(dimension: int, divisions: int) -> Float[np.ndarray, "n d"]:
    if operator.index(divisions) < 1:
        raise ValueError(f"divisions must be at least 1, got {divisions}.")
    ticks = [np.linspace(0.0, 1.0, divisions + 1)] * dimension
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, dimension)


def named_sides(
    points: Float[np.ndarray, "n d"], cells: Int[np.ndarray, "m corners"]
) -> dict[str, Int[np.ndarray, "_ d"]]:
    facets = Topology.of(cells, len(points)).facets.points
    return {
        name: facets[(points[facets, axis] == level).all(axis=1)]
        for axis, names in enumerate(_SIDES[points.shape[1]])
        for level, name in enumerate(names)
    }
