"""Many solves of −div(a ∇u) = f on one space."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import qdldl
from jaxtyping import Float

from ._assembly import Assembly
from ._boundary import Boundary
from ._space import Space

_BATCH = 16  # samples assembled together; fixed, so that results do not depend on the thread count
_THREADED_SIZE = 500  # with fewer unknowns, the interpreter lock leaves nothing to share

Coefficient = Callable[[Float[np.ndarray, "n count"]], Float[np.ndarray, "m q n"]]
"""From n parameter vectors to the coefficient's values at the quadrature points."""


@dataclass(frozen=True, eq=False)
class ParametricCoefficient:
    """The ``Coefficient`` offset + modes @ y, or its exponential."""

    offset: Float[np.ndarray, "m q"]
    modes: Float[np.ndarray, "m q count"]
    exponential: bool

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "m q n"]:
        flat = self.modes.reshape(self.offset.size, y.shape[1]) @ y.T
        values = flat.reshape(*self.offset.shape, len(y))
        values += self.offset[:, :, None]
        with np.errstate(over="ignore"):  # The solver reports infinite values.
            return np.exp(values, out=values) if self.exponential else values


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class SampleSolver:
    """Solves for many coefficients with one assembly map, and one analysis for each thread."""

    def __init__(
        self, space: Space, assembly: Assembly, boundary: Boundary, source: Float[np.ndarray, "m q"]
    ) -> None:
        self._assembly, self._boundary = assembly, boundary
        self._load = (space._load(source) + boundary.load)[boundary.free]

    def __call__(
        self, coefficient: Coefficient, y: Float[np.ndarray, "n count"], *, threads: int = 1
    ) -> Float[np.ndarray, "n size"]:
        """The nodal values for each row of ``y``.

        A coefficient that is not positive is an error.
        """
        solutions = np.tile(self._boundary.values, (len(y), 1))
        if not self._assembly.size:
            return solutions
        own = threading.local()

        def solve_batch(start: int) -> None:
            values = coefficient(y[start : start + _BATCH])
            valid = ((values > 0) & (values < np.inf)).all(axis=(0, 1))
            if not valid.all():
                raise ValueError(
                    "The coefficient is not positive and finite at y = "
                    f"{y[start + valid.argmin()]}. Lower the amplitudes of the modes or raise the "
                    "mean."
                )
            for solution, entries in zip(
                solutions[start:], self._assembly.entries(values), strict=False
            ):
                if hasattr(own, "factor"):
                    own.matrix.data = entries
                    own.factor.update(own.matrix, upper=True)
                else:
                    own.matrix = self._assembly.upper(entries)
                    own.factor = qdldl.Solver(own.matrix, upper=True)
                solution[self._boundary.free] = own.factor.solve(self._load)

        with ThreadPoolExecutor(threads if self._assembly.size >= _THREADED_SIZE else 1) as pool:
            list(pool.map(solve_batch, range(0, len(y), _BATCH)))
        return solutions
