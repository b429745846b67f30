"""The one door between the loop and a finite element solver."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

import fem
from fem._assembly import Assembly
from fem._solver import SampleSolver, available_cores

from ._problem import Problem

Solver = Callable[[fem.Space, Float[np.ndarray, "n count"]], ArrayLike]
"""From a space and n parameter vectors to nodal values of shape (n, space.size)."""


class BuiltInSolver:
    """The ``Solver`` that ``fem`` provides."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __call__(
        self, space: fem.Space, y: Float[np.ndarray, "n count"]
    ) -> Float[np.ndarray, "n size"]:
        problem = self._problem
        boundary = problem._boundary(space)
        solver = SampleSolver(
            space, Assembly(space, boundary.free), boundary, problem._source(space)
        )
        return solver(
            problem.field._tabulate(space.mesh, space._points), y, threads=available_cores()
        )
