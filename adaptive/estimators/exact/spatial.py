"""The x side of the estimator: blocks of triangles and edges against the Gram matrix of the pairs.

On each triangle the coefficient is known at the quadrature points only. Its gradient and its
one-sided edge values are those of its best polynomial fit ã, and ‖(a − ã) ∇w‖ joins the indicator.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

import fem
from fem.spaces import Boundary
from jaxtt.backend import Array, block_rows, kernel, opaque, pad_to, stream, wrap

from .parametric import Gram

_ROWS = 1024  # quadrature points in a block
_DIRICHLET_WEIGHT = 3.0  # that term is near its error, and the others exceed theirs


class Tables(NamedTuple):
    """Reference tables. Those of the coefficient act on its quadrature values."""

    weights: Float[Array, " q"]
    values: Float[Array, "q local"]
    gradients: Float[Array, "2 q local"]
    hessians: Float[Array, "3 q local"]
    fit_values: Float[Array, "q q"]
    fit_gradients: Float[Array, "2 q q"]
    side_weights: Float[Array, " g"]
    side_gradients: Float[Array, "3 2 g local"]
    side_fit: Float[Array, "3 g q"]

    @classmethod
    def of(cls, space: fem.Space) -> "Tables":
        tables = space.reference
        return cls(
            tables.weights,
            tables.values,
            tables.gradients,
            tables.hessians[[0, 0, 1], [0, 1, 1]],
            tables.values @ tables.projection,
            tables.gradients @ tables.projection,
            tables.side_weights,
            tables.side_gradients.transpose(1, 0, 2, 3),
            tables.side_values @ tables.projection,
        )


class Shared(NamedTuple):
    """What all blocks use. Column 0 of ``field`` and ``nodal`` belongs to the constant."""

    tables: Tables
    pairs: Int[Array, "2 pairs"]
    gram: Gram
    field: Float[Array, "m q s"]
    nodal: Float[Array, "size r"]


class Triangles(NamedTuple):
    inverses: Float[Array, "block 2 2"]
    determinants: Float[Array, " block"]
    diameters: Float[Array, " block"]
    source: Float[Array, "block q"]


class Edges(NamedTuple):
    sides: Int[Array, "block 2"]
    conormals: Float[Array, "block 2 2"]
    """Either neighbour's outward normal in its reference coordinates, or zero."""
    lengths: Float[Array, " block"]
    fluxes: Float[Array, "block g"]
    slopes: Float[Array, "block g"]
    """On a Dirichlet edge, what takes the place of the normal derivative."""


def _picked(
    array: Float[Array, "r *rest"], rows: Int[Array, " pairs"]
) -> Float[Array, "pairs *rest"]:
    """Pairs are the first axis throughout, as whole rows are quick to copy."""
    return jnp.asarray(opaque(array)).at[rows].get(mode="clip")


@jax.custom_jvp
def _quadratic(gram: Gram, columns: Float[Array, "pairs n"]) -> Float[Array, " n"]:
    return _column_sums(gram @ columns * columns)


@_quadratic.defjvp
def _quadratic_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The Gram matrix is symmetric, which saves one of three products.
    (gram, columns), (gram_change, columns_change) = primals, tangents
    image = gram @ columns
    change = 2 * image * columns_change + gram_change @ columns * columns
    return _column_sums(image * columns), _column_sums(change)


def _column_sums(matrix: Float[Array, "pairs n"]) -> Float[Array, " n"]:
    return opaque(jnp.ones(len(matrix))) @ matrix  # XLA sums over a first axis slowly


@partial(kernel, static_argnames="leading")
def triangle_terms(
    tables: Tables,
    pairs: Int[Array, "2 pairs"],
    gram: Gram,
    flux_gram: Gram,
    field: Float[Array, "s block q"],
    nodal: Float[Array, "r block local"],
    cells: Triangles,
    leading: int,
) -> tuple[Gram, tuple[Float[Array, " block"], Float[Array, "block local pairs"]]]:
    """Add to the fluxes' Gram matrix. Also the squared volume terms and the weak residuals.

    The coefficient's misfit is measured on the ``leading`` pairs.
    """
    count, block = len(gram), len(cells.diameters)
    inverse = cells.inverses.transpose(1, 2, 0)[..., None]  # ∂ξ_a/∂x_b
    metric = (inverse[:, None] * inverse[None]).sum(axis=2)

    def gradient(table: Array, values: Array) -> list[Array]:
        along = [values @ part.T for part in table]
        return [along[0] * inverse[0, b] + along[1] * inverse[1, b] for b in range(2)]

    factors = (metric[0, 0], 2 * metric[0, 1], metric[1, 1])
    laplacian = sum(f * (nodal @ part.T) for f, part in zip(factors, tables.hessians, strict=True))
    roots = jnp.sqrt(cells.determinants[:, None] * tables.weights)
    fitted = field @ tables.fit_values.T
    *a, exact = (
        _picked(f, pairs[0]) for f in (*gradient(tables.fit_gradients, field), fitted, field)
    )
    w = [_picked(roots * f, pairs[1]) for f in (*gradient(tables.gradients, nodal), laplacian)]

    def squares(values: Float[Array, "pairs block q"]) -> Float[Array, " block"]:
        used = len(values)
        return (
            _quadratic(gram[:used, :used], values.reshape(used, -1)).reshape(block, -1).sum(axis=1)
        )

    source = (jnp.arange(count) == 0)[:, None, None] * (roots * cells.source)
    volume = cells.diameters**2 * squares(a[0] * w[0] + a[1] * w[1] + a[2] * w[2] + source)
    volume += squares(
        jnp.concatenate([((exact - a[2]) * slope)[:leading] for slope in w[:2]], axis=2)
    )

    flux = [exact * slope for slope in w[:2]]
    weak: Any = sum(
        (roots * (inverse[k, 0] * flux[0] + inverse[k, 1] * flux[1])) @ tables.gradients[k]
        for k in range(2)
    )
    weak = weak.at[0].add(-(roots**2 * cells.source) @ tables.values)
    for part in flux:
        flux_gram += part.reshape(count, -1) @ part.reshape(count, -1).T
    return flux_gram, (volume, weak.transpose(1, 2, 0))


