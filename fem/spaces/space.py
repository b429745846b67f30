"""Lagrange finite element spaces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..meshes import Geometry, Mesh
from .reference_triangle import ELEMENTS, Reference, reference, shape_functions


@dataclass(frozen=True, eq=False)
class Space:
    """Continuous piecewise polynomials of degree 1 to 4 on a mesh.

    A function in the space is the vector of its values at ``nodes``, numbered as in ``basis``.
    """

    mesh: Mesh
    degree: int

    def __post_init__(self) -> None:
        if self.degree not in ELEMENTS:
            raise ValueError(f"degree must be one of {list(ELEMENTS)}, got {self.degree!r}.")

    @cached_property
    def size(self) -> int:
        """The number of nodes, those on the boundary included."""
        return int(self.dofs.max()) + 1

    @cached_property
    def nodes(self) -> Float[np.ndarray, "size 2"]:
        """The coordinates of the nodes. The mesh's own points come first."""
        nodes = np.empty((self.size, 2))
        nodes[self.dofs] = self.geometry.map(self.reference.nodes).transpose(1, 2, 0)
        nodes[: len(self.mesh.points)] = self.mesh.points
        return nodes

    @cached_property
    def basis(self) -> skfem.Basis:
        """The space in scikit-fem, with the quadrature rule that the built-in solver uses."""
        rule = (self.reference.points.T, self.reference.weights)
        return skfem.Basis(self.mesh.to_skfem(), ELEMENTS[self.degree](), quadrature=rule)

    def probes(self, points: ArrayLike) -> sp.csr_array:
        """The sparse (n, size) matrix that evaluates a function at ``points`` of shape (n, 2).

        At the nodes of a refined space it is the exact transfer to that space.

        Raises:
            ValueError: for a wrong shape, or a point outside the mesh.
        """
        x = np.asarray(points, dtype=float)
        if x.ndim != 2 or x.shape[1] != 2 or not np.isfinite(x).all():
            raise ValueError(f"points must be finite and have shape (n, 2), got shape {x.shape}.")
        return self._probes(x, self.geometry.locate(x))

    def _probes(
        self, x: Float[np.ndarray, "n 2"], triangles: Int[np.ndarray, " n"]
    ) -> sp.csr_array:
        values, _ = shape_functions(self.degree, self.geometry.pull_back(triangles, x))
        starts = np.arange(len(x) + 1) * values.shape[1]
        return sp.csr_array(
            (values.ravel(), self.dofs[triangles].ravel(), starts), (len(x), self.size)
        )

    def refined_uniformly(self) -> tuple["Space", sp.csr_array]:
        """The space with every triangle split into four, and the exact transfer to it."""
        mesh, parents = self.mesh.bisect(np.arange(len(self.dofs)), all_edges=True)
        fine = Space(mesh, self.degree)
        return fine, self.transfer(fine, parents)

    def transfer(self, fine: "Space", parents: Int[np.ndarray, " fine"]) -> sp.csr_array:
        """To a space on a refinement of the mesh, whose triangles have these parents."""
        holders = np.empty(fine.size, dtype=int)
        holders[fine.dofs] = parents[:, None]
        return self._probes(fine.nodes, holders)

    def linear_triangles(self) -> Int[np.ndarray, "_ 3"]:
        """Each triangle cut along its lattice of nodes, anticlockwise, for plots and VTU files."""
        lattice = np.rint(self.reference.nodes * self.degree).astype(int).tolist()
        number = {(i, j): k for k, (i, j) in enumerate(lattice)}
        shapes = [[(i, j), (i + step, j), (i, j + step)] for i, j in number for step in (1, -1)]
        local = [[number[c] for c in corners] for corners in shapes if set(corners) <= set(number)]
        clockwise = np.linalg.det(self.geometry.jacobians)[:, None, None] < 0
        triangles = self.dofs[:, local]
        return np.where(clockwise, triangles[..., ::-1], triangles).reshape(-1, 3)

    @property
    def reference(self) -> Reference:
        return reference(self.degree)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.mesh)

    @cached_property
    def dofs(self) -> Int[np.ndarray, "m local"]:
        dofs = skfem.assembly.Dofs(self.mesh.to_skfem(), ELEMENTS[self.degree]())
        return np.ascontiguousarray(dofs.element_dofs.T, dtype=np.int64)

    @cached_property
    def edge_nodes(self) -> Int[np.ndarray, "e _"]:
        topology = self.mesh.topology
        local = self.reference.side_nodes[topology.sides[:, 0]]
        return self.dofs[topology.neighbours[:, :1], local]

    @cached_property
    def quadrature_points(self) -> Float[np.ndarray, "2 m q"]:
        """The quadrature points."""
        return self.geometry.map(self.reference.points)

    @cached_property
    def weights(self) -> Float[np.ndarray, "m q"]:
        """The quadrature weights."""
        return self.geometry.determinants[:, None] * self.reference.weights

    @cached_property
    def scatter(self) -> sp.csr_array:
        """Sums local entries, numbered triangle by triangle, into nodal ones."""
        count = self.dofs.size
        return sp.csr_array((np.ones(count), (self.dofs.ravel(), np.arange(count))))

    def load(
        self, density: Float[np.ndarray, "m q"] | Float[np.ndarray, ""]
    ) -> Float[np.ndarray, " size"]:
        """The integral of ``density`` against each basis function."""
        return self.scatter @ ((density * self.weights) @ self.reference.values).ravel()

    def gradients(self, values: Float[np.ndarray, "size k"]) -> Float[np.ndarray, "m 2 q k"]:
        """The gradients of k functions at the quadrature points."""
        table = self.reference.gradients
        local = table.reshape(-1, table.shape[2]) @ values[self.dofs]
        physical = self.geometry.inverses.transpose(0, 2, 1) @ local.reshape(len(local), 2, -1)
        return physical.reshape(len(local), 2, table.shape[1], values.shape[1])

    def weak_form(self, fluxes: Float[np.ndarray, "m 2 q k"]) -> Float[np.ndarray, "size k"]:
        """The integral of k vector fields against the gradient of each basis function."""
        reference, (m, _, q, k) = self.reference, fluxes.shape
        scaled = self.geometry.inverses * self.geometry.determinants[:, None, None]
        pulled = (scaled @ fluxes.reshape(m, 2, -1)).reshape(m, 2 * q, k)
        table = (reference.gradients * reference.weights[:, None]).reshape(2 * q, -1)
        return self.scatter @ (table.T @ pulled).reshape(-1, k)

    def __getstate__(self) -> dict[str, Any]:
        return {"mesh": self.mesh, "degree": self.degree}

    def __repr__(self) -> str:
        return (
            f"Space(degree {self.degree}, {self.size} nodes, {len(self.mesh.triangles)} triangles)"
        )
