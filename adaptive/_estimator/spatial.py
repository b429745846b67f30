"""The x side of the estimator: blocks of triangles and edges against the Gram matrix of the pairs.

On each triangle the coefficient is known at the quadrature points only. Its gradient and its
one-sided edge values are those of its best polynomial fit ã, and ‖(a − ã) ∇w‖ joins the indicator.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

import fem
from fem._boundary import Boundary
from jaxtt._arrays import Array, pad_to, stream, wrap

from .parametric import Gram

_ROWS = 1024  # quadrature points in a block; on a CPU, the block then stays in the cache
_ACCELERATOR_FACTOR = 32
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
        tables = space._reference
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


def _columns(
    array: Float[Array, "*batch r"], columns: Int[Array, " pairs"]
) -> Float[Array, "*batch pairs"]:
    return jnp.take(array, columns, axis=-1, mode="clip")


def _is_source(pairs: Int[Array, "2 pairs"]) -> Float[Array, " pairs"]:
    return jnp.arange(pairs.shape[1]) == 0


@jax.custom_jvp
def _quadratic(rows: Float[Array, "*batch pairs"], gram: Gram) -> Float[Array, "*batch"]:
    return (rows @ gram * rows).sum(axis=-1)


@_quadratic.defjvp
def _quadratic_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The Gram matrix is symmetric, which saves one of three products.
    (rows, gram), (rows_change, gram_change) = primals, tangents
    image = rows @ gram
    return (image * rows).sum(axis=-1), (2 * image * rows_change + rows @ gram_change * rows).sum(
        axis=-1
    )


@jax.jit
def triangle_terms(
    tables: Tables,
    pairs: Int[Array, "2 pairs"],
    gram: Gram,
    flux_gram: Gram,
    field: Float[Array, "q block s"],
    nodal: Float[Array, "local block r"],
    cells: Triangles,
) -> tuple[Gram, tuple[Float[Array, " block"], Float[Array, "block local pairs"]]]:
    """Add to the Gram matrix of the fluxes.

    Also the squared volume terms and the weak residuals.
    """
    inverse = cells.inverses.transpose(1, 2, 0)[..., None]  # ∂ξ_a/∂x_b
    metric = (inverse[:, None] * inverse[None]).sum(axis=2)

    def gradient(table: Array, values: Array) -> Array:
        local = jnp.tensordot(table, values, axes=1)
        return local[0] * inverse[0, :, None] + local[1] * inverse[1, :, None]

    second = jnp.tensordot(tables.hessians, nodal, axes=1)
    laplacian = metric[0, 0] * second[0] + 2 * metric[0, 1] * second[1] + metric[1, 1] * second[2]
    fitted = jnp.tensordot(tables.fit_values, field, axes=1)
    weights = (tables.weights[:, None] * cells.determinants)[..., None]
    roots = jnp.sqrt(weights)
    a = _columns(
        jnp.concatenate([gradient(tables.fit_gradients, field), jnp.stack([fitted, field])]),
        pairs[0],
    )
    w = _columns(
        roots * jnp.concatenate([gradient(tables.gradients, nodal), laplacian[None]]), pairs[1]
    )

    source = roots * cells.source.T[..., None]
    strong = (a[:3] * w).sum(axis=0) + source * _is_source(pairs)
    rows = jnp.concatenate([(cells.diameters[:, None] * strong)[None], (a[3] - a[2]) * w[:2]])
    squares = _quadratic(rows, gram).sum(axis=(0, 1))

    flux = a[3] * w[:2]
    pulled = roots * (inverse[:, 0, None] * flux[0] + inverse[:, 1, None] * flux[1])
    load = jnp.tensordot(tables.values.T, roots * source, axes=1) * _is_source(pairs)
    weak = jnp.tensordot(tables.gradients.transpose(2, 0, 1), pulled, axes=2) - load
    flat = flux.reshape(-1, len(gram))
    return flux_gram + flat.T @ flat, (squares, weak.transpose(1, 0, 2))


@jax.jit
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
    slopes = (normal @ nodal).at[:, 0, :, 0].add(edges.slopes)
    outflows = _columns(tables.side_fit[edges.sides] @ field, pairs[0]) * _columns(slopes, pairs[1])
    jumps = outflows.sum(axis=1) - edges.fluxes[..., None] * _is_source(pairs)
    return edges.lengths**2 * (_quadratic(jumps, gram) @ tables.side_weights)


def _block(space: fem.Space) -> int:
    rows = _ROWS * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR)
    return rows // len(space._reference.weights)


def _widened(array: Array, rank: int) -> Array:
    return pad_to(array, (*array.shape[:-1], rank))


def over_triangles(
    space: fem.Space, shared: Shared, source: Float[Array, "m q"], rank: int
) -> tuple[Gram, Float[Array, " m"], Float[Array, "m local pairs"]]:
    """``triangle_terms`` on the whole mesh, with both trains padded to ``rank``."""

    def step(shared: Shared, flux_gram: Gram, rows: Any) -> Any:
        numbers, dofs, cells = rows
        field = _widened(shared.field[numbers].transpose(1, 0, 2), rank)
        return triangle_terms(
            *shared[:3], flux_gram, field, _widened(shared.nodal[dofs.T], rank), cells
        )

    geometry = space._geometry
    cells = Triangles(geometry.inverses, geometry.determinants, geometry.diameters, source)
    rows = (np.arange(len(space._dofs)), space._dofs, cells)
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

    topology, geometry = space.mesh._topology, space._geometry
    signs = np.column_stack([np.ones(len(topology.edges)), topology.on_boundary - 1.0])
    signs[boundary.dirichlet_edges] = 0
    conormals = np.einsum(
        "esab,eb,es->esa", geometry.inverses[topology.neighbours], geometry.normals, signs
    )
    slopes = _DIRICHLET_WEIGHT * boundary.missed_slopes
    edges = Edges(topology.sides, conormals, geometry.edge_lengths, boundary.fluxes, slopes)
    rows = (topology.neighbours, space._dofs[topology.neighbours], edges)
    return stream(step, shared, None, rows, 2 * _block(space))[1]
