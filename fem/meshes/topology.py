"""Which edges and facets a cell has, and which cells a facet has.

A *facet* is a side of a cell: an edge of a triangle, or a face of a tetrahedron.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components

from .simplex import subsets


class Simplices:
    """The edges of a mesh, or its faces if the ``edges`` are given, in the order of their points.

    Attributes:
        points: the sorted point numbers of each.
        of_cells: those of each cell, in the order of ``subsets``.
    """

    def __init__(
        self, corners: Int[np.ndarray, "m corners"], count: int, edges: "Simplices | None" = None
    ) -> None:
        self._count, self._edges, size = count, edges, 2 if edges is None else 3
        rows = corners[:, subsets(corners.shape[1] - 1, size)].reshape(-1, size)
        self._keys, first, numbers = np.unique(
            self._keys_of(rows), return_index=True, return_inverse=True
        )
        self.points, self.of_cells = rows[first], numbers.reshape(len(corners), -1)

    def __len__(self) -> int:
        return len(self.points)

    def _keys_of(self, rows: Int[np.ndarray, "k size"]) -> Int[np.ndarray, " k"]:
        heads = rows[:, 0] if self._edges is None else self._edges.find(rows[:, :2])
        return heads * self._count + rows[:, -1]

    def find(self, rows: Int[np.ndarray, "k size"]) -> Int[np.ndarray, " k"]:
        """The number of the one with these points, or -1 if there is none."""
        wanted = self._keys_of(np.sort(rows, axis=1))
        at = np.minimum(np.searchsorted(self._keys, wanted), len(self) - 1)
        return np.where(self._keys[at] == wanted, at, -1)


@dataclass(frozen=True, eq=False)
class Topology:
    """Corners are sorted, so all cells at an edge or a face see its points in the same order."""

    corners: Int[np.ndarray, "m corners"]
    edges: Simplices
    facets: Simplices
    neighbours: Int[np.ndarray, "e 2"]
    """The cells at each facet. On the boundary both are the same."""
    sides: Int[np.ndarray, "e 2"]
    """Which side of each neighbour the facet is."""

    @classmethod
    def of(cls, cells: Int[np.ndarray, "m corners"], num_points: int) -> "Topology":
        corners = np.sort(cells, axis=1)
        edges = Simplices(corners, num_points)
        facets = edges if cells.shape[1] == 3 else Simplices(corners, num_points, edges)
        numbers = facets.of_cells.ravel()
        first, last = np.full(len(facets), len(numbers)), np.zeros(len(facets), dtype=int)
        np.minimum.at(first, numbers, np.arange(len(numbers)))
        np.maximum.at(last, numbers, np.arange(len(numbers)))
        neighbours, sides = np.divmod(np.column_stack([first, last]), cells.shape[1])
        return cls(corners, edges, facets, neighbours, sides)

    @property
    def on_boundary(self) -> Bool[np.ndarray, " e"]:
        return self.neighbours[:, 0] == self.neighbours[:, 1]

    @property
    def pieces(self) -> Int[np.ndarray, " m"]:
        """A label for each cell, the same for those that are joined through facets."""
        return components(self.neighbours, len(self.corners))


def components(links: Int[np.ndarray, "k 2"], count: int) -> Int[np.ndarray, " count"]:
    """A label for each of ``count`` things, the same for those that are linked."""
    graph = sp.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    return connected_components(graph, directed=False)[1]
