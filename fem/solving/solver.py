"""Many solves of one equation on one space."""

import os
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from ..spaces import Equation
from .assembly import Assembly
from .coefficients import Coefficient, positive_values
from .inverses import Inverses


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class SampleSolver:
    """Solves for many parameters with one assembly map. Its pickle holds the inputs only."""

    def __init__(
        self, equation: Equation, source: Float[np.ndarray, "m q"], assembly: Assembly | None = None
    ) -> None:
        self._equation, self._source, self._free = equation, source, equation.boundary.free
        self._assembly = assembly or Assembly(equation.space, self._free, equation.metrics)
        self._inverses = Inverses(self._assembly)
        self.source_load = equation.space.load(source)

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleSolver, (self._equation, self._source)

    def __call__(
        self,
        coefficient: Coefficient,
        y: Float[np.ndarray, "n count"],
        *,
        threads: int = 1,
    ) -> Float[np.ndarray, "n size"]:
        """The nodal values for each row of ``y``. The coefficient must be positive."""
        solutions = np.empty((len(y), len(self._free)))

        def work(batch: slice) -> None:
            values = positive_values(coefficient, y[batch])
            solutions[batch] = self.solve(values, y[batch], self.loads(y[batch]))

        self._inverses.in_batches(work, len(y), threads)
        return solutions

    def loads(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "size #n"]:
        return self.source_load[:, None] + self._equation.loads(y)

    def extension(self, coefficient: Float[np.ndarray, "m q"]) -> Float[np.ndarray, " size"]:
        """The solution for the typical Dirichlet and outside values alone."""
        equation, boundary = self._equation, self._equation.boundary
        loads = boundary.load(boundary.film(boundary.centre) * equation.typical_outside)
        return self.solve(coefficient[:, :, None], boundary.centre, loads)[0]

    def residuals(
        self,
        values: Float[np.ndarray, "m q n"],
        y: Float[np.ndarray, "n count"],
        solutions: Float[np.ndarray, "n size"],
    ) -> Float[np.ndarray, "free n"]:
        """What other solutions leave of the equations for these values of the coefficient."""
        equation, nodal = self._equation, solutions.T - self._equation.boundary.level
        images = equation.diffusion(values, nodal) + equation.lower_images(y, nodal)
        return (self.loads(y) - images)[self._free]

    def solve(
        self,
        values: Float[np.ndarray, "m q n"],
        y: Float[np.ndarray, "n count"],
        loads: Float[np.ndarray, "size #n"],
    ) -> Float[np.ndarray, "n size"]:
        equation, boundary = self._equation, self._equation.boundary
        if (lifts := boundary.lifts(y)).any():
            loads = loads - equation.diffusion(values, lifts) - equation.lower_images(y, lifts)
        loads = np.broadcast_to(loads[self._free], (self._assembly.size, len(y)))
        solutions = np.full((len(y), len(self._free)), boundary.level)
        solutions[:, ~self._free] = boundary.given(y).T
        for k, entries in enumerate(self._assembly.entries(values)):
            with self._inverses.of(entries + self._lower_entries(y[[k]])) as solve:
                solutions[k, self._free] += solve(loads[:, [k]])[:, 0]
        return solutions

    def _lower_entries(self, y: Float[np.ndarray, "1 count"]) -> Float[np.ndarray, " entries"]:
        if self._equation.boundary.film.random:
            return self._assembly.entries_of(self._equation.lower(y))
        return self._typical_lower_entries

    @cached_property
    def _typical_lower_entries(self) -> Float[np.ndarray, " entries"]:
        return self._assembly.entries_of(self._equation.typical_lower)
