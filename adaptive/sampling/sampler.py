"""The one door between the loop and a finite element solver."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from typing import Any

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from fem.solving import BATCH, BuiltIn, Progress, Solver, on_worker, solved_rows

from ..discrete import DiscreteProblem
from .exact import Snapshots

_MAX_BATCHES = 32
_QUIET_SECONDS = 2.0
_CHECKED_SAMPLES = 8


class Sampler:
    """Gets solutions from the built-in solver or the user's, here or through an executor."""

    def __init__(self, solver: Solver | None, executor: Any, batch_size: int | None) -> None:
        if solver is not None and not callable(solver):
            raise TypeError(f"solver must be a function(space, y), got {type(solver).__name__}.")
        self.solver, self._executor, self._batch_size = solver, _checked(executor), batch_size
        self.is_foreign = solver is not None

    def __call__(
        self, discrete: DiscreteProblem, y: Float[np.ndarray, "n count"], first: int
    ) -> Float[np.ndarray, "n size"]:
        """The solutions for ``y``, whose row 0 has the number ``first`` on this mesh."""
        # The few dear solves of a projection must still reach many workers.
        least = 2 if self.is_foreign and self._executor is not None else BATCH
        size = self._batch_size or least * math.ceil(len(y) / (least * _MAX_BATCHES))
        batches = [(y[at : at + size], first + at) for at in range(0, len(y), size)]
        with _progress_bar(len(y)) as progress:
            if self._executor is not None:
                return self._spread(self._executor, discrete, batches, progress)
            if self.solver is None:
                with threadpool_limits(1):
                    return discrete.solve(y, progress)
            rows = []
            for batch in batches:
                for row in solved_rows(self.solver, discrete.elements, *batch):
                    rows.append(row)
                    progress(1)
            return np.array(rows)

    def _spread(
        self,
        executor: Executor,
        discrete: DiscreteProblem,
        batches: list[tuple[Any, int]],
        progress: Progress,
    ) -> Float[np.ndarray, "n size"]:
        solver = self.solver or BuiltIn(discrete.solver, discrete.coefficient)
        futures = []
        with threadpool_limits(1):  # Workers that are threads share this setting.
            try:
                for y, first in batches:
                    futures.append(executor.submit(on_worker, solver, discrete.elements, y, first))
                for future in as_completed(futures):
                    progress(len(future.result()))
            finally:
                for future in futures:
                    future.cancel()
        return np.vstack([future.result() for future in futures])


def _checked(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, got "
            f"{type(executor).__name__}."
        )
    pool: Any = executor  # It has no public way to tell how it starts its processes.
    if (
        isinstance(executor, ProcessPoolExecutor)
        and pool._mp_context.get_start_method() == "fork"  # noqa: SLF001
        and not pool._processes  # noqa: SLF001
    ):
        raise ValueError(
            "This pool would fork a process that runs JAX, which can deadlock. Create it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


@contextlib.contextmanager
def _progress_bar(total: int) -> Iterator[Progress]:
    """It shows on a terminal only, and only once the samples take a while."""
    with tqdm(total=total, unit="solve", delay=_QUIET_SECONDS, leave=False, disable=None) as bar:
        yield bar.update


def disagreement(discrete: DiscreteProblem, snapshots: Snapshots) -> float:
    """About the share of η_alg that no fit can remove: the residual of the samples themselves.

    It is their median, as some lie far out in the tails. It is infinite if they have other
    Dirichlet values, which η does not see.
    """
    y, solutions = snapshots.y, snapshots.solutions
    chosen = np.unique(np.linspace(0, len(y) - 1, _CHECKED_SAMPLES).astype(int))
    boundary, given = discrete.boundary, solutions[chosen]
    # A solver may project the values where ours interpolates them.
    lengths = discrete.elements.geometry.edge_lengths[:, None]
    slack = np.abs(boundary.missed_slopes * lengths).max() + 1e-3 * np.ptp(given)
    if np.abs(given - boundary.values)[:, ~boundary.free].max() > slack + 1e-9 * abs(
        boundary.level
    ):
        return math.inf
    residuals = discrete.solver.residuals(discrete.coefficient(y[chosen]), given)
    squares = (residuals * discrete.riesz.solve(residuals)).sum(axis=0)
    return math.sqrt(max(np.median(squares), 0))
