"""The factors θ_j(y) of an affine decomposition, and their trains on a Gauss grid."""

import itertools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...backend import apply_left, apply_middle
from ...polynomials import Basis, FunctionalTT
from ...running import check_deadline
from ...trains import Truncation, decompose
from ..cross_approximation import cross

Lines = Callable[[int, Float[np.ndarray, " n"]], Float[np.ndarray, "p n terms"]]
"""From a parameter's number and n of its values to the factors there, at each of p base points."""

_DENSE_POINTS = 4096  # up to so many grid points, a black box is called at all of them
_CROSS_POINTS = 300_000  # the most at which cross approximation calls it
_GRAM_TOL = 1e-7  # a Gram matrix resolves no finer a tolerance


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of Gauss rules of these ``sizes``, whose points are moved into ``bounds``."""

    bases: tuple[Basis, ...]
    sizes: tuple[int, ...]
    bounds: Float[np.ndarray, "modes 2"]

    def rule(self, mode: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return one parameter's points and weights."""
        points, weights = self.bases[mode].quadrature(self.sizes[mode])
        return points.clip(*self.bounds[mode]), weights


class Factors(ABC):
    """Scalar functions θ_j of the parameters, one for each term of a system."""

    @abstractmethod
    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]: ...

    @abstractmethod
    def train(self, grid: Grid, tol: float) -> list[np.ndarray]:
        """Return the cores of their values on a grid. The first core's left rank numbers the terms.

        A parameter with a single grid point has no core.
        """

    def lines(self, base: Float[np.ndarray, "p modes"]) -> Lines:
        """Return the factors along the lines through some points, parallel to each axis."""

        def along(mode: int, values: np.ndarray) -> np.ndarray:
            y = np.repeat(base[:, None], len(values), axis=1)
            y[:, :, mode] = values
            return self(y.reshape(-1, base.shape[1])).reshape(len(base), len(values), -1)

        return along


