"""Fluxes that balance the source exactly: Raviart-Thomas fields."""

from functools import cache

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import splu

from ..meshes import components, reference_corners, subsets
from ..spaces import Boundary, on_sides, reference


class Equilibrium:
    """Fields at the quadrature points of a space of degree p + 1 on triangles.

    Attributes:
        flows: without divergence or inflow, each leaves through one hole. No curl does that.
    """

    def __init__(self, boundary: Boundary) -> None:
        self._boundary, topology = boundary, boundary.space.mesh.topology
        edges, fixed, count = topology.facets.of_cells, boundary.is_dirichlet, len(topology.corners)
        self._signs = np.where(
            topology.neighbours[edges, 0] == np.arange(count)[:, None], 1.0, -1.0
        )
        is_open = ~topology.on_boundary | fixed
        self._outflow = sp.csr_array(
            ((self._signs * is_open[edges]).ravel(), edges.ravel(), 3 * np.arange(count + 1))
        )
        # The flow through each edge, as the currents in a network of unit resistors. A piece
        # without a Dirichlet edge is earthed, and as its data balance, nothing leaves that way.
        pieces, earth = topology.pieces, np.zeros(count)
        firsts = np.unique(pieces, return_index=True)[1]
        earth[firsts] = ~np.isin(pieces[firsts], pieces[topology.neighbours[fixed, 0]])
        self._network = splu((self._outflow @ self._outflow.T + sp.diags_array(earth)).tocsc())

        ends = topology.facets.points
        loops = components(ends[topology.on_boundary], ends.max() + 1)[ends[:, 0]]
        pushed = 1.0 * ((loops[:, None] == np.unique(loops[fixed])[1:]) & fixed[:, None])
        currents = pushed - self._outflow.T @ self._network.solve(self._outflow @ pushed)
        self.flows = self._fields(self._data(currents))

    def balancing(
        self, source: Float[np.ndarray, "m q n"], inflow: Float[np.ndarray, "points n"]
    ) -> tuple[Float[np.ndarray, "m 2 q n"], Float[np.ndarray, "m n"]]:
        """Fluxes whose divergence and inflow are the projections of the data to degree p.

        Also the oscillation. Times ‖∇v‖ on a triangle, it bounds what the rest does to v there.
        """
        space = self._boundary.space
        geometry, tables, (m, q, n) = space.geometry, space.reference, source.shape
        inflows = self._boundary.on_all_facets(inflow) * geometry.facet_sizes[:, None, None]
        inflows = inflows[space.mesh.topology.facets.of_cells]
        wanted = -(space.weights[:, None] @ source)[:, 0] - tables.side_weights @ inflows.sum(
            axis=1
        )
        data = self._data(self._outflow.T @ self._network.solve(wanted))
        data[:, :q] = -source * geometry.determinants[:, None, None]
        data[:, q:] += inflows.reshape(m, -1, n)

        # Poincaré's constant of a convex set is diameter / π, and the trace's follows from it.
        rest = (_local_problem(space.degree)[1] @ data) ** 2
        inner = np.sqrt(tables.weights @ rest[:, :q]) / np.pi
        outer = np.sqrt(tables.side_weights @ rest[:, q:].reshape(m, 3, -1, n)).sum(axis=1)
        both = inner + outer * np.sqrt(2 / np.pi + 2 / np.pi**2)
        return self._fields(data), both * (geometry.diameters / np.sqrt(geometry.determinants))[
            :, None
        ]

    def _data(self, currents: Float[np.ndarray, "e k"]) -> Float[np.ndarray, "m data k"]:
        """No divergence at the quadrature points, and then these outflows at the sides' points."""
        space = self._boundary.space
        outflows = self._signs[..., None] * currents[space.mesh.topology.facets.of_cells]
        at_points = np.repeat(outflows, len(space.reference.side_weights), axis=1)
        return np.pad(at_points, ((0, 0), (len(space.reference.weights), 0), (0, 0)))

    def _fields(self, data: Float[np.ndarray, "m data k"]) -> Float[np.ndarray, "m 2 q k"]:
        """By the Piola map from the reference triangle."""
        space = self._boundary.space
        (m, q), k = space.weights.shape, data.shape[2]
        piola = space.geometry.jacobians / space.geometry.determinants[:, None, None]
        local = _local_problem(space.degree)[0] @ data
        return (piola @ local.reshape(m, 2, q * k)).reshape(m, 2, q, k)


@cache
def _local_problem(
    degree: int,
) -> tuple[Float[np.ndarray, "slopes data"], Float[np.ndarray, "data data"]]:
    """From a divergence and outflows at the quadrature points to a field, and to what it misses.

    The field is x P + P² for the polynomials P of one degree less. Weighted least squares projects
    the data onto what it can match.
    """
    tables = reference(2, degree)
    powers = np.array([(i, j) for i in range(degree) for j in range(degree - i)])
    highest = powers[powers.sum(axis=1) == degree - 1]

    def monomials(points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        return (points[:, None] ** exponents.clip(0)).prod(axis=2)

    def fields(points: np.ndarray) -> Float[np.ndarray, "2 points fields"]:
        plain = np.kron(np.eye(2), monomials(points, powers)).reshape(2, len(points), -1)
        return np.concatenate([plain, points.T[:, :, None] * monomials(points, highest)], axis=2)

    slopes = [powers[:, k] * monomials(tables.points, powers - np.eye(2)[k]) for k in range(2)]
    rows = [np.hstack([*slopes, (degree + 1) * monomials(tables.points, highest)])]
    ends = reference_corners(2)[subsets(2, 2)]
    for (start, end), points in zip(ends, on_sides(tables.side_points), strict=True):
        normal = (end - start)[::-1] * [1, -1]
        normal *= np.sign(normal @ (start - 1 / 3))
        rows.append(np.tensordot(normal, fields(points), 1))
    matrix = np.vstack(rows)
    roots = np.sqrt(np.concatenate([tables.weights, *[tables.side_weights] * 3]))
    inverse = np.linalg.pinv(roots[:, None] * matrix, rtol=1e-10) * roots
    values = fields(tables.points).reshape(-1, matrix.shape[1]) @ inverse
    return values, np.eye(len(matrix)) - matrix @ inverse
