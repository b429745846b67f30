"""Tables of basis values on the reference triangle or tetrahedron."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import skfem
from jaxtyping import Float, Int

from ..meshes import barycentric, reference_corners, subsets
from .quadrature import rule

ELEMENTS = {
    2: {1: skfem.ElementTriP1, 2: skfem.ElementTriP2, 3: skfem.ElementTriP3, 4: skfem.ElementTriP4},
    3: {1: skfem.ElementTetP1, 2: skfem.ElementTetP2},
}
"""By dimension and degree."""


def shape_functions(
    degree: int, points: Float[np.ndarray, "*points d"]
) -> tuple[Float[np.ndarray, "*points local"], Float[np.ndarray, "d *points local"]]:
    """Values and gradients of scikit-fem's Lagrange basis at reference points."""
    dimension = points.shape[-1]
    element, flat = ELEMENTS[dimension][degree](), points.reshape(-1, dimension).T
    values, gradients = zip(
        *(element.lbasis(flat, k) for k in range(len(element.doflocs))), strict=True
    )
    shape = (*points.shape[:-1], len(values))
    return (
        np.stack(values, axis=-1).reshape(shape),
        np.stack(gradients, axis=-1).reshape(dimension, *shape),
    )


def on_sides(points: Float[np.ndarray, "g facet"]) -> Float[np.ndarray, "sides g d"]:
    """Points of the reference facet on each side of the reference cell."""
    dimension = points.shape[1] + 1
    return barycentric(points) @ reference_corners(dimension)[subsets(dimension, dimension)]


@dataclass(frozen=True, eq=False)
class Reference:
    """One quadrature rule, of order 2·degree + 2, that the solver and the estimator share."""

    nodes: Float[np.ndarray, "local d"]
    points: Float[np.ndarray, "q d"]
    weights: Float[np.ndarray, " q"]
    values: Float[np.ndarray, "q local"]
    gradients: Float[np.ndarray, "d q local"]
    hessians: Float[np.ndarray, "d d q local"]
    projection: Float[np.ndarray, "local q"]
    """From values at the quadrature points to the nodal values of their best polynomial fit."""
    side_points: Float[np.ndarray, "g facet"]
    side_weights: Float[np.ndarray, " g"]
    """They sum to 1."""
    side_values: Float[np.ndarray, "sides g local"]
    side_gradients: Float[np.ndarray, "d sides g local"]
    side_nodes: Int[np.ndarray, "sides _"]


@cache
def reference(dimension: int, degree: int) -> Reference:
    """The tables for Lagrange elements of this degree."""
    nodes = ELEMENTS[dimension][degree].doflocs
    points, weights = rule(dimension, 2 * degree + 2)
    values, gradients = shape_functions(degree, points)
    # scikit-fem has no second derivatives, but a first derivative is again in the space.
    hessians = np.einsum("aqn,bnl->abql", gradients, shape_functions(degree, nodes)[1])
    root = np.sqrt(weights)
    projection = np.linalg.pinv(root[:, None] * values) * root

    # Exact for the square of a flux, which has degree 2·degree − 1, and for a film's terms.
    along, side_weights = rule(dimension - 1, max(4 * degree - 2, degree + dimension))
    side_values, side_gradients = shape_functions(degree, on_sides(along))
    side_nodes = np.array([np.flatnonzero(np.abs(side).max(axis=0) > 1e-9) for side in side_values])
    return Reference(
        nodes, points, weights, values, gradients, hessians, projection,
        along, side_weights / side_weights.sum(), side_values, side_gradients, side_nodes,
    )  # fmt: skip
