"""One batch of calls to a solver, here or on a worker, with its results checked."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..spaces import Space
from .coefficients import Coefficient
from .solver import SampleSolver

Solver = Callable[[Space, Float[np.ndarray, "n count"]], Iterable[ArrayLike]]
"""From a space and n parameter vectors to n rows of nodal values, as an array or one by one."""


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """The ``Solver`` of this package, for one space."""

    solver: SampleSolver
    coefficient: Coefficient

    def __call__(
        self, space: Space, y: Float[np.ndarray, "n count"]
    ) -> Float[np.ndarray, "n size"]:
        return self.solver(self.coefficient, y)


def on_worker(
    solver: Solver, space: Space, y: Float[np.ndarray, "n count"], first: int
) -> Float[np.ndarray, "n size"]:
    """``solved_rows`` with one BLAS thread, as the other cores have their own workers."""
    with threadpool_limits(1):
        return np.array(list(solved_rows(solver, space, y, first)))


def solved_rows(
    solver: Solver, space: Space, y: Float[np.ndarray, "n count"], first: int
) -> Iterator[Float[np.ndarray, " size"]]:
    """The solutions, with an error that names the sample. ``first`` is the number of row 0."""

    def sample(k: int) -> str:
        return f"sample {first + k} (y = {y[k].tolist()})"

    def failure(k: int, error: Exception) -> RuntimeError:
        return RuntimeError(f"The solver failed at {sample(k)}: {type(error).__name__}: {error}")

    try:
        output = solver(space, y.copy())
    except Exception as error:
        if len(y) == 1:
            raise failure(0, error) from error
        for k in range(len(y)):  # Only a call for one sample tells which is at fault.
            list(solved_rows(solver, space, y[k : k + 1], first + k))
        raise RuntimeError(
            f"The solver failed on the batch from {sample(0)} on, but on none of its samples "
            f"alone. It must take y of shape (n, count). {type(error).__name__}: {error}"
        ) from error

    wanted = f"It must return {len(y)} rows of shape ({space.size},), one value for each node."
    rows: Iterator[ArrayLike] = iter(())
    with contextlib.suppress(TypeError):
        rows = iter(output)
    for k in range(len(y) + 1):
        try:
            given = next(rows, None)
            row = None if given is None else np.array(given, dtype=float)
        except Exception as error:
            raise failure(min(k, len(y) - 1), error) from error
        if k == len(y):
            if row is not None:
                raise ValueError(
                    f"The solver's result has a wrong shape: it goes on after {sample(k - 1)}. "
                    f"{wanted}"
                )
        elif row is None or row.shape != (space.size,):
            found = "nothing" if row is None else f"shape {row.shape}"
            raise ValueError(
                f"The solver's result has a wrong shape: {found} for {sample(k)}. {wanted}"
            )
        elif not np.isfinite(row).all():
            raise ValueError(f"The solver returned NaN or infinity for {sample(k)}.")
        else:
            yield row
