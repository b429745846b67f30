"""The mesh's error in a goal, from the residuals of the primal and the dual solution."""

import numpy as np
from jaxtyping import Float

from fem.spaces import nodal_loads
from jaxtt.backend import to_host

from ..estimators import SATURATIONS
from .functionals import Functionals
from .quantities import Form

_CANCELLED = 0.2  # of local errors that cancel still counts, as their sum is only so exact
_SPLIT = 2  # the gradients that show how a flux splits are inexact themselves
_GAP = 2 / 3  # of the box around a parabola lies under it


def mesh_errors(
    functionals: Functionals,
    y: Float[np.ndarray, "n count"],
    solutions: Float[np.ndarray, "_ size n"],
    values: Float[np.ndarray, "n goals"],
) -> tuple[Float[np.ndarray, "goals m n"], Float[np.ndarray, "goals n"]]:
    """Each cell's part of the error, and the products of the two solutions' energy norms."""
    discrete, (u, *duals) = functionals.discrete, solutions
    residuals, field, film = discrete.residuals, discrete.coefficient(y), discrete.boundary.film(y)
    bubbles, cells, products = residuals.form.bubbles, [], []
    loads = np.asarray(residuals.loads(to_host(discrete.source), y)[1])
    primal = residuals.beyond(field, film, u, loads)
    for k, (form, z) in enumerate(zip(functionals.forms, duals, strict=True)):
        counts = functionals.natural[:, [k]]
        inflow = bubbles.trace.T @ (discrete.boundary.weights[:, None] * film * counts)
        dual = residuals.beyond(field, film, z, bubbles.loads(form.moments)[:, None] + inflow)
        signed = primal.residuals * dual.residuals
        whole = np.abs(signed).sum(axis=0)
        kept = np.abs(signed.sum(axis=0)) / np.where(whole > 0, whole, 1)
        local = bubbles.shares @ np.abs(signed) * (kept + _CANCELLED * (1 - kept))
        local += np.sqrt(primal.unseen * dual.unseen)
        offset = discrete.boundary.level - form.is_mean * values[:, k]
        cells.append(
            SATURATIONS[discrete.elements.kind] ** 2 * local
            + _of_cuts(functionals, form, u + discrete.boundary.level)
            + _of_boundary_values(functionals, field, z)
            + _of_junctions(functionals, k, field, u)
            + _of_curves(functionals, k, y, field, u, z, offset)
        )
        products.append(np.sqrt(primal.energy * dual.energy))
    return np.array(cells), np.array(products)


def _of_cuts(
    functionals: Functionals, form: Form, u: Float[np.ndarray, "size n"]
) -> Float[np.ndarray, "m #n"]:
    """Of straight cuts along a region's curved edge. Those of half the length leave a third."""
    difference = form.moments - form.coarser
    shares = np.abs(difference).sum(axis=1, keepdims=True)
    if not shares.any():
        return shares
    return (
        shares / shares.sum() * np.abs(nodal_loads(functionals.discrete.elements, difference) @ u)
    )


def _of_boundary_values(
    functionals: Functionals, field: Float[np.ndarray, "m q n"], z: Float[np.ndarray, "size n"]
) -> Float[np.ndarray, "m #n"]:
    """What interpolation misses of the Dirichlet values counts with the dual solution's flux."""
    discrete = functionals.discrete
    space, sides = discrete.elements, discrete.elements.mesh.topology.facets.of_cells
    missed = (discrete.boundary.missed_means * space.geometry.facet_sizes)[sides]
    if not missed.any():
        return missed[:, :1]
    slopes = np.sqrt(discrete.equation.tensor_scale * _slope_squares(functionals, z))
    return missed.sum(axis=1, keepdims=True) * field.mean(axis=1) * slopes


