"""Which edges a triangle has, and which triangles an edge has."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components

SIDES = np.array([[0, 1], [1, 2], [0, 2]])
"""The ends of a triangle's three sides, in scikit-fem's order."""


@dataclass(frozen=True, eq=False)
class Topology:
    """Corners are sorted, so both neighbours of an edge run along it in the same direction."""

    corners: Int[np.ndarray, "m 3"]
    edges: Int[np.ndarray, "e 2"]
    edges_of: Int[np.ndarray, "m 3"]
    neighbours: Int[np.ndarray, "e 2"]
    """The triangles at each edge. On the boundary both are the same."""
    sides: Int[np.ndarray, "e 2"]
    """Which side of each neighbour the edge is."""
    num_points: int

    @classmethod
    def of(cls, triangles: Int[np.ndarray, "m 3"], num_points: int) -> "Topology":
        corners = np.sort(triangles, axis=1)
        ends = corners[:, SIDES].reshape(-1, 2)
        _, first, numbers = np.unique(
            ends[:, 0] * num_points + ends[:, 1], return_index=True, return_inverse=True
        )
        last = first.copy()
        np.maximum.at(last, numbers, np.arange(len(ends)))
        neighbours, sides = np.divmod(np.column_stack([first, last]), 3)
        return cls(corners, ends[first], numbers.reshape(-1, 3), neighbours, sides, num_points)

    @property
    def on_boundary(self) -> Bool[np.ndarray, " e"]:
        return self.neighbours[:, 0] == self.neighbours[:, 1]

    def find(self, ends: Int[np.ndarray, "k 2"]) -> Int[np.ndarray, " k"]:
        """The number of the edge between each pair of points, or -1 if there is none."""
        keys = self.edges @ [self.num_points, 1]
        wanted = np.sort(ends, axis=1) @ [self.num_points, 1]
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[at] == wanted, at, -1)


def components(links: Int[np.ndarray, "k 2"], count: int) -> Int[np.ndarray, " count"]:
    """A label for each of ``count`` things, the same for those that are linked."""
    graph = sp.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    return connected_components(graph, directed=False)[1]
