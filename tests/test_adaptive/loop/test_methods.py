"""Which method finds the train, and that each of them is right."""

import numpy as np
import pytest
from problems import SHAPES, crooked_mesh
from scipy import stats

import adaptive
import jaxtt
from benchmarks import problems
from benchmarks.errors import relative_energy_error

MODES = adaptive.Modes.from_functions(SHAPES, amplitudes=[0.5, 0.3, 0.1])
SWEEP = adaptive.Settings(method="galerkin")
CASES = {
    "laws": {"field": adaptive.AffineField(MODES, laws=stats.beta(2, 5, -1, 2))},
    "sampled": {
        "field": adaptive.SampledField(
            lambda x, y: 1 + (y[0] * x[0] + y[1]) ** 2 * np.exp(y[2] * x[1]), [jaxtt.Legendre()] * 3
        )
    },
    "load without a mean": {
        "field": adaptive.LognormalField(MODES),
        "source": adaptive.Random(lambda x, y: y[0], jaxtt.Hermite()),
    },
    "data": {
        "field": adaptive.LognormalField(MODES),
        "source": adaptive.Random(lambda x, y: np.cos(x[0] + y[0]), jaxtt.Hermite()),
        "dirichlet": {"left": adaptive.Random(lambda x, y: np.exp(y[0] * x[1]), jaxtt.Legendre())},
        "robin": {"top": (adaptive.Random(lambda x, y: 3 ** (y[0] * x[0]), jaxtt.Legendre()), 1.0)},
    },
}


def methods(result):
    return {step.method for step in result.history} - {"mean"}


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_meets_the_tolerance(case):
    problem = adaptive.Problem(crooked_mesh(), **CASES[case])
    result = adaptive.solve(problem, rtol=0.02, degree=2, settings=SWEEP)
    error = relative_energy_error(problem, result.surrogate, coarse=500)
    assert result.converged and methods(result) == {"galerkin"}
    assert 1 <= float(result.estimate.total / result.estimate.flux) / error <= 3


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "galerkin"),
        ({"method": "regression"}, "regression"),
        ({"projection": False}, "regression"),
        ({"initial_samples": 50}, "regression"),
    ],
)
def test_the_settings_choose(options, method):
    settings = adaptive.Settings(**options)
    result = adaptive.solve(problems.thermal_block(2), rtol=0.1, degree=2, settings=settings)
    assert result.converged and methods(result) == {method}


def test_a_goal_may_have_a_swept_solution_beside_it():
    problem, goal = problems.thermal_block(2), adaptive.Integral()
    result = adaptive.solve(problem, goal=goal, rtol=0.01, degree=2, settings=SWEEP)
    assert result.converged and methods(result) == {"galerkin"}
    assert result.surrogate.integral().mean() == pytest.approx(result.goal.mean, rel=0.02)


@pytest.mark.parametrize(
    ("first", "then"), [("galerkin", "regression"), ("regression", "galerkin")]
)
def test_a_checkpoint_goes_on_by_the_other_method(first, then, tmp_path):
    problem, options = problems.thermal_block(2), {"degree": 2, "checkpoint": tmp_path / "run"}
    adaptive.solve(problem, rtol=0.1, settings=adaptive.Settings(method=first), **options)
    result = adaptive.solve(problem, rtol=0.03, settings=adaptive.Settings(method=then), **options)
    assert result.converged and result.history[-1].method == then
    assert relative_energy_error(problem, result.surrogate, coarse=500) <= 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "als"}, "'auto', 'galerkin' or 'regression'"),
        ({"method": "galerkin", "projection": False}, "needs the projection"),
        ({"method": "galerkin", "rules": "paper"}, "needs the projection"),
        ({"max_rank": 0}, "max_rank"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        adaptive.Settings(**options)


def test_a_low_limit_on_the_rank_is_named():
    settings = adaptive.Settings(max_rank=5)
    result = adaptive.solve(problems.thermal_block(3), rtol=0.01, degree=2, settings=settings)
    assert not result.converged and "Settings.max_rank" in result.reason
    assert len(result.history) <= 3 and result.verification


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.strong_flow_cell, problems.rough_flow_cell])
def test_a_field_beyond_polynomials_ends_in_a_few_steps(problem):
    result = adaptive.solve(problem(), rtol=0.01)
    assert not result.converged and "too strong or too rough" in result.reason
    assert len(result.history) <= 6 and result.history[-1].samples < 6000


@pytest.mark.slow
def test_a_hundred_strong_modes_end_within_their_time():
    settings = adaptive.Settings(max_seconds=60)
    result = adaptive.solve(problems.strong_flow_cell(100), settings=settings)
    assert not result.converged and sum(sum(s.seconds.values()) for s in result.history) <= 72
