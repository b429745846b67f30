"""The defaults on the field's standard problems, and on random ones."""

from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache, partial
from typing import Any

import numpy as np

import adaptive
from adaptive.discrete import DiscreteProblem
from jaxtt.backend import metered

from . import problems, timing
from .errors import relative_energy_error
from .processes import peak_gigabytes

PROBLEMS: dict[str, tuple[Callable[[], adaptive.Problem], dict[str, Any]]] = {
    "block2": (partial(problems.thermal_block, 2), {"rtol": 0.01}),
    "block3": (partial(problems.thermal_block, 3), {"rtol": 0.01}),
    "block4": (partial(problems.thermal_block, 4), {"rtol": 0.02}),
    "cookies": (problems.cookies, {"rtol": 0.02}),
    "flow20": (problems.flow_cell, {"rtol": 0.05}),
    "flow20 finer": (problems.flow_cell, {"rtol": 0.025}),
    "groundwater": (problems.groundwater, {"rtol": 0.05}),
}
PROBLEMS |= {
    f"{field} decay {decay}": (
        partial(problems.paper_problem, field, decay),
        {"tol": 1e-3, "degree": 3},
    )
    for field in ("affine", "lognormal")
    for decay in (2, 4)
}
RANDOM_RTOL = 0.05


def as_own_solver(problem: adaptive.Problem) -> Callable[[Any, np.ndarray], np.ndarray]:
    """The built-in solver, as a user would pass it."""
    discrete = lru_cache(1)(partial(DiscreteProblem, problem))
    return lambda space, y: discrete(space).solve(y)


def outcome(problem: adaptive.Problem, degree: int = 2, **options: Any) -> dict[str, Any]:
    """Of one run. Both errors are relative."""
    seconds, result = timing.once(lambda: adaptive.solve(problem, degree=degree, **options))
    history, nodes = result.history, result.history[-1].nodes
    solves = sum(step.solves for step in history if step.nodes == nodes)
    return {
        "seconds": seconds,
        "verifying": timing.verifying(result),
        "peak_gb": peak_gigabytes(),
        "converged": result.converged,
        "nodes": nodes,
        "samples": result.num_samples,
        "solves": solves,
        "work": sum(step.solves * step.nodes for step in history) / (solves * nodes),
        "eta": float(result.estimate.total / result.estimate.flux),
        "error": relative_energy_error(problem, result.surrogate),
    }


def run(name: str, seed: int) -> dict[str, Any]:
    make, options = PROBLEMS[name]
    ours = outcome(problem := make(), seed=seed, **options)
    return ours | {"own": outcome(problem, seed=seed, solver=as_own_solver(problem), **options)}


def shares(name: str) -> dict[str, Any]:
    make, options = PROBLEMS[name]
    options = {"degree": 2} | options
    return cold_and_warm(partial(adaptive.solve, make(), **options))


def cold_and_warm(solve: Callable[[], Any]) -> dict[str, Any]:
    """A cold run, and a warm one in which each kernel is waited for."""
    compilations = timing.Compilations()
    cold, compiling = timing.once(solve)[0], compilations.seconds
    with metered() as meter:
        warm = timing.once(solve)[0]
    return {"cold": cold, "compiling": compiling, "warm": warm, "meter": asdict(meter)}


def sweeps(name: str) -> dict[str, Any]:
    """A regression that a sweep of ALS follows."""
    make, options = PROBLEMS[name]
    settings = adaptive.Settings(sweeps=1, max_seconds=300, max_memory=6e9)
    return outcome(make(), settings=settings, **options)


def certified(field: str, decay: int, domain: str) -> dict[str, Any]:
    """How near a certified run ends to its tolerance. Far below it, work was wasted."""
    problem, tol = problems.paper_problem(field, decay, domain), 1e-3
    seconds, result = timing.once(lambda: adaptive.solve(problem, tol=tol, certify=True))
    assert result.certificate is not None
    return {
        "seconds": seconds,
        "certifying": sum(step.seconds["certify"] for step in result.history) / seconds,
        "bound / tolerance": result.certificate.rms / tol,
    }


def random(first: int, count: int) -> dict[str, Any]:
    seeds = range(first, first + count)
    return {"runs": [outcome(problems.random_problem(k), rtol=RANDOM_RTOL) for k in seeds]}
