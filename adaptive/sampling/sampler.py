"""The one door between the loop and a finite element solver."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

import fem
from fem.solving import BATCH, BuiltIn, Solver, available_cores, on_worker, solved_rows
from jaxtt.running import Workers, progress_bar

from ..discrete import DiscreteProblem
from .exact import Snapshots

_MAX_BATCHES = 32
_CHECKED_SAMPLES = 8


class Keeper(Protocol):
    """Holds solutions beyond the end of this process."""

    def recalled(
        self, elements: fem.Space, y: Float[np.ndarray, "n count"]
    ) -> dict[int, np.ndarray]: ...

    def keep(
        self,
        elements: fem.Space,
        y: Float[np.ndarray, "n count"],
        solutions: Float[np.ndarray, "n size"],
    ) -> None: ...


class Sampler:
    """Gets solutions from the built-in solver or the user's, here or through an executor."""

    def __init__(
        self,
        solver: Solver | None,
        executor: Any,
        batch_size: int | None,
        keeper: Keeper | None = None,
    ) -> None:
        if solver is not None and not callable(solver):
            raise TypeError(f"solver must be a function(space, y), got {type(solver).__name__}.")
        self.solver, self._workers, self._batch_size = solver, Workers(executor), batch_size
        self.is_foreign, self._keeper = solver is not None, keeper
        self._for_workers: partial[Any] | None = None

    def __call__(
        self, discrete: DiscreteProblem, y: Float[np.ndarray, "n count"], first: int
    ) -> Float[np.ndarray, "n size"]:
        """The solutions for ``y``, whose row 0 has the number ``first`` on this mesh."""
        elements, keeper = discrete.elements, self._keeper
        solutions = np.empty((len(y), elements.size))
        known = keeper.recalled(elements, y) if keeper else {}
        for k, solution in known.items():
            solutions[k] = solution
        batches = self._batches(np.setdiff1d(np.arange(len(y)), list(known)))

        with progress_bar(len(y) - len(known), "solve") as progress:

            def receive(number: int, outcome: Callable[[], Any]) -> None:
                found, rows = outcome(), batches[number]
                # Rows that come one by one are kept one by one.
                parts = zip(rows[:, None], found, strict=True)
                for at, part in [(rows, found)] if isinstance(found, np.ndarray) else parts:
                    solutions[at] = part
                    if keeper:
                        keeper.keep(elements, y[at], solutions[at])
                    progress(len(at))

            jobs = [(y[rows], first + int(rows[0])) for rows in batches]
            # Workers that are threads share this setting.
            is_alone = self.is_foreign and not self._workers.is_parallel
            with threadpool_limits(None if is_alone else 1):
                self._workers.run(
                    self._function(discrete), jobs, receive, patient=keeper is not None
                )
        return solutions

    def _batches(self, rows: Int[np.ndarray, " n"]) -> list[Int[np.ndarray, " _"]]:
        if not self._workers.is_parallel:
            least = BATCH * (1 if self.is_foreign else available_cores())
        else:  # The few dear solves of a projection must still reach many workers.
            least = 2 if self.is_foreign else BATCH
        size = least * math.ceil(max(len(rows), 1) / (least * _MAX_BATCHES))
        yields = inspect.isgeneratorfunction(self.solver) and not self._workers.is_parallel
        if self.is_foreign and self._keeper and not yields:
            size = 1  # A kill would lose what a larger batch had finished.
        size = self._batch_size or size
        return [rows[at : at + size] for at in range(0, len(rows), size)]

    def _function(self, discrete: DiscreteProblem) -> Callable[..., Any]:
        """Of the parameters and their first row's number. There is one for each mesh."""
        if not self._workers.is_parallel:
            if self.solver is None:
                return lambda y, first: discrete.solve(y)
            return partial(solved_rows, self.solver, discrete.elements)
        if self._for_workers is None or self._for_workers.args[1] is not discrete.elements:
            solver = self.solver or BuiltIn(discrete.solver, discrete.coefficient)
            self._for_workers = partial(on_worker, solver, discrete.elements)
        return self._for_workers


def disagreement(discrete: DiscreteProblem, snapshots: Snapshots) -> float:
    """About the share of η_alg that no fit can remove: the residual of the samples themselves.

    It is their median, as some lie far out in the tails. It is infinite if they have other
    Dirichlet values, which η does not see.
    """
    y, solutions = snapshots.y, snapshots.solutions
    chosen = np.unique(np.linspace(0, len(y) - 1, _CHECKED_SAMPLES).astype(int))
    boundary, given = discrete.boundary, solutions[chosen]
    # A solver may project the values where ours interpolates them.
    sizes = discrete.elements.geometry.facet_diameters[:, None]
    slack = np.abs(boundary.missed_slopes * sizes).max() + 1e-3 * np.ptp(given)
    defects = given[:, ~boundary.free] - boundary.given(y[chosen]).T
    if np.abs(defects).max(initial=0) > slack + 1e-9 * abs(boundary.level):
        return math.inf
    residuals = discrete.solver.residuals(discrete.coefficient(y[chosen]), y[chosen], given)
    squares = (residuals * discrete.riesz.solve(residuals)).sum(axis=0)
    return math.sqrt(max(np.median(squares), 0))
