"""Many solves of −div(a ∇u) = f on one space."""

import os
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Float

from ..spaces import Boundary, Space
from .assembly import Assembly
from .coefficients import Coefficient, positive_values

BATCH = 16  # samples assembled together; fixed, so that results do not depend on the thread count
_THREADED_SIZE = 500  # with fewer unknowns, the interpreter lock leaves nothing to share


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Factorisations:
    """Factorises matrices of one pattern, which is analysed once for each thread that is busy."""

    def __init__(self, assembly: Assembly) -> None:
        self.assembly = assembly
        self._idle: queue.SimpleQueue[tuple[sp.csc_matrix, Any]] = queue.SimpleQueue()

    @contextmanager
    def of(self, entries: Float[np.ndarray, " entries"]) -> Iterator[Callable]:
        """A function that solves with the matrix of these entries."""
        if not self.assembly.size:
            yield np.zeros_like
            return
        try:
            matrix, factor = self._idle.get_nowait()
            matrix.data = entries
            factor.update(matrix, upper=True)
        except queue.Empty:
            matrix = self.assembly.upper(entries)
            factor = qdldl.Solver(matrix, upper=True)
        yield factor.solve
        self._idle.put((matrix, factor))

    def in_batches(self, work: Callable[[slice], None], count: int, threads: int) -> None:
        """Call ``work`` on slices of ``count`` samples."""
        batches = [slice(start, start + BATCH) for start in range(0, count, BATCH)]
        pool = ThreadPoolExecutor(threads if self.assembly.size >= _THREADED_SIZE else 1)
        try:
            list(pool.map(work, batches))
        finally:
            pool.shutdown(cancel_futures=True)


class SampleSolver:
    """Solves for many coefficients with one assembly map. Its pickle holds the inputs only."""

    def __init__(
        self,
        space: Space,
        boundary: Boundary,
        source: Float[np.ndarray, "m q"],
        assembly: Assembly | None = None,
    ) -> None:
        self._space, self._boundary, self._source = space, boundary, source
        self._assembly = assembly or Assembly(space, boundary.free)
        self._factorisations = Factorisations(self._assembly)
        self.load = (space.load(source) + boundary.load)[boundary.free]

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleSolver, (self._space, self._boundary, self._source)

    @cached_property
    def _lifting(self) -> sp.csr_array:
        """From the coefficient's values to the load of the Dirichlet values."""
        space, values = self._space, self._boundary.values - self._boundary.level
        (m, q), local = space.weights.shape, space.dofs.shape[1]
        touched = np.flatnonzero(values[space.dofs].any(axis=1))
        gradients = np.einsum(
            "tab,aql->tbql", space.geometry.inverses[touched], space.reference.gradients
        )
        slopes = np.einsum("tbql,tl->tbq", gradients, values[space.dofs[touched]])
        entries = np.einsum("tbql,tbq,tq->tql", gradients, slopes, space.weights[touched])
        rows = np.repeat(space.dofs[touched], q, axis=0).ravel()
        columns = np.repeat(touched[:, None] * q + np.arange(q), local)
        whole = sp.csr_array((-entries.ravel(), (rows, columns)), (space.size, m * q))
        return whole[self._boundary.free]

    def __call__(
        self,
        coefficient: Coefficient,
        y: Float[np.ndarray, "n count"],
        *,
        threads: int = 1,
    ) -> Float[np.ndarray, "n size"]:
        """The nodal values for each row of ``y``. The coefficient must be positive."""
        solutions = np.empty((len(y), self._space.size))

        def work(batch: slice) -> None:
            solutions[batch] = self._solve(positive_values(coefficient, y[batch]), self.load)

        self._factorisations.in_batches(work, len(y), threads)
        return solutions

    def extension(self, coefficient: Float[np.ndarray, "m q"]) -> Float[np.ndarray, " size"]:
        """The solution for the Dirichlet values alone, without source and Neumann fluxes."""
        return self._solve(coefficient[:, :, None], 0 * self.load)[0]

    def residuals(
        self, values: Float[np.ndarray, "m q n"], solutions: Float[np.ndarray, "n size"]
    ) -> Float[np.ndarray, "free n"]:
        """What other solutions leave of the equations for these values of the coefficient."""
        fluxes = values[:, None] * self._space.gradients(solutions.T)
        return self.load[:, None] - self._space.weak_form(fluxes)[self._boundary.free]

    def _solve(
        self, values: Float[np.ndarray, "m q n"], load: Float[np.ndarray, " free"]
    ) -> Float[np.ndarray, "n size"]:
        count = values.shape[2]
        loads = np.ascontiguousarray(load + (self._lifting @ values.reshape(-1, count)).T)
        solutions = np.tile(self._boundary.values, (count, 1))
        for k, entries in enumerate(self._assembly.entries(values)):
            with self._factorisations.of(entries) as solve:
                solutions[k, self._boundary.free] += solve(loads[k])
        return solutions
