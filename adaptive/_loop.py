"""The adaptive loop: the paper's Algorithm 3."""

import operator
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import fem

from . import _fitting, _refinement, _sampling
from ._estimator import Estimate, Estimator
from ._plan import Plan, Samples
from ._problem import Problem
from ._result import Result, Step
from ._settings import Settings
from ._solver import BuiltInSolver, Solver
from ._space import Space
from ._stopping import Tolerance, is_stalled, obstacle
from ._surrogate import Surrogate

_FIRST_ERROR = 0.1  # stands in for η over the flux before there is an estimate


def solve(
    problem: Problem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    degree: int = 3,
    seed: int = 0,
    settings: Settings | None = None,
    callback: Callable[[Step], object] | None = None,
) -> Result:
    """Refine the mesh, the polynomials and the samples until the error estimate η is small enough.

    Args:
        problem: what to solve.
        tol: the bound on η, which has the units of the flux a∇u.
        rtol: the bound on η over the norm of that flux. Either bound ends the run. Without both,
            ``rtol`` is 0.01.
        degree: of the Lagrange elements: 1, 2 or 3.
        seed: the same seed gives the same result.
        settings: ``Settings()`` by default.
        callback: is called with the ``Step`` after each step.

    Returns:
        The best surrogate found. Check ``converged``: a run that misses its tolerance says why in
        ``reason``.

    Raises:
        ValueError: for a tolerance that is not positive, another degree, or a lognormal field too
            strong for the estimator's ζ weight.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an adaptive.Problem, got {type(problem).__name__}.")
    if degree not in (1, 2, 3):
        raise ValueError(f"degree must be 1, 2 or 3, got {degree!r}.")
    if operator.index(seed) < 0:
        raise ValueError(f"seed must not be negative, got {seed}.")
    tolerance, settings = Tolerance.of(tol, rtol), settings or Settings()
    solver = BuiltInSolver(problem)
    plan: Plan | None = first_plan(problem, degree, settings)
    result = None
    # Sample solves and XLA bring their own threads, and idle BLAS threads would spin against them.
    with threadpool_limits(1):
        while plan is not None:
            result, plan = take_step(problem, plan, result, solver, tolerance, settings, seed)
            if callback is not None:
                callback(result.history[-1])
    assert result is not None
    return result


def first_plan(problem: Problem, degree: int, settings: Settings) -> Plan:
    """The paper starts linear in the first mode. The default starts from the mean field alone."""
    elements = fem.Space(problem.mesh, degree)
    space = Space.of(problem, elements, settings, settings.rounding * _FIRST_ERROR)
    expected = tuple(
        np.ones(1 + (mode == 0 and settings.rules == "paper")) for mode in range(len(space.laws))
    )
    return Plan(space, expected, settings.initial_samples, Samples.none(space), _FIRST_ERROR)


def take_step(
    problem: Problem,
    plan: Plan,
    so_far: Result | None,
    solver: Solver,
    tolerance: Tolerance,
    settings: Settings,
    seed: int,
) -> tuple[Result, Plan | None]:
    """Solve, estimate, mark and refine once. There is no next plan if the run ends here."""
    history = so_far.history if so_far else ()
    rng = np.random.default_rng([seed, len(history)])
    is_paper = settings.rules == "paper"
    seconds = dict.fromkeys(("sample", "solve", "fit", "estimate", "refine"), 0.0)

    with _timed(seconds, "sample"):
        design = (_sampling.plain_design if is_paper else _sampling.christoffel_design)(
            plan, settings, rng
        )
    with _timed(seconds, "solve"):
        known = plan.samples.solutions
        fresh = design.y[len(known) :]
        solutions = np.vstack([known, solver(plan.space.elements, fresh)]) if len(fresh) else known
        samples = Samples(design.y, design.origins, solutions)
    with _timed(seconds, "fit"):
        fit = _fitting.fit(problem, plan, design, samples.solutions, settings, rng)
    with _timed(seconds, "estimate"):
        estimator = Estimator(problem, plan.space, compression=True)
        surrogate, estimate = estimator._compress_and_estimate(
            fit.surrogate, settings.rounding * plan.relative_error
        )

    step = _record(len(history), surrogate, estimate, len(design.y), len(fresh), seconds)
    target = tolerance.target(estimate)
    converged, hindrance = step.total <= target, obstacle((*history, step), settings)
    following = None
    if not (converged or hindrance):
        with _timed(seconds, "refine"):
            if is_paper:
                marks = _refinement.paper_marks(plan, fit, estimate, settings, rng)
            else:
                aim = 0.0 if is_stalled((*history, step), 3) else target
                marks = _refinement.default_marks(plan, fit, estimate, aim, settings)
            following = _refinement.refine(problem, plan, samples, fit, estimate, marks, settings)
        step = replace(step, decision=_decision(plan, marks, step))

    if so_far and not converged and float(so_far.estimate.total) < step.total:
        surrogate, estimate, count = so_far.surrogate, so_far.estimate, so_far.num_samples
    else:
        count = step.samples
    reason = (
        f"η = {step.total:.3g} is within the tolerance {target:.3g}."
        if converged
        else f"η = {float(estimate.total):.3g} misses the tolerance {target:.3g}: "
        + (hindrance or "the run is not finished.")
    )
    result = Result(
        converged=converged,
        reason=reason,
        surrogate=surrogate,
        estimate=estimate,
        num_samples=count,
        history=(*history, step),
    )
    return result, following


@contextmanager
def _timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[phase] += time.perf_counter() - start


def _record(
    number: int,
    surrogate: Surrogate,
    estimate: Estimate,
    samples: int,
    solves: int,
    seconds: dict[str, float],
) -> Step:
    elements = surrogate.space.elements
    return Step(
        number=number,
        triangles=len(elements.mesh.triangles),
        nodes=elements.size,
        degrees=surrogate.degrees,
        ranks=surrogate.ranks,
        dofs=surrogate.dofs,
        samples=samples,
        solves=solves,
        total=float(estimate.total),
        det=float(estimate.det),
        sto=float(estimate.sto),
        alg=float(estimate.alg),
        decision=(),
        seconds=seconds,
    )


def _decision(plan: Plan, marks: _refinement.Marks, step: Step) -> tuple[str, ...]:
    taken = {
        "mesh": len(marks.triangles) > 0,
        "degrees": any(plan.sizes[mode] > 1 for mode in marks.modes),
        "modes": any(plan.sizes[mode] == 1 for mode in marks.modes),
        "samples": marks.num_samples > step.samples,
    }
    return tuple(name for name, is_taken in taken.items() if is_taken)