class ProductFactors(Factors):
    """θ_j(y) = Σ_p mixing[j, p] Π_l f(l, y_l)[p], as for an affine or a lognormal field."""

    mixing: Float[np.ndarray, "terms products"]

    @abstractmethod
    def f(self, mode: int, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n products"]:
        """Return one parameter's part of each product."""

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return math.prod(self.f(mode, column) for mode, column in enumerate(y.T)) @ self.mixing.T

    def lines(self, base: Float[np.ndarray, "p modes"]) -> Lines:
        # The products to the left and to the right of each mode keep the cost linear in the modes.
        each = [self.f(mode, column) for mode, column in enumerate(base.T)]
        ones = np.ones_like(each[0])
        left = np.cumprod([ones, *each[:-1]], axis=0)
        others = left * np.cumprod([ones, *each[:0:-1]], axis=0)[::-1]
        return lambda mode, values: (others[mode][:, None] * self.f(mode, values)) @ self.mixing.T

    def train(self, grid: Grid, tol: float) -> list[np.ndarray]:
        tables, head = [], self.mixing
        for mode, size in enumerate(grid.sizes):
            points, weights = grid.rule(mode)
            values = self.f(mode, points)
            # With a mean square of 1, all products are compressed to the same relative error.
            scales = np.sqrt(weights @ values**2)
            scales[scales == 0] = 1
            head = head * (scales if size > 1 else values[0])
            if size > 1:
                tables.append((values / scales, weights))
        cores, left = [], head
        for (values, _), right in zip(tables, _tail_bases(tables, tol), strict=True):
            check_deadline()
            cores.append(left @ (values.T[:, :, None] * right[:, None]).reshape(len(right), -1))
            cores[-1], left = cores[-1].reshape(len(left), len(values), -1), right.T
        return cores


def _tail_bases(
    tables: Sequence[tuple[np.ndarray, np.ndarray]], tol: float
) -> list[Float[np.ndarray, "products _"]]:
    """Return, for each mode, orthonormal columns that span the products over all later modes.

    These are the leading eigenvectors of the products' Gram matrix, which is the entrywise product
    of those of the single modes. Neighbouring modes share them, as their ranks hardly differ.
    """
    count, products = len(tables), tables[0][0].shape[1]
    starts = {int(1.4**k) - 1 for k in range(3 * count.bit_length())} - {1}
    bases, gram = [np.ones((products, 1))], np.ones((products, products))
    shared, members = 0 * gram, 0
    for mode in reversed(range(count - 1)):
        values, weights = tables[mode + 1]
        gram = gram * ((values.T * weights) @ values)
        shared, members = shared + gram, members + 1
        if mode in starts:
            bases += [_leading_vectors(shared, tol**2 * products)] * members
            shared, members = 0 * gram, 0
    # The last mode's single column stands for the constant 1, so it must not be normalised.
    return bases[::-1]


def _leading_vectors(gram: Float[np.ndarray, "p p"], allowed: float) -> Float[np.ndarray, "p _"]:
    """Return the eigenvectors but for those whose eigenvalues sum to ``allowed``."""
    if allowed < _GRAM_TOL**2 * len(gram):
        return np.eye(len(gram))
    squares, vectors = scipy.linalg.eigh(gram, driver="evd")
    return vectors[:, min(int((np.cumsum(squares) <= allowed).sum()), len(gram) - 1) :]


@dataclass(frozen=True, eq=False)
class TrainFactors(Factors):
    """The outputs of a ``FunctionalTT``."""

    function: FunctionalTT

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return np.asarray(self.function(y), dtype=float)

    def train(self, grid: Grid, tol: float) -> list[np.ndarray]:
        head, *cores = (np.asarray(core, dtype=float) for core in self.function.cores)
        for mode, (basis, core) in enumerate(zip(self.function.bases, cores, strict=True)):
            cores[mode] = apply_middle(basis.values(grid.rule(mode)[0], core.shape[1]), core)
        return _without_single_points(head[0], cores)


@dataclass(frozen=True, eq=False)
class OpaqueFactors(Factors):
    """Any function of y, which depends on some ``modes`` only. Its train is found by sampling."""

    function: Callable[[Float[np.ndarray, "n modes"]], Float[np.ndarray, "n terms"]]
    modes: Sequence[int]

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return self.function(y)

    def lines(self, base: Float[np.ndarray, "p modes"]) -> Lines:
        along, fixed = super().lines(base), self(base)[:, None]
        return lambda mode, y: along(mode, y) if mode in self.modes else fixed.repeat(len(y), 1)

    def train(self, grid: Grid, tol: float) -> list[np.ndarray]:
        rules = [grid.rule(mode) for mode in range(len(grid.sizes))]
        own = [mode for mode in sorted(self.modes) if grid.sizes[mode] > 1]

        def values(points: Float[np.ndarray, "n own"]) -> Float[np.ndarray, "n terms"]:
            check_deadline()
            y = np.tile([each[len(each) // 2] for each, _ in rules], (len(points), 1))
            y[:, own] = points
            return self(y.clip(*grid.bounds.T))

        sizes = [grid.sizes[mode] for mode in own]
        if math.prod(sizes) <= _DENSE_POINTS:
            points = np.array(list(itertools.product(*(rules[mode][0] for mode in own))))
            # With the weights, far points whose values dwarf the typical ones cannot spoil those.
            roots = [np.sqrt(rules[mode][1])[:, None] for mode in own]
            weighted = values(points).T * np.prod(list(itertools.product(*roots)), axis=1).ravel()
            exactly = Truncation(1e-15, None, len(own), np.dtype(float))
            first, *others = decompose(weighted.reshape(-1, *sizes), exactly)
            found: Sequence[Any] = [first, *map(np.divide, others, roots)]
        else:
            with warnings.catch_warnings():  # The sweep measures what this leaves.
                warnings.filterwarnings("ignore", "cross reached")
                laws, degrees = [grid.bases[mode] for mode in own], [size - 1 for size in sizes]
                found = cross(
                    values, laws, degree=degrees, tol=tol, max_evaluations=_CROSS_POINTS
                ).train.cores
        head, *known = map(np.asarray, found)
        cores, rank = [], head.shape[2]
        for mode, size in enumerate(grid.sizes):
            cores.append(known.pop(0) if mode in own else np.eye(rank)[:, None].repeat(size, 1))
            rank = cores[-1].shape[2]
        return _without_single_points(head[0], cores)


@dataclass(frozen=True, eq=False)
class StackedFactors(Factors):
    """The terms of several ``parts``, one after the other."""

    parts: Sequence[Factors]

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return np.hstack([part(y) for part in self.parts])

    def lines(self, base: Float[np.ndarray, "p modes"]) -> Lines:
        each = [part.lines(base) for part in self.parts]
        return lambda mode, values: np.concatenate([line(mode, values) for line in each], axis=2)

    def train(self, grid: Grid, tol: float) -> list[np.ndarray]:
        cores = [
            np.stack([scipy.linalg.block_diag(*at) for at in _by_point(blocks)], axis=1)
            for blocks in zip(*(part.train(grid, tol) for part in self.parts), strict=True)
        ]
        return [*cores[:-1], cores[-1].sum(axis=2, keepdims=True)]


def _by_point(cores: Sequence[np.ndarray]) -> list[tuple[np.ndarray, ...]]:
    return list(zip(*(core.swapaxes(0, 1) for core in cores), strict=True))


def _without_single_points(
    head: Float[np.ndarray, "terms r"], cores: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Multiply the head, and each core that is a mere matrix, into a neighbour."""
    kept, carried = [], head
    for core in cores:
        if core.shape[1] == 1:
            carried = carried @ core[:, 0]
        else:
            kept.append(apply_left(carried, core))
            carried = np.eye(core.shape[2])
    return [*kept[:-1], kept[-1] @ carried]
