"""Tables of basis values on the reference triangle."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import skfem
from jaxtyping import Float, Int
from skfem.quadrature import get_quadrature_tri

from ..meshes import SIDES

ELEMENTS = {
    1: skfem.ElementTriP1,
    2: skfem.ElementTriP2,
    3: skfem.ElementTriP3,
    4: skfem.ElementTriP4,
}
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def shape_functions(
    degree: int, points: Float[np.ndarray, "*points 2"]
) -> tuple[Float[np.ndarray, "*points local"], Float[np.ndarray, "2 *points local"]]:
    """Values and gradients of scikit-fem's Lagrange basis at reference points."""
    element = ELEMENTS[degree]()
    flat = points.reshape(-1, 2).T
    values, gradients = zip(
        *(element.lbasis(flat, k) for k in range(len(element.doflocs))), strict=True
    )
    shape = (*points.shape[:-1], len(values))
    return np.stack(values, axis=-1).reshape(shape), np.stack(gradients, axis=-1).reshape(2, *shape)


@dataclass(frozen=True, eq=False)
class Reference:
    """One quadrature rule, of order 2·degree + 2, that the solver and the estimator share."""

    nodes: Float[np.ndarray, "local 2"]
    points: Float[np.ndarray, "q 2"]
    weights: Float[np.ndarray, " q"]
    values: Float[np.ndarray, "q local"]
    gradients: Float[np.ndarray, "2 q local"]
    hessians: Float[np.ndarray, "2 2 q local"]
    projection: Float[np.ndarray, "local q"]
    """From values at the quadrature points to the nodal values of their best polynomial fit."""
    side_points: Float[np.ndarray, " g"]
    side_weights: Float[np.ndarray, " g"]
    side_values: Float[np.ndarray, "3 g local"]
    side_gradients: Float[np.ndarray, "2 3 g local"]
    side_nodes: Int[np.ndarray, "3 _"]


@cache
def reference(degree: int) -> Reference:
    """The tables for Lagrange elements of this degree."""
    nodes = ELEMENTS[degree].doflocs
    points, weights = get_quadrature_tri(2 * degree + 2)
    values, gradients = shape_functions(degree, points.T)
    # scikit-fem has no second derivatives, but a first derivative is again in the space.
    hessians = np.einsum("aqn,bnl->abql", gradients, shape_functions(degree, nodes)[1])
    root = np.sqrt(weights)
    projection = np.linalg.pinv(root[:, None] * values) * root

    # Exact for the square of a flux, which has degree 2·degree − 1.
    along, side_weights = np.polynomial.legendre.leggauss(2 * degree)
    along = (along + 1) / 2
    start, end = CORNERS[SIDES].transpose(1, 0, 2)
    side_values, side_gradients = shape_functions(
        degree, start[:, None] + along[:, None] * (end - start)[:, None]
    )
    side_nodes = np.array([np.flatnonzero(np.abs(side).max(axis=0) > 1e-9) for side in side_values])
    return Reference(
        nodes, points.T, weights, values, gradients, hessians, projection,
        along, side_weights / 2, side_values, side_gradients, side_nodes,
    )  # fmt: skip
