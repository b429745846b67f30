"""Where a cell is cut next. Either rule keeps any mesh conforming, and its shapes bounded.

A cell's *marks* are saved with the mesh. Its *row* lists its corners in the rule's order, and then
whatever else the rule needs.
"""

import numpy as np
from jaxtyping import Float, Int

from .topology import Topology


class NewestVertex:
    """For triangles. The mark is the corner opposite the refinement edge, first in the row."""

    edge = slice(1, 3)

    @staticmethod
    def first_marks(
        points: Float[np.ndarray, "n 2"], cells: Int[np.ndarray, "m 3"], topology: Topology
    ) -> Int[np.ndarray, " m"]:
        """For the longest edge. Ties go to the earlier corner, whatever the unit of length."""
        corners = points[cells]
        lengths = np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1), axis=2)
        longest = lengths >= (1 - 1e-9) * lengths.max(axis=1, keepdims=True)
        return cells[np.arange(len(cells)), longest.argmax(axis=1)]

    @staticmethod
    def rows(corners: Int[np.ndarray, "m 3"], marks: np.ndarray) -> Int[np.ndarray, "m 3"]:
        return np.column_stack([marks, _without(corners, marks[:, None])])

    @staticmethod
    def marks(rows: Int[np.ndarray, "m 3"]) -> Int[np.ndarray, " m"]:
        return rows[:, 0].copy()

    @staticmethod
    def children(rows: Int[np.ndarray, "m 3"], middle: Int[np.ndarray, " m"]) -> list[np.ndarray]:
        peak, left, right = rows.T
        return [np.column_stack([middle, peak, end]) for end in (left, right)]


class MarkedTetrahedra:
    """After Arnold, Mukherjee and Pouly, *Locally adapted tetrahedral meshes using bisection*.

    Each face has a marked edge, on which its two cells agree; the *peak* is its third point. The
    marks are the ends a and b of the refinement edge, the peaks of the face without b and of that
    without a, and a flag.
    """

    edge = slice(0, 2)

    @staticmethod
    def first_marks(
        points: Float[np.ndarray, "n 3"], cells: Int[np.ndarray, "m 4"], topology: Topology
    ) -> Int[np.ndarray, "m 5"]:
        """For the longest edges, in one strict order."""
        edges, numbers = topology.edges, np.arange(len(cells))
        lengths = np.linalg.norm(np.diff(points[edges.points], axis=1)[:, 0], axis=1)
        ranks = np.argsort(np.argsort(np.log(lengths / lengths.max()).round(7), kind="stable"))
        ends = edges.points[edges.of_cells[numbers, ranks[edges.of_cells].argmax(axis=1)]]
        peaks = []
        for end in ends.T:
            face = np.column_stack([end, _without(topology.corners, ends)])
            opposite = [ranks[edges.find(np.delete(face, k, axis=1))] for k in range(3)]
            peaks.append(face[numbers, np.argmax(opposite, axis=0)])
        return np.column_stack([ends, *peaks, 0 * numbers])

    @staticmethod
    def rows(corners: Int[np.ndarray, "m 4"], marks: np.ndarray) -> Int[np.ndarray, "m 7"]:
        return np.column_stack([marks[:, :2], _without(corners, marks[:, :2]), marks[:, 2:]])

    @staticmethod
    def marks(rows: Int[np.ndarray, "m 7"]) -> Int[np.ndarray, "m 5"]:
        return rows[:, [0, 1, 4, 5, 6]]

    @staticmethod
    def children(rows: Int[np.ndarray, "m 7"], middle: Int[np.ndarray, " m"]) -> list[np.ndarray]:
        is_planar, is_flagged, children = rows[:, 4] == rows[:, 5], rows[:, 6] == 1, []
        for end, peak in ((rows[:, 0], rows[:, 4]), (rows[:, 1], rows[:, 5])):
            # The inherited face's marked edge is the next refinement edge.
            ends = _without(np.column_stack([end, rows[:, 2:4]]), peak[:, None])
            # The new point is the peak of the other faces, but for the inner one of a flagged cell.
            peaks = np.where(
                is_flagged[:, None] & (ends != end[:, None]), peak[:, None], middle[:, None]
            )
            children.append(np.column_stack([ends, peak, middle, peaks, is_planar & ~is_flagged]))
        return children


RULES: dict[int, type[NewestVertex] | type[MarkedTetrahedra]] = {
    2: NewestVertex,
    3: MarkedTetrahedra,
}


def _without(rows: Int[np.ndarray, "m k"], others: Int[np.ndarray, "m j"]) -> np.ndarray:
    """Raises ValueError unless each row holds its ``others``."""
    kept = (rows[:, :, None] != others[:, None]).all(axis=2)
    return rows[kept].reshape(len(rows), rows.shape[1] - others.shape[1])
