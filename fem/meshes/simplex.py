"""The reference cell in any dimension: its corners, its parts, and lattices in it."""

import itertools
import math
from functools import cache

import numpy as np
from jaxtyping import Float, Inexact, Int


def reference_corners(dimension: int) -> Float[np.ndarray, "corners d"]:
    return np.eye(dimension + 1, dimension, -1)


@cache
def subsets(dimension: int, size: int) -> Int[np.ndarray, "_ size"]:
    """The corners of its edges (size 2), faces and so on. Side k lacks corner ``dimension`` − k."""
    return np.array(list(itertools.combinations(range(dimension + 1), size)))


def barycentric(local: Inexact[np.ndarray, "*points d"]) -> Inexact[np.ndarray, "*points corners"]:
    return np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)


def exponents(dimension: int, degree: int) -> Int[np.ndarray, "_ d"]:
    """All whose sum is at most ``degree``."""
    grid = np.indices((degree + 1,) * dimension).reshape(dimension, -1).T
    return grid[grid.sum(axis=1) <= degree]


def lattice(dimension: int, count: float) -> Float[np.ndarray, "q d"]:
    """About ``count`` reference points. They stop just short of the sides, where data may jump."""
    order = max(2, round((math.factorial(dimension) * count) ** (1 / dimension)))
    points = exponents(dimension, order) / order
    return points + 1e-9 * (1 / (dimension + 1) - points)


def kuhn_cells(dimension: int, divisions: int) -> Int[np.ndarray, "m corners d"]:
    """A grid of unit cubes, each cut into the simplices that share its diagonal."""
    steps = np.eye(dimension, dtype=int)[list(itertools.permutations(range(dimension)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    origins = np.indices((divisions,) * dimension).reshape(dimension, -1).T
    return (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)


@cache
def pieces(dimension: int, divisions: int) -> Int[np.ndarray, "m corners d"]:
    """The reference cell times ``divisions``, cut into equal cells with whole coordinates."""
    sheared = -np.diff(kuhn_cells(dimension, divisions), axis=2, append=0)
    return sheared[(sheared >= 0).all(axis=(1, 2))]


def signed_volumes(corners: Float[np.ndarray, "*m corners d"]) -> Float[np.ndarray, "*m"]:
    """Over the reference cell's."""
    return np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