def _of_junctions(
    functionals: Functionals,
    k: int,
    field: Float[np.ndarray, "m q n"],
    u: Float[np.ndarray, "size n"],
) -> Float[np.ndarray, "m #n"]:
    """Where an outlet meets another Dirichlet boundary, their flux densities may differ."""
    discrete, shares = functionals.discrete, functionals.shares[:, k]
    space, is_split = discrete.elements, (shares > 0) & (shares < 1)
    at = np.flatnonzero(discrete.boundary.is_dirichlet & is_split[space.facet_nodes].any(axis=1))
    errors, reference, geometry = np.zeros(field[:, 0].shape), space.reference, space.geometry
    if not len(at):
        return errors
    cells, sides = space.mesh.topology.neighbours[at, 0], space.mesh.topology.sides[at, 0]
    metrics = discrete.equation.metrics[cells].mean(axis=1)
    normals = np.einsum("fa,fab,fbc->fc", geometry.normals[at], geometry.jacobians[cells], metrics)
    normals *= (geometry.facet_sizes[at] / geometry.determinants[cells])[:, None]
    nodes, slopes = space.dofs[cells], reference.side_gradients[:, sides]
    fluxes = np.einsum("fc,cfgl->fgl", normals, slopes) @ u[nodes]
    fluxes *= reference.side_values[sides] @ reference.projection @ field[cells]
    tests = reference.side_values[sides].transpose(0, 2, 1) * reference.side_weights
    counted = is_split[nodes] & tests.any(axis=2)
    wrong = counted * (functionals.forms[k].outlets[at, None] - shares[nodes])
    of_nodes = np.zeros(u.shape)
    np.add.at(of_nodes, nodes, wrong[..., None] * tests @ fluxes)
    parts = counted / np.bincount(nodes.ravel(), counted.ravel(), len(u)).clip(1)[nodes]
    np.add.at(errors, cells, (parts[..., None] * np.abs(of_nodes[nodes])).sum(axis=1))
    return _SPLIT * errors


def _of_curves(
    functionals: Functionals,
    k: int,
    y: Float[np.ndarray, "n count"],
    field: Float[np.ndarray, "m q n"],
    u: Float[np.ndarray, "size n"],
    z: Float[np.ndarray, "size n"],
    offset: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "m #n"]:
    """Between a straight facet and its curve, all that jumps there has the wrong side's value."""
    discrete, form = functionals.discrete, functionals.forms[k]
    space, boundary, topology = (
        discrete.elements,
        discrete.boundary,
        discrete.elements.mesh.topology,
    )
    gaps, volumes = space.mesh.gaps, space.weights.sum(axis=1, keepdims=True)
    at = np.flatnonzero(gaps.of_facets)
    if not len(at):
        return 0 * volumes
    first, second = topology.neighbours[at].T
    is_inner = (first != second)[:, None]

    def jumps(values: np.ndarray) -> np.ndarray:
        return np.abs(values[first] - is_inner * values[second])

    def on_facets(nodal: np.ndarray) -> np.ndarray:
        return np.abs(nodal[space.facet_nodes[at]].mean(axis=1))

    a, source = field.mean(axis=1), np.broadcast_to(to_host(discrete.source), field.shape[:2])
    source = source.mean(axis=1, keepdims=True)
    if (random := discrete.equation.random_source).random:
        source = source + random(y).reshape(field.shape).mean(axis=1)
    if (reaction := discrete.equation.reaction) is not None:
        source = source - reaction.mean(axis=1, keepdims=True) * u[space.dofs].mean(axis=1)
    energies = a * np.sqrt(_slope_squares(functionals, u) * _slope_squares(functionals, z))
    density = np.maximum(energies[first], energies[second]) * jumps(a)
    density = density / np.maximum(a[first], a[second]) + jumps(source) * on_facets(z)
    # A facet is shorter than its curve by the square of the bulge over its length.
    bulges = gaps.of_facets / (space.geometry.facet_sizes * space.geometry.facet_diameters)
    shortfalls, weights = 8 / 3 * bulges[:, None] ** 2, form.moments[:, :1]
    if form.is_on_facets:
        errors = shortfalls[at] * np.abs(weights[first]) * on_facets(u + offset)
    else:
        errors = _GAP * gaps.of_facets[at, None] * jumps(weights / volumes) * on_facets(u + offset)
    cells = np.zeros(a.shape)
    np.add.at(cells, first, errors + _GAP * gaps.of_facets[at, None] * density)

    inflow = boundary.inflow(y) - boundary.film(y) * (boundary.trace @ u)
    lost = boundary.weights[:, None] * inflow * (boundary.trace @ z - functionals.natural[:, [k]])
    natural = boundary.natural.repeat(len(space.reference.side_weights))
    np.add.at(cells, topology.neighbours[natural, 0], shortfalls[natural] * np.abs(lost))
    return cells


def _slope_squares(
    functionals: Functionals, nodal: Float[np.ndarray, "size n"]
) -> Float[np.ndarray, "m n"]:
    """K∇v·∇v, for the mean gradient on each cell."""
    space, metrics = functionals.discrete.elements, functionals.discrete.equation.metrics
    weights = space.reference.weights / space.reference.weights.sum()
    slopes = (weights @ space.reference.gradients) @ nodal[space.dofs]
    squares = (slopes * (metrics.mean(axis=1) @ slopes)).sum(axis=1)
    return squares.clip(0) / space.geometry.determinants[:, None]
