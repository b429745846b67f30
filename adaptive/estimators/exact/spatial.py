"""The x side of the estimator: blocks of cells and facets against the Gram matrix of the pairs.

On each cell the coefficient is known at the quadrature points only. Its gradient and its
one-sided facet values are those of its best polynomial fit ã, and ‖(a − ã) ∇w‖ joins the indicator.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

import fem
from fem.spaces import Boundary
from jaxtt.backend import Array, block_rows, kernel, opaque, pad_to, sharded, stream, wrap

from .parametric import Gram

_ROWS = 1024  # quadrature points in a block
_BYTES = 100  # of scratch memory for each of them and each pair
_DIRICHLET_WEIGHT = 3.0  # that term is near its error, and the others exceed theirs
_GAP_WEIGHT = 10.0  # the same for a curved boundary


class Tables(NamedTuple):
    """Reference tables. Those of the coefficient act on its quadrature values."""

    weights: Float[Array, " q"]
    values: Float[Array, "q local"]
    gradients: Float[Array, "d q local"]
    hessians: Float[Array, "upper q local"]
    fit_values: Float[Array, "q q"]
    fit_gradients: Float[Array, "d q q"]
    side_weights: Float[Array, " g"]
    side_gradients: Float[Array, "sides d g local"]
    side_fit: Float[Array, "sides g q"]

    @classmethod
    def of(cls, space: fem.Space) -> "Tables":
        tables = space.reference
        return cls(
            tables.weights,
            tables.values,
            tables.gradients,
            tables.hessians[np.triu_indices(space.mesh.dimension)],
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


class Cells(NamedTuple):
    inverses: Float[Array, "block d d"]
    determinants: Float[Array, " block"]
    diameters: Float[Array, " block"]
    source: Float[Array, "block q"]
    gaps: Float[Array, " block"]
    """The share of the flux that counts as an error, as the cell is not curved."""


class Facets(NamedTuple):
    sides: Int[Array, "block 2"]
    conormals: Float[Array, "block 2 d"]
    """Either neighbour's outward normal in its reference coordinates, or zero."""
    weights: Float[Array, " block"]
    """The size times the diameter."""
    fluxes: Float[Array, "block g"]
    slopes: Float[Array, "block g"]
    """On a Dirichlet facet, what takes the place of the normal derivative."""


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
def cell_terms(
    tables: Tables,
    pairs: Int[Array, "2 pairs"],
    gram: Gram,
    flux_gram: Gram,
    field: Float[Array, "s block q"],
    nodal: Float[Array, "r block local"],
    cells: Cells,
    leading: int,
) -> tuple[Gram, tuple[Float[Array, " block"], Float[Array, "block local pairs"]]]:
    """Add to the fluxes' Gram matrix. Also the squared volume terms and the weak residuals.

    The coefficient's misfit is measured on the ``leading`` pairs.
    """
    count, (block, d, _) = len(gram), cells.inverses.shape
    inverse = cells.inverses.transpose(1, 2, 0)[..., None]  # ∂ξ_a/∂x_b
    metric = (inverse[:, None] * inverse[None]).sum(axis=2)

    def gradient(table: Array, values: Array) -> list[Any]:
        along = [values @ part.T for part in table]
        return [sum(along[a] * inverse[a, b] for a in range(d)) for b in range(d)]

    factors = [(1 + (a < b)) * metric[a, b] for a in range(d) for b in range(a, d)]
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
    volume = cells.diameters**2 * squares(sum((a[k] * w[k] for k in range(d + 1)), source))
    misfit = exact - (1 - cells.gaps[:, None]) * a[d]
    volume += squares(jnp.concatenate([(misfit * slope)[:leading] for slope in w[:d]], axis=2))

    flux = [exact * slope for slope in w[:d]]
    weak: Any = sum(
        (roots * sum(inverse[k, b] * flux[b] for b in range(d))) @ tables.gradients[k]
        for k in range(d)
    )
    weak = weak.at[0].add(-(roots**2 * cells.source) @ tables.values)
    for part in flux:
        flux_gram += part.reshape(count, -1) @ part.reshape(count, -1).T
    return flux_gram, (volume, weak.transpose(1, 2, 0))


