"""The Galerkin sweep on hard problems, beside regression in the same run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import adaptive

from . import problems, timing
from .processes import run_in_child
from .standard import cold_and_warm

PROBLEMS: dict[str, tuple[Callable[[], adaptive.Problem], int, float]] = {
    "block3": (partial(problems.thermal_block, 3), 2, 0.01),
    "block4": (partial(problems.thermal_block, 4), 3, 0.005),
    "block4 finer": (partial(problems.thermal_block, 4), 3, 0.002),
    "flow20": (problems.flow_cell, 2, 0.025),
    "flow20 finer": (problems.flow_cell, 3, 0.01),
    "flow40": (partial(problems.flow_cell, 40), 3, 0.04),
    "1000 modes": (partial(problems.paper_problem, "lognormal", count=1000), 3, 0.002),
    "sampled field": (partial(problems.random_problem, 19), 2, 0.02),
}
"""The problem, the elements' degree and the relative tolerance."""


def cold(name: str, seed: int, method: str) -> dict[str, Any]:
    make, degree, rtol = PROBLEMS[name]
    options: dict[str, Any] = {"method": method, "max_seconds": 120, "max_memory": 6e9}
    problem, settings = make(), adaptive.Settings(**options)
    seconds, result = timing.once(
        lambda: adaptive.solve(problem, rtol=rtol, degree=degree, seed=seed, settings=settings)
    )
    return {
        "seconds": seconds,
        "converged": result.converged,
        "rank": max(result.surrogate.ranks),
        "eta": float(result.estimate.total / result.estimate.flux),
    }


def race(name: str, seed: int) -> dict[str, Any]:
    """Both methods, each in a new process."""
    peer = run_in_child("galerkin.cold", [name, seed, "regression"])
    return cold(name, seed, "galerkin") | {"regression": peer}


def shares(name: str) -> dict[str, Any]:
    make, degree, rtol = PROBLEMS[name]
    return cold_and_warm(partial(adaptive.solve, make(), degree=degree, rtol=rtol))
