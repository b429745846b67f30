"""Alternating solves with enrichment by the residual: Dolgov and Savostyanov's AMEn.

An operator's core with three axes is diagonal. The residual, whose ranks are products, is sketched.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import apply_left, apply_right, pad_to, svd
from ..trains import (
    add,
    apply_core,
    kronecker,
    norm,
    orthogonalise_cores,
    reverse,
    sketched_factors,
)
from .local_systems import Interface, LocalSystem, half_apply

Cores = Sequence[np.ndarray]

_ENRICHMENT = 4
_PATIENCE = 6
_LEAST_SKETCH = 24


def apply(operator: Cores, cores: Cores) -> list[np.ndarray]:
    pairs = zip(operator, cores, strict=True)
    return [(kronecker if a.ndim == 3 else apply_core)(a, core) for a, core in pairs]


def exact_residual(operator: Cores, rhs: Cores, cores: Cores) -> float:
    return float(norm(add([apply(operator, cores), [-rhs[0], *rhs[1:]]])))


def _sketched_residual(
    operator: Cores, rhs: Cores, cores: Cores, rng: np.random.Generator
) -> tuple[float, list[Any]]:
    """About its norm, and factors of its Gram matrices right of each core."""
    sites = list(zip(operator, cores, [-rhs[0], *rhs[1:]], strict=True))
    ones, rank = np.ones((1, 2)), max(_LEAST_SKETCH, *map(len, cores))
    factors, exponent, missed = sketched_factors(_left_of_residual, sites, ones, rank, True, rng)
    kept = np.linalg.norm(_left_of_residual(ones, sites[0]) @ factors[0])
    return float(np.ldexp(kept, exponent)) * math.exp(missed**2 / 2), factors


def _left_of_residual(matrix: Any, site: Sequence[Any]) -> np.ndarray:
    a, core, b = site
    image = half_apply(matrix[:, : -len(b)].reshape(-1, len(a), len(core)), a, core)
    parts = (image.reshape(*image.shape[:2], -1), apply_left(matrix[:, -len(b) :], b))
    return np.concatenate(parts, axis=2)


def solve(
    operator: Cores, rhs: Cores, start: Cores, tol: float, max_rank: int, max_sweeps: int
) -> tuple[list[np.ndarray], float, int]:
    """The best train found, about its residual, and the number of sweeps. ``rhs`` has norm 1."""
    cores, best, history, rng = list(start), list(start), [np.inf], np.random.default_rng(0)
    while True:
        cores, flipped = orthogonalise_cores(cores, 0), len(history) % 2 == 0
        residual, factors = _sketched_residual(operator, rhs, cores, rng)
        if residual < min(history):
            best = reverse(cores) if flipped else cores
        history.append(residual)
        stalled = min(history[-_PATIENCE:]) > 0.9 * min(history[1:-_PATIENCE], default=np.inf)
        if residual <= tol or stalled or len(history) - 2 == max_sweeps:
            return best, min(history), len(history) - 2
        # Far from the goal, precise local solves and high ranks would be wasted.
        goal = max(tol / 2, min(residual, 1.0) / 100) / np.sqrt(len(cores))
        cores = reverse(_sweep(operator, rhs, cores, factors, goal, max_rank))
        operator, rhs = [core.swapaxes(0, -1) for core in reversed(operator)], reverse(rhs)


def _sweep(
    operator: Cores, rhs: Cores, start: Cores, factors: Cores, goal: float, max_rank: int
) -> list[np.ndarray]:
    """Left to right. ``factors`` are those of the residual's Gram matrices right of each core."""
    rights: list[tuple[Interface, np.ndarray]] = [(np.ones((1, 1, 1)), np.ones((1, 1)))]
    for a, b, core in zip(operator[:0:-1], reverse(rhs[1:]), reverse(start[1:]), strict=True):
        rights.append(_advance(*rights[-1], a.swapaxes(0, -1), b, core))
    cores: list[np.ndarray] = []
    (left, left_rhs), carried = rights[0], np.ones((1, 1))
    for a, b, old, factor in zip(operator, rhs, start, factors, strict=True):
        right, right_rhs = rights.pop()
        system = LocalSystem(left, a, right, apply_right(apply_left(left_rhs, b), right_rhs.T))
        core = system.solve(apply_left(carried, old), goal / 2)
        if not rights:
            return [*cores, core]
        basis, carried = system.truncate(core, goal, max_rank)
        image = half_apply(left, a, (basis @ carried).reshape(core.shape))
        parts = (image, -apply_left(left_rhs, b))
        residual = np.hstack([part.reshape(len(basis), -1) for part in parts]) @ factor
        basis = _enriched(basis, residual, max_rank)
        carried = pad_to(carried, [basis.shape[1]])
        cores.append(basis.reshape(*core.shape[:2], -1))
        left, left_rhs = _advance(left, left_rhs, a, b, cores[-1])
    raise AssertionError("the last core returns")


def _enriched(basis: np.ndarray, residual: np.ndarray, max_rank: int) -> np.ndarray:
    """The basis, and the leading directions of the residual outside it."""
    rank = basis.shape[1]
    extra = min(_ENRICHMENT + rank // 4, max_rank - rank, len(basis) - rank)
    rest = residual - basis @ (basis.T @ residual)
    leading = svd(rest)[0][:, :extra]
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, leading]))[0][:, rank:]])


def _advance(
    left: Interface, left_rhs: np.ndarray, a: np.ndarray, b: np.ndarray, core: np.ndarray
) -> tuple[Interface, np.ndarray]:
    both = ((0, 1), (0, 1))
    return np.tensordot(core, half_apply(left, a, core), both), np.tensordot(
        core, apply_left(left_rhs, b), both
    )
