"""Conforming bisection."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .bisection_rules import RULES
from .simplex import subsets
from .topology import Topology

_BASE = 2**31  # an edge's key has its ends as digits


@dataclass(frozen=True, eq=False)
class Bisection:
    """A refined mesh, without coordinates. The coarse points keep their numbers."""

    coarse: Topology
    cells: Int[np.ndarray, "m corners"]
    marks: np.ndarray
    parents: Int[np.ndarray, " m"]
    interpolation: sp.csr_array
    """From values at the coarse points to those at all."""

    def in_parents(self, cells: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k corners corners"]:
        """The barycentric coordinates of their corners, which are exact."""
        rows, columns = np.broadcast_arrays(
            self.cells[cells, :, None], self.coarse.corners[self.parents[cells], None]
        )
        found = self.interpolation[rows.ravel(), columns.ravel()] if len(cells) else np.zeros(0)
        return found.reshape(rows.shape)

    def covering(self, facets: Int[np.ndarray, "k d"]) -> Int[np.ndarray, "_ d"]:
        """The fine facets that cover the given coarse ones."""
        coarse, dimension = self.coarse, facets.shape[1]
        numbers, sides = coarse.facets.find(facets), subsets(dimension, dimension)
        cells = np.flatnonzero(np.isin(self.parents, coarse.neighbours[numbers, 0]))
        is_given = np.isin(coarse.facets.of_cells[self.parents[cells]], numbers)
        lies_on = self.in_parents(cells)[:, sides].max(axis=2)[..., ::-1] == 0
        found = self.cells[cells][:, sides][(lies_on & is_given[:, None]).any(axis=2)]
        return np.unique(np.sort(found, axis=1), axis=0)


def bisect(topology: Topology, marks: np.ndarray, marked: np.ndarray, all_edges: bool) -> Bisection:
    """Halve the marked cells once, or once for each dimension, and close the mesh."""
    size, count = topology.corners.shape[1], int(topology.corners.max()) + 1
    rule, pairs = RULES[size - 1], subsets(size - 1, 2)
    rows, parents = rule.rows(topology.corners, marks), np.arange(len(marks))
    owed = np.zeros(len(rows), dtype=int)
    owed[marked] = size - 1 if all_edges else 1
    interpolation, cuts = sp.eye_array(count, format="csr"), np.zeros(0, dtype=np.int64)
    # Two bisections halve all edges of a triangle, whose new points are numbered together.
    wanted = np.unique(_keys(rows[owed == 2][:, pairs])) if size == 3 else cuts

    def has_cut(keys: Int[np.ndarray, " k"]) -> Bool[np.ndarray, " m"]:
        is_end = np.zeros(interpolation.shape[0], dtype=bool)
        is_end[keys // _BASE] = is_end[keys % _BASE] = True
        found = is_end[rows[:, :size]].sum(axis=1) >= 2
        found[found] = np.isin(_keys(rows[found][:, pairs]), keys).any(axis=1)
        return found

    while (split := (owed > 0) | has_cut(wanted)).any():
        # A cell can only halve another edge after its refinement edge.
        while len(more := np.setdiff1d(_keys(rows[split, rule.edge]), wanted)):
            wanted, split = np.union1d(wanted, more), split | has_cut(more)
        new = np.setdiff1d(wanted, cuts)
        cuts, middles = np.append(cuts, new), interpolation[new // _BASE] / 2
        interpolation = sp.vstack([interpolation, middles + interpolation[new % _BASE] / 2], "csr")
        middle = count + np.argsort(cuts)[np.searchsorted(wanted, _keys(rows[split, rule.edge]))]
        rows = np.vstack([rows[~split], *rule.children(rows[split], middle)])
        parents = np.concatenate([parents[~split], parents[split], parents[split]])
        owed = np.concatenate([owed[~split], owed[split] - 1, owed[split] - 1])

    order = np.argsort(parents, kind="stable")
    rows = rows[order]
    return Bisection(
        topology, rows[:, :size].copy(), rule.marks(rows), parents[order], interpolation
    )


def _keys(ends: Int[np.ndarray, "*edges 2"]) -> Int[np.ndarray, "*edges"]:
    first, second = ends[..., 0], ends[..., 1]
    return np.minimum(first, second) * _BASE + np.maximum(first, second)