@kernel
def edge_terms(
    tables: Tables,
    pairs: Int[Array, "2 pairs"],
    gram: Gram,
    field: Float[Array, "block 2 q s"],
    nodal: Float[Array, "block 2 local r"],
    edges: Edges,
) -> Float[Array, " block"]:
    """The squared jump terms."""
    normal = (tables.side_gradients[edges.sides] * edges.conormals[..., None, None]).sum(axis=2)
    slopes = (normal @ nodal).at[:, 0, :, 0].add(edges.slopes).transpose(3, 1, 0, 2)
    values = (tables.side_fit[edges.sides] @ field).transpose(3, 1, 0, 2)
    outflows = _picked(values, pairs[0]) * _picked(slopes, pairs[1])
    source = (jnp.arange(len(gram)) == 0)[:, None, None] * edges.fluxes
    jumps = (outflows[:, 0] + outflows[:, 1] - source).reshape(len(gram), -1)
    return edges.lengths**2 * (
        _quadratic(gram, jumps).reshape(edges.fluxes.shape) @ tables.side_weights
    )


def _block(space: fem.Space) -> int:
    return block_rows(_ROWS) // len(space.reference.weights)


def _widened(array: Array, rank: int) -> Array:
    return pad_to(array, (*array.shape[:-1], rank))


def over_triangles(
    space: fem.Space, shared: Shared, source: Float[Array, "m q"], rank: int, leading: int
) -> tuple[Gram, Float[Array, " m"], Float[Array, "m local pairs"]]:
    """``triangle_terms`` on the whole mesh, with both trains padded to ``rank``."""

    def step(shared: Shared, flux_gram: Gram, rows: Any) -> Any:
        numbers, dofs, cells = rows
        field, nodal = (
            pad_to(part.transpose(2, 0, 1), [rank])
            for part in (shared.field[numbers], shared.nodal[dofs])
        )
        return triangle_terms(*shared[:3], flux_gram, field, nodal, cells, leading=leading)

    geometry = space.geometry
    cells = Triangles(geometry.inverses, geometry.determinants, geometry.diameters, source)
    rows = (np.arange(len(space.dofs)), space.dofs, cells)
    flux_gram, (squares, weak) = stream(
        step, shared, wrap(np.zeros(shared.gram.shape)), rows, _block(space)
    )
    return flux_gram, squares, weak


def over_edges(
    space: fem.Space, boundary: Boundary, shared: Shared, rank: int
) -> Float[Array, " e"]:
    """``edge_terms`` on the whole mesh. A Dirichlet edge has what its interpolant misses."""

    def step(shared: Shared, total: None, rows: Any) -> Any:
        neighbours, dofs, edges = rows
        field, nodal = _widened(shared.field[neighbours], rank), _widened(shared.nodal[dofs], rank)
        return None, edge_terms(*shared[:3], field, nodal, edges)

    topology, geometry = space.mesh.topology, space.geometry
    signs = np.column_stack([np.ones(len(topology.edges)), topology.on_boundary - 1.0])
    signs[boundary.dirichlet_edges] = 0
    conormals = np.einsum(
        "esab,eb,es->esa", geometry.inverses[topology.neighbours], geometry.normals, signs
    )
    slopes = _DIRICHLET_WEIGHT * boundary.missed_slopes
    edges = Edges(topology.sides, conormals, geometry.edge_lengths, boundary.fluxes, slopes)
    rows = (topology.neighbours, space.dofs[topology.neighbours], edges)
    return stream(step, shared, None, rows, 2 * _block(space))[1]
