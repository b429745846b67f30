"""Affine maps from the reference triangle to the triangles of a mesh."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .mesh import Mesh

_INSIDE = 1e-9  # how far below zero a barycentric coordinate may be


@dataclass(frozen=True, eq=False)
class Geometry:
    """Triangle t is the image of x = origins[t] + jacobians[t] @ ξ."""

    origins: Float[np.ndarray, "m 2"]
    jacobians: Float[np.ndarray, "m 2 2"]
    inverses: Float[np.ndarray, "m 2 2"]
    determinants: Float[np.ndarray, " m"]
    """Without sign: twice the areas."""
    diameters: Float[np.ndarray, " m"]
    edge_lengths: Float[np.ndarray, " e"]
    normals: Float[np.ndarray, "e 2"]
    """Of unit length, pointing out of each edge's first neighbour."""

    @classmethod
    def of(cls, mesh: Mesh) -> "Geometry":
        topology = mesh.topology
        corners = mesh.points[topology.corners]
        jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        (a, b), (c, d) = jacobians.transpose(1, 2, 0)
        determinants = a * d - b * c
        inverses = (np.array([[d, -b], [-c, a]]) / determinants).transpose(2, 0, 1)

        start, end = mesh.points[topology.edges].transpose(1, 0, 2)
        lengths = np.linalg.norm(end - start, axis=1)
        normals = (end - start)[:, ::-1] * [1.0, -1.0] / lengths[:, None]
        outwards = start - corners.mean(axis=1)[topology.neighbours[:, 0]]
        normals *= np.sign((normals * outwards).sum(axis=1))[:, None]
        diameters = lengths[topology.edges_of].max(axis=1)
        return cls(
            corners[:, 0], jacobians, inverses, np.abs(determinants), diameters, lengths, normals
        )

    def map(
        self, local: Float[np.ndarray, "q 2"], triangles: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "2 m q"]:
        """The images of reference points in the triangles."""
        jacobians = self.jacobians[triangles].transpose(1, 0, 2)
        return self.origins[triangles].T[:, :, None] + jacobians @ local.T

    def pull_back(
        self, triangles: Int[np.ndarray, "*#points"], x: Float[np.ndarray, "*#points 2"]
    ) -> Float[np.ndarray, "*points 2"]:
        """The reference coordinates of each point in its triangle."""
        return np.einsum("...ab,...b->...a", self.inverses[triangles], x - self.origins[triangles])

    def locate(self, x: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, " n"]:
        """A triangle that holds each point. Raises ValueError for a point outside the mesh."""
        count = len(self.origins)
        tree = KDTree(self.map(np.full((1, 2), 1 / 3))[:, :, 0].T)
        found = np.empty(len(x), dtype=int)
        pending, nearest = np.arange(len(x)), 8
        while len(pending):
            nearest = min(nearest, count)
            missed = []
            for batch in np.array_split(pending, 1 + len(pending) * nearest // 2**20):
                candidates = tree.query(x[batch], nearest)[1].reshape(len(batch), nearest)
                local = self.pull_back(candidates, x[batch, None])
                depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
                found[batch] = candidates[np.arange(len(batch)), depth.argmax(axis=1)]
                missed.append(batch[depth.max(axis=1) < -_INSIDE])
                if nearest == count and len(missed[-1]):
                    raise ValueError(f"The point {x[missed[-1][0]]} lies outside the mesh.")
            pending, nearest = np.concatenate(missed), 16 * nearest
        return found


def lattice(count: float) -> Float[np.ndarray, "q 2"]:
    """About ``count`` reference points. They stop just short of the edges, where data may jump."""
    order = max(2, round(np.sqrt(2 * count)))
    points = np.array([(i, j) for i in range(order + 1) for j in range(order + 1 - i)]) / order
    return points + 1e-9 * (1 / 3 - points)
