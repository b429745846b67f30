"""Conforming newest vertex bisection."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .topology import Topology


@dataclass(frozen=True, eq=False)
class Bisection:
    """A refined mesh. Each triangle lists its newest vertex first."""

    points: Float[np.ndarray, "n 2"]
    triangles: Int[np.ndarray, "m 3"]
    parents: Int[np.ndarray, " m"]
    coarse: Topology
    midpoints: Int[np.ndarray, " coarse_edges"]
    """The new point on each coarse edge, or -1."""

    def halve(self, ends: Int[np.ndarray, "k 2"]) -> Int[np.ndarray, "_ 2"]:
        """The fine edges that cover the given coarse ones."""
        middle = self.midpoints[self.coarse.find(ends)]
        cut = middle >= 0
        halves = [np.column_stack([ends[cut, end], middle[cut]]) for end in range(2)]
        return np.vstack([ends[~cut], *halves])


def opposite_longest_edge(
    points: Float[np.ndarray, "n 2"], triangles: Int[np.ndarray, "m 3"]
) -> Int[np.ndarray, " m"]:
    """The first newest vertices. Ties go to the earlier corner, whatever the unit of length."""
    corners = points[triangles]
    lengths = np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1), axis=2)
    longest = lengths >= (1 - 1e-9) * lengths.max(axis=1, keepdims=True)
    return triangles[np.arange(len(triangles)), longest.argmax(axis=1)]


def bisect(
    points: Float[np.ndarray, "n 2"],
    topology: Topology,
    newest: Int[np.ndarray, " m"],
    marked: np.ndarray,
    all_edges: bool,
) -> Bisection:
    """Halve the refinement edge, or all edges, of the marked triangles, and close the mesh."""
    base = topology.corners[topology.corners != newest[:, None]].reshape(-1, 2)
    refinement_edges = topology.find(base)

    cut = np.zeros(len(topology.edges), dtype=bool)
    cut[topology.edges_of[marked] if all_edges else refinement_edges[marked]] = True
    # A triangle can only halve another edge after its refinement edge.
    while not cut[needed := refinement_edges[cut[topology.edges_of].any(axis=1)]].all():
        cut[needed] = True
    midpoints = np.where(cut, len(points) + np.cumsum(cut) - 1, -1)

    triangles, parents = np.column_stack([newest, base]), np.arange(len(newest))
    for _ in range(2):  # The children's refinement edges are the parent's other two edges.
        middle = midpoints[topology.find(triangles[:, 1:])]
        split = middle >= 0
        peak, left, right = triangles[split].T
        children = [np.column_stack([middle[split], peak, end]) for end in (left, right)]
        triangles = np.vstack([triangles[~split], *children])
        parents = np.concatenate([parents[~split], parents[split], parents[split]])

    order = np.argsort(parents, kind="stable")
    points = np.vstack([points, points[topology.edges[cut]].mean(axis=1)])
    return Bisection(points, triangles[order], parents[order], topology, midpoints)
