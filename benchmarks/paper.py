"""The experiments of the paper's section 6, with its settings and with the defaults."""

from dataclasses import asdict
from typing import Any

import adaptive
from adaptive.loop import Request, Verdict, steps

from . import timing
from .problems import paper_problem

SECONDS = 300  # a run ends with the step that passes this time, or before solves that take longer
PRINTED_SAMPLES = {  # the paper's table, for the L-shape: by field, decay and degree
    ("affine", 2, 1): 100, ("affine", 4, 1): 100, ("affine", 2, 3): 13_280, ("affine", 4, 3): 3280,
    ("lognormal", 2, 1): 1600, ("lognormal", 4, 1): 5377,
    ("lognormal", 2, 3): 3752, ("lognormal", 4, 3): 162_424,
}  # fmt: skip
_ERROR_SAMPLES = 32


def experiment(domain: str, field: str, decay: int, degree: int) -> dict[str, Any]:
    problem = paper_problem(field, decay, domain)
    paper = _traced_run(problem, degree, adaptive.Settings.paper(), 1e-3, 0.0)
    tol = min({1: 8e-3, 3: 1e-3}[degree], paper["error"])
    default = _traced_run(problem, degree, adaptive.Settings(), tol, paper["error"])
    matching = [s["clock"] for s in default["steps"] if s.get("error", 1) <= paper["error"]]
    return {
        "paper": paper,
        "default": default,
        "seconds_to_match": min(matching, default=None),
        "printed_samples": PRINTED_SAMPLES[field, decay, degree] if domain == "lshape" else None,
    }


def _traced_run(
    problem: adaptive.Problem, degree: int, settings: adaptive.Settings, tol: float, goal: float
) -> dict[str, Any]:
    """``solve``, with the sampled error of some steps. The clock leaves out that and compilation.

    With a ``goal`` for that error, it is taken at each step, and the run ends once both it and η
    hold.
    """
    request = Request(settings, tol)
    compilations, records, checked, pace = timing.Compilations(), [], 0, 0.0
    clock, plan = timing.once(lambda: request.first_plan(problem, degree))
    run = steps(request, plan, Verdict())
    while True:
        seconds, (verdict, plan) = timing.once(lambda: next(run))
        clock, result = clock + seconds, verdict.result
        step = result.history[-1]
        pace = step.seconds["solve"] / step.solves if step.solves else pace
        ahead = pace * request.rules.pending_solves(plan, request.sampler)
        is_last = verdict.is_final or max(clock - compilations.seconds, ahead) > SECONDS
        records.append(asdict(step) | {"clock": clock - compilations.seconds})
        is_best = step.total == result.estimate.total
        if is_last or (is_best and (goal or step.dofs > 2 * checked)):
            error, checked = (
                adaptive.sampled_error(problem, result.surrogate, num_samples=_ERROR_SAMPLES),
                step.dofs,
            )
            records[-1] |= {"error": error} if is_best else {}
        if is_last or (error <= goal and step.total <= {1: 8e-3, 3: 1e-3}[degree]):
            return {
                "steps": records,
                "eta": result.estimate.total,
                "error": error,
                "samples": step.samples,
                "samples_wanted": max(step.samples, plan.num_samples),
                "seconds": records[-1]["clock"],
                "mesh_weight": result.surrogate.space.mesh_weight,
                "reason": result.reason if verdict.is_final else "time" if is_last else "goal",
            }
