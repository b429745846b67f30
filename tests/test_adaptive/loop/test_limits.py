import subprocess
import sys
import time

import numpy as np
import pytest
import solvers

import adaptive
import fem
import jaxtt
from adaptive.loop import limits

PROBLEM = adaptive.Problem(
    fem.Mesh.lshape(), adaptive.AffineField(adaptive.Modes.from_functions(solvers.SHAPES))
)


@pytest.mark.parametrize("projection", [True, False])
@pytest.mark.parametrize("hours", [3, 40, 300])
def test_run_ends_before_its_time_is_up(hours, projection, monkeypatch):
    """On a clock that only the solver moves, by an hour for each 100 nodes."""
    clock = [0.0]

    def dear(space, y):
        clock[0] += 36 * space.size * len(y)
        return solvers.plain(space, y)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    settings = adaptive.Settings(max_seconds=3600 * hours, projection=projection)
    result = adaptive.solve(PROBLEM, tol=1e-6, degree=2, solver=dear, settings=settings)
    assert not result.converged and "Settings.max_seconds" in result.reason
    assert clock[0] / 3600 <= hours and (hours < 300 or len(result.history) > 1)
    assert result.estimate.total == min(step.total for step in result.history)


def test_run_ends_before_its_memory_is_full():
    script = """
import adaptive
from benchmarks import problems, processes
settings = adaptive.Settings(max_memory=0.8e9)
result = adaptive.solve(problems.thermal_block(3), rtol=1e-4, degree=2, settings=settings)
assert "Settings.max_memory" in result.reason and result.estimate.total < 0.1 * result.estimate.flux
print(processes.peak_gigabytes())
"""
    assert 0.4 < float(subprocess.check_output([sys.executable, "-c", script])) < 0.8


def test_memory_limit_is_half_of_what_is_allowed_by_default(monkeypatch):
    monkeypatch.setattr(limits, "memory_allowed", lambda: 2e8)
    assert "limit of 0.1 GB" in adaptive.solve(PROBLEM, tol=1e-6).reason


def test_field_that_no_polynomial_fits_ends_the_run_soon():
    field = adaptive.SampledField(
        lambda x, y: 1.5 + np.sin(1e4 * y.sum()) * x[0], [jaxtt.Legendre()] * 3
    )
    result = adaptive.solve(adaptive.Problem(fem.Mesh.unit_square(), field), degree=2)
    assert "too rough for a polynomial" in result.reason
    assert len(result.history) <= 6 and result.num_solves < 200


@pytest.mark.parametrize("limit", [{"max_memory": 1e9}, {"max_seconds": 0.5}])
def test_mesh_that_cannot_fit_is_refused_before_any_solve(limit):
    problem = adaptive.Problem(fem.Mesh.unit_square(divisions=100), 1.0)
    with pytest.raises(ValueError, match=f"first step on 40,000 cells.*{next(iter(limit))}"):
        adaptive.solve(problem, solver=pytest.fail, settings=adaptive.Settings(**limit))


def test_lookahead_that_cannot_fit_is_refused():
    settings = adaptive.Settings(lookahead=10**6, max_memory=4e9)
    with pytest.raises(ValueError, match=r"lookahead.*max_memory"):
        adaptive.solve(PROBLEM, settings=settings)


@pytest.mark.parametrize("divisions", [2, 32])
def test_step_that_outlasts_its_forecast_is_cut_short(divisions, monkeypatch):
    """On a clock that only the coefficient moves. A first step that is cut leaves no result."""
    clock = [0.0]

    def field(x, y):
        clock[0] += y.any()
        return np.exp(np.sin(9 * x[0]) * y[0] + x[1] * y[1])

    mesh, laws = fem.Mesh.unit_square(divisions=divisions), [jaxtt.Hermite()] * 2
    problem = adaptive.Problem(mesh, adaptive.SampledField(field, laws))
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    start, seconds = clock[0], 500 if divisions == 2 else 10
    options = {"rtol": 1e-4, "settings": adaptive.Settings(max_seconds=seconds)}
    if divisions == 2:
        assert "max_seconds" in adaptive.solve(problem, **options).reason
        assert clock[0] - start <= 1.2 * seconds
    else:
        with pytest.raises(ValueError, match=r"first step.*max_seconds"):
            adaptive.solve(problem, **options)
