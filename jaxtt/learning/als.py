"""Weighted, vector-valued, rank-adaptive regression by alternating least squares.

A train here is a list of cores whose first left rank numbers the outputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ..backend import Array, bucket, pad_to, resize, sharded, to_host, wrap
from ..polynomials import Basis
from ..trains import orthogonalise_cores, round_cores
from . import als_kernels

_LANCZOS_STEPS = 192
_SAMPLE_STEP = 2048


@dataclass(frozen=True, eq=False)
class AlsData:
    """Weighted samples of a vector-valued function."""

    bases: Sequence[Basis]
    y: Float[np.ndarray, "n modes"]
    values: Float[np.ndarray, "n outputs"]
    weights: Float[np.ndarray, " n"]


class _Sweep:
    """The state of one pass from left to right. It stays on the device."""

    def __init__(self, cores: Sequence[np.ndarray], data: AlsData) -> None:
        self.cores = [np.asarray(core) for core in orthogonalise_cores(cores, 0)]
        count = bucket(len(data.y), 256, fine_from=1024)
        if count > 4 * _SAMPLE_STEP:  # From here on, padding costs more than compiling does.
            count = -(-len(data.y) // _SAMPLE_STEP) * _SAMPLE_STEP
        # With few samples, more padding costs less than more kernels would.
        least = 32 if count <= 1024 else 16
        size = bucket(max(core.shape[1] for core in self.cores), least)
        self.sites: list[als_kernels.Site] = []
        self.rights: list[Array] = []
        right = pad_to(np.ones((count, 1), self.cores[0].dtype), (count, least))
        for core, basis, column in reversed(
            list(zip(self.cores, data.bases, data.y.T, strict=True))
        ):
            rank = bucket(max(core.shape[::2]), least, fine_from=64)
            polynomials = pad_to(basis.values(column, core.shape[1]).T, (size, count))
            padded = pad_to(core.transpose(1, 0, 2), (size, rank, rank))
            parts = (padded, sharded(polynomials, axis=1), np.int32(core.shape[1]))
            site, right = als_kernels.Site(*wrap(parts)), sharded(resize(right, (count, rank)))
            self.sites.insert(0, site)
            self.rights.insert(0, right)
            right = als_kernels.advance_right(site, right)
        weights = pad_to(data.weights / len(data.y), [count])
        outputs = pad_to(np.eye(data.values.shape[1], dtype=weights.dtype), (rank, rank))
        values = pad_to(data.values, (count, rank))
        left = als_kernels.Left(weights[:, None, None] * outputs, weights[:, None] * values)
        self.left = wrap(sharded(left))

    def __iter__(self) -> Iterator[int]:
        """Yield each position as the centre. The caller may replace that site's core."""
        for k in range(len(self.sites)):
            yield k
            if k + 1 < len(self.sites):
                ranks = wrap(np.array(self.cores[k].shape[::2], dtype=np.int32))
                left, core, factor = als_kernels.advance_left(self.left, self.sites[k], ranks)
                self.sites[k], after = self.sites[k]._replace(core=core), self.sites[k + 1]
                count, rank = self.rights[k + 1].shape
                factor = resize(factor, (rank, rank))
                self.sites[k + 1] = after._replace(core=als_kernels.absorb(factor, after.core))
                left = resize(left.gram, (count, rank, rank)), resize(left.data, (count, rank))
                self.left = als_kernels.Left(*wrap(sharded(left)))


def als_sweep(cores: Sequence[np.ndarray], data: AlsData, damping: float) -> list[np.ndarray]:
    """One damped micro-step on each core, at fixed ranks."""
    state, damping = _Sweep(cores, data), wrap(damping)
    for k in state:
        site = state.sites[k]
        state.sites[k] = site._replace(
            core=als_kernels.micro_step(state.left, site, state.rights[k], damping)
        )
    found: list[Any] = to_host([site.core for site in state.sites])
    return [
        padded.transpose(1, 0, 2)[tuple(map(slice, core.shape))]
        for padded, core in zip(found, state.cores, strict=True)
    ]


def least_local_eigenvalue(
    cores: Sequence[np.ndarray], data: AlsData, rng: np.random.Generator, *, floor: float = -np.inf
) -> float:
    """The least eigenvalue of the empirical Gramians of the spaces where one core varies.

    The search ends at the first one below ``floor``.
    """
    state = _Sweep(cores, data)
    values = []
    for k in state:
        site, shape = state.sites[k], state.cores[k].shape
        start = pad_to(rng.standard_normal(shape).transpose(1, 0, 2), site.core.shape)
        start = start.astype(site.core.dtype)
        found = als_kernels.smallest_eigenvalue(
            state.left, site, state.rights[k], start, _LANCZOS_STEPS
        )
        values.append(float(found))
        if values[-1] < floor:
            break
    return min(values)


def widen(cores: Sequence[np.ndarray], extra: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The same function with ``extra`` more random functions to the right of each bond."""
    # With scales and signs fixed, the draws mean the same in any units.
    cores = orthogonalise_cores(cores, 0)
    for k in reversed(range(1, len(cores))):
        signs = np.where(np.tensordot(cores[k], rng.random(cores[k].shape[1:])) < 0, -1, 1)
        cores[k - 1], cores[k] = cores[k - 1] * signs, cores[k] * signs[:, None, None]
    wider, columns = [], len(cores[0])
    for k, core in enumerate(cores):
        rows, wanted = columns, core.shape[2] + extra * (k < len(cores) - 1)
        # More columns than rows would be completed with rounding noise.
        columns = max(min(wanted, rows * core.shape[1]), core.shape[2])
        grown = pad_to(core, (rows, core.shape[1], columns))
        # New directions lean to low degrees, where what is missing most likely lies.
        decay = 0.5 ** np.arange(core.shape[1])[:, None]
        grown[len(core) :] = rng.standard_normal(grown[len(core) :].shape) * decay
        wider.append(np.asarray(grown))
    return wider


def regress_by_als(
    start: Sequence[np.ndarray],
    data: AlsData,
    *,
    tol: float,
    sweeps: int,
    damping: float,
    rng: np.random.Generator,
    extra_rank: int = 2,
) -> list[np.ndarray]:
    """Improve ``start``. Each sweep may raise the ranks, and rounding to ``tol`` lowers them."""
    cores = list(start)
    for _ in range(sweeps):
        cores = als_sweep(widen(cores, extra_rank, rng), data, damping)
        cores = [np.asarray(core) for core in round_cores(cores, tol, None)]
    return cores
