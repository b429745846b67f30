"""The boundary value problem."""

from collections.abc import Mapping

import equinox as eqx
import jax
from jaxtyping import Float

import fem
from fem.meshes import Data, Geometry, NamedData, Piecewise, lattice
from fem.spaces import Boundary, Conditions
from jaxtt.backend import is_traced

from .field import Field, Table, as_data, tabulate

_CLOUD_SIZE = 8000


class Problem(eqx.Module):
    """−div(a(x, y) ∇u) = source in the mesh's domain, by default with u = 0 on its boundary.

    A function takes ``x``, with ``x[0]`` and ``x[1]`` the coordinates, and returns an array shaped
    like ``x[0]``.

    Args:
        mesh: the first mesh, which ``solve`` refines.
        field: the coefficient a.
        source: a number, a function, or a dict of those by subdomain, with zero elsewhere.
        dirichlet: the values of u. A dict of numbers and functions by boundary name, or one number
            or function for all edges without a named flux.
        neumann: the inflow a ∂u/∂n, with n pointing outwards. A dict as above, or one number or
            function for all edges without named values. Edges without a condition have no flow.

    Raises:
        ValueError: if the field can reach zero, a function returns a wrong shape or NaN, a name is
            unknown, or a piece of the domain has no Dirichlet boundary.
    """

    mesh: fem.Mesh = eqx.field(static=True)
    field: Field
    source: Float[jax.Array, ""] | Data | Piecewise
    conditions: Conditions = eqx.field(static=True)

    def __init__(
        self,
        mesh: fem.Mesh,
        field: Field,
        source: NamedData = 1.0,
        *,
        dirichlet: NamedData = 0.0,
        neumann: NamedData = 0.0,
    ) -> None:
        if not isinstance(mesh, fem.Mesh):
            raise TypeError(
                f"mesh must be a fem.Mesh, got {type(mesh).__name__}. "
                "Convert it with fem.Mesh(points, triangles) or fem.Mesh.from_skfem."
            )
        if not isinstance(field, Field):
            raise TypeError(
                f"field must be a field such as AffineField, got {type(field).__name__}."
            )
        if is_traced((dirichlet, neumann)):
            raise TypeError("Boundary data cannot be traced. The field and the source can.")
        self.mesh, self.field, self.source = mesh, field, as_data(source, "source")
        self.conditions = Conditions(
            *(dict(data) if isinstance(data, Mapping) else data for data in (dirichlet, neumann))
        )
        Boundary.of(fem.Space(mesh, 1), self.conditions)
        if not is_traced(field):
            cloud = self.cloud()
            field.check(cloud)
            tabulate(self.source, mesh, cloud.x, "The source")

    def cloud(self) -> Table:
        """The field's table at points all over the domain."""
        points = lattice(_CLOUD_SIZE / len(self.mesh.triangles))
        return self.field.table(self.mesh, Geometry.of(self.mesh).map(points))

    def __repr__(self) -> str:
        return f"Problem({self.mesh}, {self.field})"
