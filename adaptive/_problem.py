"""The boundary value problem."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import fem
from fem._boundary import Boundary
from fem._data import Data
from fem._geometry import Geometry
from fem._solver import ParametricCoefficient
from jaxtt._arrays import is_traced

from ._fields import Field, as_data, tabulate

_CLOUD_SIZE = 8000


class Problem(eqx.Module):
    """−div(a(x, y) ∇u) = source in the mesh's domain, with u = 0 on its boundary.

    Args:
        mesh: the first mesh, which ``solve`` refines.
        field: the coefficient a.
        source: a number, or a function of x with ``x[0]`` and ``x[1]`` the coordinates.

    Raises:
        ValueError: if the field can reach zero, or a function returns a wrong shape or NaN.
    """

    mesh: fem.Mesh = eqx.field(static=True)
    field: Field
    source: Float[jax.Array, ""] | Data

    def __init__(self, mesh: fem.Mesh, field: Field, source: Data = 1.0) -> None:
        if not isinstance(mesh, fem.Mesh):
            raise TypeError(
                f"mesh must be a fem.Mesh, got {type(mesh).__name__}. "
                "Convert it with fem.Mesh(points, triangles) or fem.Mesh.from_skfem."
            )
        if not isinstance(field, Field):
            raise TypeError(
                f"field must be a field such as AffineField, got {type(field).__name__}."
            )
        self.mesh, self.field, self.source = mesh, field, as_data(source, "source")
        if not is_traced(field):
            x = cloud_points(mesh)
            field._check(field._tabulate(mesh, x), x)
            tabulate(self.source, mesh, x, "The source")

    def _cloud(self) -> ParametricCoefficient:
        """The field at points all over the domain."""
        return self.field._tabulate(self.mesh, cloud_points(self.mesh))

    def _boundary(self, space: fem.Space) -> Boundary:
        return Boundary.of(space)

    def _source(self, space: fem.Space) -> Float[np.ndarray, "m q"]:
        values = tabulate(self.source, space.mesh, space._points, "The source")
        return np.broadcast_to(values, space._weights.shape)

    def __repr__(self) -> str:
        return f"Problem({self.mesh}, {self.field})"


def cloud_points(mesh: fem.Mesh) -> Float[np.ndarray, "2 m q"]:
    """A lattice in each triangle. It stops just short of the edges, where data may jump."""
    order = max(2, round(np.sqrt(2 * _CLOUD_SIZE / len(mesh.triangles))))
    lattice = np.array([(i, j) for i in range(order + 1) for j in range(order + 1 - i)]) / order
    return Geometry.of(mesh).map(lattice + 1e-11 * (1 / 3 - lattice))
