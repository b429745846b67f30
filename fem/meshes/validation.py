"""Checks on the arrays that users give for a mesh."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from .blocks import SHAPES, Block, Contents, Shape
from .parts import is_planar

Named = Mapping[str, ArrayLike]


def given_contents(
    points: ArrayLike,
    cells: ArrayLike,
    boundaries: Named,
    subdomains: Named,
    point_data: Named,
    cell_data: Named,
) -> Contents:
    """Check shapes and ranges. Four corners in one plane are quadrilaterals."""
    coordinates = np.array(points, dtype=float)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3):
        raise ValueError(
            f"points must have shape (n, 2) or (n, 3), got {coordinates.shape}. "
            "Transpose an array that has one point per column."
        )
    corners = _numbers(cells, len(coordinates), "cells")
    if corners.ndim != 2 or corners.shape[1] not in (3, 4, 5, 6, 8) or not len(corners):
        raise ValueError(
            "cells must have shape (m, 3) for triangles or (m, 4) for tetrahedra, with m > 0, got "
            f"{corners.shape}. Transpose an array that has one cell per column."
        )
    size = corners.shape[1]
    dimension = 2 if size == 3 or (size == 4 and is_planar(coordinates[np.unique(corners)])) else 3
    groups = {
        name: selection(members, len(corners), f"subdomain {name!r}")
        for name, members in subdomains.items()
    }
    data = _arrays(cell_data, len(corners), "cell_data")
    blocks = [Block(_shapes(dimension)[size], corners, groups=groups, data=data)]
    for name, facets in boundaries.items():
        rows = _numbers(facets, len(coordinates), f"boundary {name!r}")
        if rows.ndim != 2 or rows.shape[1] not in _shapes(dimension - 1):
            raise ValueError(
                f"boundary {name!r} must have shape (k, {dimension}), got {rows.shape}."
            )
        shape = _shapes(dimension - 1)[rows.shape[1]]
        blocks.append(Block(shape, rows, groups={name: np.arange(len(rows))}))
    return Contents(coordinates, blocks, {}, _arrays(point_data, len(coordinates), "point_data"))


def _shapes(dimension: int) -> dict[int, Shape]:
    return {shape.corners: shape for shape in SHAPES.values() if shape.dimension == dimension}


def _arrays(named: Named, count: int, kind: str) -> dict[str, np.ndarray]:
    arrays = {name: np.array(values, dtype=float) for name, values in named.items()}
    for name, values in arrays.items():
        if values.shape != (count,):
            raise ValueError(f"{kind}[{name!r}] must have shape ({count},), got {values.shape}.")
    return arrays


def selection(chosen: ArrayLike, count: int, name: str) -> Int[np.ndarray, " _"]:
    """Cell numbers, from numbers or a mask."""
    chosen = np.asarray(chosen)
    if chosen.dtype != bool:
        return np.unique(_numbers(chosen, count, name))
    if chosen.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},) as a mask, got {chosen.shape}.")
    return np.flatnonzero(chosen)


def _numbers(values: ArrayLike, count: int, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise ValueError(f"{name} must hold whole numbers.")
    if array.size and (array.min() < 0 or array.max() >= count):
        raise ValueError(
            f"{name} must hold numbers from 0 to {count - 1}, but they range from {array.min()} "
            f"to {array.max()}. Subtract 1 if they count from 1."
        )
    return array.astype(np.int64)
