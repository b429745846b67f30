"""Fluxes that balance the source exactly: Raviart-Thomas fields, built once for a mesh."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import splu

from ..meshes import SIDES, components
from ..spaces import CORNERS, Boundary, Space, reference


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Fields at the quadrature points of a space of degree p + 1."""

    flux: Float[np.ndarray, "m 2 q"]
    """Its divergence and its Neumann values are the projections of the data to degree p."""
    flows: Float[np.ndarray, "m 2 q k"]
    """Without divergence or Neumann values, each leaves through one hole. No curl does that."""
    oscillation: Float[np.ndarray, " m"]
    """Times ‖∇v‖ on a triangle, it bounds what the rest of the data does to v there."""

    @classmethod
    def of(
        cls, space: Space, boundary: Boundary, source: Float[np.ndarray, "m q"]
    ) -> "Equilibrium":
        topology, geometry, tables = space.mesh.topology, space.geometry, space.reference
        count, edges = len(source), topology.edges_of
        signs = np.where(topology.neighbours[edges, 0] == np.arange(count)[:, None], 1.0, -1.0)
        is_open = ~topology.on_boundary | boundary.dirichlet_edges
        outflow = sp.csr_array(
            ((signs * is_open[edges]).ravel(), edges.ravel(), 3 * np.arange(count + 1))
        )
        inflows = (boundary.fluxes * geometry.edge_lengths[:, None])[edges]

        # The flow through each edge, as the currents in a network of unit resistors.
        loops = components(topology.edges[topology.on_boundary], topology.num_points)
        loops = loops[topology.edges[:, 0]]
        holes = np.unique(loops[boundary.dirichlet_edges])[1:]
        pushed = np.zeros((len(loops), 1 + len(holes)))
        pushed[:, 1:] = (loops[:, None] == holes) & boundary.dirichlet_edges[:, None]
        wanted = -outflow @ pushed
        wanted[:, 0] = (
            -(source * space.weights).sum(axis=1) - inflows.sum(axis=1) @ tables.side_weights
        )
        currents = pushed + outflow.T @ splu((outflow @ outflow.T).tocsc()).solve(wanted)

        # The field in each triangle, by the Piola map from the reference triangle.
        q, g = len(tables.weights), len(tables.side_weights)
        data = np.zeros((count, q + 3 * g, currents.shape[1]))
        data[:, q:] = np.repeat(signs[..., None] * currents[edges], g, axis=1)
        data[:, :q, 0] = -source * geometry.determinants[:, None]
        data[:, q:, 0] += inflows.reshape(count, -1)
        to_values, to_rest = _local_problem(space.degree)
        piola = geometry.jacobians / geometry.determinants[:, None, None]
        fields = (piola @ (to_values @ data).reshape(count, 2, -1)).reshape(count, 2, q, -1)

        # Poincaré's constant of a convex set is diameter / π, and the trace's follows from it.
        rest = (data[:, :, 0] @ to_rest.T) ** 2
        inner = np.sqrt(rest[:, :q] @ tables.weights) / np.pi
        outer = np.sqrt(rest[:, q:].reshape(count, 3, g) @ tables.side_weights).sum(axis=1)
        both = inner + outer * np.sqrt(2 / np.pi + 2 / np.pi**2)
        oscillation = both * geometry.diameters / np.sqrt(geometry.determinants)
        return cls(fields[..., 0], fields[..., 1:], oscillation)


@cache
def _local_problem(
    degree: int,
) -> tuple[Float[np.ndarray, "slopes data"], Float[np.ndarray, "data data"]]:
    """From a divergence and outflows at the quadrature points to a field, and to what it misses.

    The field is x P + P² for the polynomials P of one degree less. Weighted least squares projects
    the data onto what it can match.
    """
    tables = reference(degree)
    powers = np.array([(i, j) for i in range(degree) for j in range(degree - i)])
    highest = powers[powers.sum(axis=1) == degree - 1]

    def monomials(points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        return (points[:, None] ** exponents.clip(0)).prod(axis=2)

    def fields(points: np.ndarray) -> Float[np.ndarray, "2 points fields"]:
        plain = np.kron(np.eye(2), monomials(points, powers)).reshape(2, len(points), -1)
        return np.concatenate([plain, points.T[:, :, None] * monomials(points, highest)], axis=2)

    slopes = [powers[:, k] * monomials(tables.points, powers - np.eye(2)[k]) for k in range(2)]
    rows = [np.hstack([*slopes, (degree + 1) * monomials(tables.points, highest)])]
    for start, end in CORNERS[SIDES]:
        normal = (end - start)[::-1] * [1, -1]
        normal *= np.sign(normal @ (start - 1 / 3))
        rows.append(
            np.tensordot(normal, fields(start + tables.side_points[:, None] * (end - start)), 1)
        )
    matrix = np.vstack(rows)
    roots = np.sqrt(np.concatenate([tables.weights, *[tables.side_weights] * 3]))
    inverse = np.linalg.pinv(roots[:, None] * matrix, rtol=1e-10) * roots
    values = fields(tables.points).reshape(-1, matrix.shape[1]) @ inverse
    return values, np.eye(len(matrix)) - matrix @ inverse
