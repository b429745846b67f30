"""The functions of the next two degrees, against which a residual shows the mesh's error."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from skfem.quadrature import get_quadrature_tri

from ..meshes import SIDES
from .boundary import Boundary
from .reference_triangle import CORNERS, reference
from .space import Space

_MORE = 2  # degrees; one alone is blind to errors of the other parity
_EQUILATERAL = np.array([[2.0, -1.0], [-1.0, 2.0]])  # its metric, in reference coordinates


@dataclass(frozen=True, eq=False)
class Bubbles:
    """Each lives on one triangle or on the two at an edge, and none on a Dirichlet edge.

    They are nearly orthogonal in energy, to each other and to the space. So a residual's squared
    dual norm over them is about the sum of its squares over their energies.
    """

    values: Float[np.ndarray, "q local"]
    gradients: Float[np.ndarray, "2 q local"]
    scatter: sp.csr_array
    """Sums local entries, numbered triangle by triangle, into those of the bubbles."""
    energies: sp.csr_array
    """From a coefficient that is constant on each triangle to the bubbles' energies."""
    shares: sp.csr_array
    """From the bubbles to the triangles. Neighbours share an edge equally."""
    load: Float[np.ndarray, " count"]
    """The integral of the Neumann fluxes against each."""

    @classmethod
    def of(cls, space: Space, boundary: Boundary) -> "Bubbles":
        topology, geometry, rule = space.mesh.topology, space.geometry, space.reference
        values, gradients, traces = _tables(space.degree)
        (m, _), local, edges = topology.edges_of.shape, values.shape[1], len(topology.edges)
        on_edges = (_MORE * topology.edges_of[:, :, None] + np.arange(_MORE)).reshape(m, -1)
        inside = _MORE * edges + np.arange(m * (local - 3 * _MORE)).reshape(m, -1)
        numbers, owners = np.hstack([on_edges, inside]).ravel(), np.repeat(np.arange(m), local)
        kept = np.append(np.repeat(~boundary.dirichlet_edges, _MORE), np.ones(inside.size, bool))

        def summing(entries: np.ndarray, columns: np.ndarray) -> sp.csr_array:
            return sp.csr_array((entries, (numbers, columns)))[kept]

        products = np.einsum("q,aql,bql->abl", rule.weights, gradients, gradients)
        metric = geometry.inverses @ geometry.inverses.transpose(0, 2, 1)
        energies = geometry.determinants[:, None] * np.tensordot(metric, products, axes=2)
        fluxes = boundary.fluxes * rule.side_weights * geometry.edge_lengths[:, None]
        return cls(
            values,
            gradients,
            summing(np.ones(len(numbers)), np.arange(len(numbers))),
            summing(energies.ravel(), owners),
            sp.csr_array(summing(1 / np.bincount(numbers)[numbers], owners).T),
            np.append(fluxes @ traces, np.zeros(inside.size))[kept],
        )


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values and gradients at the quadrature points, and an edge's bubbles along that edge."""
    top, rule = degree + _MORE, reference(degree)
    points, weights = get_quadrature_tri(2 * top)
    slopes = _gradients(top, points.T)
    gram = np.einsum("q,ab,aqi,bqj->ij", weights, _EQUILATERAL, slopes, slopes)

    def orthonormal(order: np.ndarray, count: int) -> np.ndarray:
        """The last ``count`` functions of Gram and Schmidt's process on those in ``order``."""
        columns = np.zeros((len(gram), count))
        columns[order] = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(order, order)])).T[:, -count:]
        return columns

    # On the equilateral triangle all sides get the same traces, so that neighbours match.
    sides, inner = np.arange(3 * (top - 1)).reshape(3, -1), np.arange(3 * (top - 1), len(gram))
    parts = [orthonormal(np.append(inner, side), _MORE) for side in sides]
    parts.append(orthonormal(inner, len(inner) - (degree - 1) * (degree - 2) // 2))
    chosen, (start, end) = np.hstack(parts), CORNERS[SIDES[0]]
    along = start + rule.side_points[:, None] * (end - start)
    return (
        _vanishing(top, rule.points) @ chosen,
        _gradients(top, rule.points) @ chosen,
        _vanishing(top, along) @ parts[0],
    )


def _vanishing(degree: int, points: np.ndarray) -> np.ndarray:
    """The polynomials that vanish at the corners: each side's by degree, then the inner ones."""
    x, y = points.T
    barycentric = np.array([1 - x - y, x, y])
    columns = [a * b * (b - a) ** j for a, b in barycentric[SIDES] for j in range(degree - 1)]
    powers = [(i, total - i) for total in range(degree - 2) for i in range(total + 1)]
    return np.array(columns + [barycentric.prod(axis=0) * x**i * y**j for i, j in powers]).T


def _gradients(degree: int, points: Float[np.ndarray, "q 2"]) -> Float[np.ndarray, "2 q _"]:
    """By a complex step, which is exact for polynomials."""
    return np.array([_vanishing(degree, points + 1e-30j * step).imag * 1e30 for step in np.eye(2)])
