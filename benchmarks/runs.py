"""Whole adaptive runs, and what a user would pay who knew their outcome beforehand."""

import tempfile
from typing import Any
from unittest import mock

import jax
import numpy as np
import skfem
from skfem.helpers import dot, grad

import adaptive
from fem.meshes import Sites
from jaxtt.backend import use_disk_cache
from jaxtt.learning import Design, Terms, design_matrix

from . import timing
from .problems import paper_problem
from .processes import peak_gigabytes, run_in_child

_REGRESSION = adaptive.Settings(method="regression")  # The baseline needs its terms and samples.


def whole_run(field: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (run_in_child("runs.first_run", [field, folder]) for _ in range(2))
        jax.config.update("jax_compilation_cache_dir", folder)
        problem = paper_problem(field)
        result, terms, design = _last_design(problem)
    # In turns, so that both meet the same load on the machine.
    ours, baseline = [], []
    for _ in range(3):
        ours.append(timing.once(lambda: adaptive.solve(problem, tol=1e-3, settings=_REGRESSION)))
        baseline.append(timing.once(lambda: _hindsight(problem, result.surrogate, terms, design)))
    (seconds, result), u = min(ours, key=lambda pair: pair[0]), result.surrogate
    certifying, certificate = timing.once(lambda: adaptive.certify_rms(problem, u))
    return {
        "cold": cold["seconds"],
        "cached": cached["seconds"],
        "warm": seconds,
        "peak_gb": cold["peak_gb"],
        "compilations": cold["compilations"],
        "baseline": min(time for time, _ in baseline),
        "baseline_gap": np.abs(baseline[0][1] - u(design.y[:1])).max() / np.abs(u.mean()).max(),
        "phases": {
            k: sum(step.seconds[k] for step in result.history) for k in result.history[0].seconds
        },
        "eta": result.estimate.total,
        "error": adaptive.sampled_error(problem, u, num_samples=100),
        "samples": result.num_samples,
        "solves": result.num_solves,
        "certify_seconds": certifying,
        "certified": certificate.rms,
    }


def _last_design(problem: adaptive.Problem) -> tuple[adaptive.Result, Terms, Design]:
    """The outcome of the run, and the terms and the points of its last fit."""
    designs, extended = [], Design.extended

    def recording(design: Design, terms: Terms, *arguments: Any) -> Design:
        designs.append((terms, extended(design, terms, *arguments)))
        return designs[-1][1]

    with mock.patch.object(Design, "extended", recording):
        return adaptive.solve(problem, tol=1e-3, settings=_REGRESSION), *designs[-1]


def first_run(field: str, cache: str) -> dict[str, Any]:
    """In a new process, with the disk cache as the command line sets it up."""
    jax.config.update("jax_compilation_cache_dir", cache)
    use_disk_cache()
    compilations = timing.Compilations()
    seconds = timing.once(
        lambda: adaptive.solve(paper_problem(field), tol=1e-3, settings=_REGRESSION)
    )[0]
    return {"seconds": seconds, "compilations": compilations.count}


def _hindsight(problem: adaptive.Problem, u: Any, terms: np.ndarray, design: Any) -> np.ndarray:
    """Stock assembly and ``spsolve`` for each of the last samples, and one least-squares fit."""
    basis = skfem.Basis(u.basis.mesh, u.basis.elem, intorder=8)
    sites = Sites(u.space.elements.mesh, np.asarray(basis.global_coordinates()), problem.mesh)
    field = problem.field.coefficient(problem.field.table(sites))
    form = skfem.BilinearForm(lambda u, v, at: at.a * dot(grad(u), grad(v)))
    load, fixed = skfem.LinearForm(lambda v, _: v).assemble(basis), basis.get_dofs()
    matrices = (form.assemble(basis, a=field(y[None])[:, :, 0]) for y in design.y)
    solutions = np.array([skfem.solve(*skfem.condense(a, load, D=fixed)) for a in matrices])
    matrix = design_matrix(u.space.bases, terms, design.y)
    roots = np.sqrt(design.weights)[:, None]
    return matrix[:1] @ np.linalg.lstsq(roots * matrix, roots * solutions)[0]


def gradient(field: str) -> dict[str, Any]:
    """The estimator and its gradient in all cores, on the last surrogate of the default run."""
    problem = paper_problem(field)
    u = adaptive.solve(problem, tol=1e-3).surrogate
    estimator = adaptive.Estimator(problem, u.space)
    value = jax.jit(lambda u: estimator(u).total)
    both = jax.jit(jax.value_and_grad(lambda u: estimator(u).total))
    cold, peak = timing.once(lambda: both(u))[0], peak_gigabytes()
    timing.once(lambda: value(u))
    compilations = timing.Compilations()
    return {
        "cold": cold,
        "value": timing.warm(lambda: value(u)),
        "warm": timing.warm(lambda: both(u)),
        "compilations": compilations.count,
        "peak_gb": peak,
    }


def exptt() -> dict[str, Any]:
    """With the width and the tolerance of ``Settings.paper()``."""
    problem, settings = paper_problem("lognormal"), adaptive.Settings.paper()
    field, cloud = problem.field, problem.cloud()
    assert settings.fit_width is not None and settings.field_tol is not None
    arguments = (cloud, field.widened(cloud, settings.fit_width), settings.field_tol)
    seconds, cores = timing.once(lambda: field.papers_cores(*arguments))
    return {"cold": seconds, "rank": max(map(len, cores))}


def hundred_modes() -> dict[str, Any]:
    problem = paper_problem("affine", count=100)
    seconds, result = timing.once(lambda: adaptive.solve(problem, tol=1e-4))
    return {
        "cold": seconds,
        "peak_gb": peak_gigabytes(),
        "converged": result.converged,
        "eta": result.estimate.total,
        "error": adaptive.sampled_error(problem, result.surrogate, num_samples=32),
        "samples": result.num_samples,
        "nodes": result.history[-1].nodes,
    }
