"""Integrals over a part of the domain that need not follow the mesh."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..meshes import NamedData, Sites, barycentric, evaluate, lattice, named, pieces
from .reference_cell import shape_functions
from .space import Space

Region = str | Callable[[np.ndarray], ArrayLike]
"""The name of a subdomain, or a function of x that is true inside."""

_PROBES = 200_000  # points that look for the region's edge
_PIECES = 256  # about, into which a cell on that edge is cut
_BATCH = 64


def integration_weights(
    space: Space, region: Region | None, weight: NamedData
) -> Float[np.ndarray, " size"]:
    """The integral of ``weight`` times each basis function over the region."""
    mesh, tables, geometry = space.mesh, space.reference, space.geometry
    density = Sites(mesh, space.quadrature_points, mesh).values(weight, "The weight")
    if region is None:
        return space.load(density)
    if isinstance(region, str):
        members = named(mesh.subdomains, region, "subdomain")
        return space.load(density * np.isin(np.arange(len(density)), members)[:, None])

    probes = geometry.map(lattice(mesh.dimension, _PROBES // len(density)))
    inside = evaluate(region, probes, "The region") != 0
    if not inside.any():
        raise ValueError("The region holds no point of the mesh.")
    weights = space.load(density * inside.all(axis=1, keepdims=True))
    cut = np.flatnonzero(inside.any(axis=1) & ~inside.all(axis=1))
    divisions = round(_PIECES ** (1 / mesh.dimension))
    small = pieces(mesh.dimension, divisions) / divisions
    points = (barycentric(tables.points) @ small).reshape(-1, mesh.dimension)
    shares = np.tile(tables.weights, len(small)) / len(small)
    values = shape_functions(space.degree, points)[0]
    for batch in np.split(cut, range(_BATCH, len(cut), _BATCH)) if len(cut) else ():
        x = geometry.map(points, batch)
        fitted = density[batch] @ (values @ tables.projection).T
        local = (fitted * (evaluate(region, x, "The region") != 0) * shares) @ values
        np.add.at(weights, space.dofs[batch], local * geometry.determinants[batch, None])
    return weights
