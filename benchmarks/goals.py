"""The mean of one quantity: a run for that goal, runs for the energy, and multilevel sampling."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import adaptive
from adaptive.discrete import DiscreteProblem
from adaptive.goals import Functionals, Quantity, by_name
from fem.solving import SampleSolver
from jaxtt.backend import in_blocks
from jaxtt.polynomials import stratified_draw

from . import problems, timing
from .errors import goal_errors
from .multilevel import multilevel_mean

CASES: dict[str, tuple[Callable[[], adaptive.Problem], Quantity]] = {
    "flow20": (problems.flow_cell, adaptive.Flux("right")),
    "cookies": (problems.cookies, adaptive.Integral("F")),
}
RANDOM_RTOL = 0.01
_SECONDS = 60
_LIMITS = adaptive.Settings(max_seconds=_SECONDS, max_memory=6e9)
_REFERENCE = 0.25  # of the tolerance


def race(name: str, rtol: float) -> dict[str, Any]:
    """The others get their best degree, and pay for that one only. All times are warm."""
    make, quantity = CASES[name]
    problem, goal = make(), adaptive.Expected(quantity)
    sampled = partial(multilevel_mean, problem, quantity)
    reference, _ = sampled(_REFERENCE * rtol, 2, 2 * _SECONDS)

    def for_goal() -> tuple[float, bool]:
        result = adaptive.solve(problem, goal=goal, rtol=rtol, settings=_LIMITS)
        return by_name(result.goal)["goal"].mean, result.converged

    def for_energy(tolerance: float) -> tuple[float, bool]:
        result = adaptive.solve(problem, rtol=tolerance, degree=2, settings=_LIMITS)
        return _mean_of_surrogate(problem, quantity, result), result.converged

    measured = partial(_measured, reference)
    cold, runs = timing.once(for_goal)[0], [measured(partial(sampled, rtol, 2, _SECONDS))]
    runs += [measured(partial(sampled, rtol, k, runs[0]["seconds"])) for k in (1, 3)]
    return {
        "goal": measured(for_goal) | {"cold": cold},
        "energy": measured(partial(for_energy, rtol)),
        "energy at the root": measured(partial(for_energy, math.sqrt(rtol))),
        "multilevel": min(runs, key=lambda run: (not run["converged"], run["seconds"])),
    }


def _measured(reference: float, run: Callable[[], tuple[float, bool]]) -> dict[str, Any]:
    """The work is the unknowns of all systems that are factorised, for checks and duals too."""
    sizes, solve_each = [], SampleSolver.solve_each

    def counted(*arguments: Any) -> np.ndarray:
        solutions = solve_each(*arguments)
        sizes.append(solutions[0].size)
        return solutions

    with mock.patch.object(SampleSolver, "solve_each", counted):
        seconds, (mean, converged) = timing.once(run)
    error = abs(mean / reference - 1)
    return {"seconds": seconds, "work": sum(sizes), "converged": converged, "error": error}


def _mean_of_surrogate(
    problem: adaptive.Problem, quantity: Quantity, result: adaptive.Result
) -> float:
    u: Any = result.surrogate
    if isinstance(quantity, adaptive.Integral):
        return float(u.integral(quantity.region).mean())
    discrete = DiscreteProblem(problem, u.space.elements)
    functionals, level = Functionals(discrete, {"": quantity}), discrete.boundary.level
    y = stratified_draw(problem.laws, 4096, np.random.default_rng(0))
    blocks = [functionals.of_solutions(at, np.asarray(u(at)).T - level) for at in in_blocks(y, 128)]
    return float(np.mean(blocks))


def random_outcome(seed: int, rtol: float = RANDOM_RTOL, fine: int = 128) -> dict[str, Any]:
    """Both errors are relative. The mesh's has heavy tails, which few ``fine`` draws misjudge."""
    problem = problems.random_problem(seed)
    goals = {"goal": problems.random_goal(seed, problem)}
    settings = adaptive.Settings(max_samples=3000)
    result = adaptive.solve(problem, goal=goals, rtol=rtol, degree=2, settings=settings)
    goal, true = by_name(result.goal)["goal"], goal_errors(problem, goals, result, fine=fine)[0]
    return {
        "converged": result.converged,
        "samples": result.num_samples,
        "eta": goal.error / goal.rms,
        "error": true / goal.rms,
    }


def random(first: int, count: int) -> dict[str, Any]:
    return {"runs": [random_outcome(seed) for seed in range(first, first + count)]}