@kernel
def facet_terms(
    tables: Tables,
    pairs: Int[Array, "2 pairs"],
    gram: Gram,
    field: Float[Array, "block 2 q s"],
    nodal: Float[Array, "block 2 local r"],
    facets: Facets,
) -> Float[Array, " block"]:
    """The squared jump terms."""
    normal = (tables.side_gradients[facets.sides] * facets.conormals[..., None, None]).sum(axis=2)
    slopes = (normal @ nodal).at[:, 0, :, 0].add(facets.slopes).transpose(3, 1, 0, 2)
    values = (tables.side_fit[facets.sides] @ field).transpose(3, 1, 0, 2)
    outflows = _picked(values, pairs[0]) * _picked(slopes, pairs[1])
    source = (jnp.arange(len(gram)) == 0)[:, None, None] * facets.fluxes
    jumps = (outflows[:, 0] + outflows[:, 1] - source).reshape(len(gram), -1)
    return facets.weights * (
        _quadratic(gram, jumps).reshape(facets.fluxes.shape) @ tables.side_weights
    )


def _block(space: fem.Space, pairs: int) -> int:
    points = len(space.reference.weights)
    return block_rows(_ROWS // points, len(space.dofs), _BYTES * points * pairs)


def _widened(array: Array, rank: int) -> Array:
    return pad_to(array, (*array.shape[:-1], rank))


def over_cells(
    space: fem.Space, shared: Shared, source: Float[Array, "m q"], rank: int, leading: int
) -> tuple[Gram, Float[Array, " m"], Float[Array, "m local pairs"]]:
    """``cell_terms`` on the whole mesh, with both trains padded to ``rank``."""

    def step(shared: Shared, flux_gram: Gram, rows: Any) -> Any:
        numbers, dofs, cells = rows
        field, nodal = (
            pad_to(part.transpose(2, 0, 1), [rank])
            for part in (shared.field[numbers], shared.nodal[dofs])
        )
        parts = (*sharded((field, nodal), axis=1), sharded(cells))
        return cell_terms(*shared[:3], flux_gram, *parts, leading=leading)

    geometry = space.geometry
    gaps = _GAP_WEIGHT * np.sqrt(space.mesh.gaps.strains)
    cells = Cells(geometry.inverses, geometry.determinants, geometry.diameters, source, gaps)
    rows = (np.arange(len(space.dofs)), space.dofs, cells)
    flux_gram, (squares, weak) = stream(
        step, shared, wrap(np.zeros(shared.gram.shape)), rows, _block(space, len(shared.gram))
    )
    return flux_gram, squares, weak


def over_facets(
    space: fem.Space, boundary: Boundary, shared: Shared, rank: int
) -> Float[Array, " e"]:
    """``facet_terms`` on the whole mesh. A Dirichlet facet has what its interpolant misses."""

    def step(shared: Shared, total: None, rows: Any) -> Any:
        neighbours, dofs, facets = rows
        field, nodal = _widened(shared.field[neighbours], rank), _widened(shared.nodal[dofs], rank)
        return None, facet_terms(*shared[:3], *sharded((field, nodal, facets)))

    topology, geometry = space.mesh.topology, space.geometry
    signs = np.column_stack([np.ones(len(topology.facets)), topology.on_boundary - 1.0])
    signs[boundary.is_dirichlet] = 0
    conormals = np.einsum(
        "esab,eb,es->esa", geometry.inverses[topology.neighbours], geometry.normals, signs
    )
    slopes = _DIRICHLET_WEIGHT * boundary.missed_slopes
    fluxes = boundary.on_all_facets(boundary.inflow(boundary.centre))[:, :, 0]
    weights = geometry.facet_sizes * geometry.facet_diameters
    facets = Facets(topology.sides, conormals, weights, fluxes, slopes)
    rows = (topology.neighbours, space.dofs[topology.neighbours], facets)
    return stream(step, shared, None, rows, 2 * _block(space, len(shared.gram)))[1]
