import numpy as np
import pytest

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from benchmarks import standard
from benchmarks.problems import random_problem

MOST_SOLVES = {
    "block2": 20, "block3": 60, "block4": 100, "cookies": 50, "flow20": 80, "flow20 finer": 130,
    "groundwater": 100,
}  # fmt: skip
QUICK = ("block2", "cookies", "flow20", "lognormal decay 2")


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in standard.PROBLEMS],
)
def test_standard_problem_converges_from_few_solves(name):
    make, options = standard.PROBLEMS[name]
    run = standard.outcome(problem := make(), solver=standard.as_own_solver(problem), **options)
    assert run["converged"] and 1 <= run["eta"] / run["error"] <= 3
    assert run["solves"] <= MOST_SOLVES.get(name, 60) and run["work"] <= 4


@pytest.mark.parametrize("seed", range(200, 204))
def test_random_problem_of_each_kind(seed):
    run = standard.outcome(random_problem(seed), rtol=0.1)
    assert run["converged"] and run["error"] <= 0.1


@pytest.mark.slow
def test_a_hundred_random_problems():
    converged = [run for run in standard.random(100, 100)["runs"] if run["converged"]]
    assert len(converged) >= 95
    assert max(run["error"] for run in converged) <= standard.RANDOM_RTOL


def strong_problem(amplitude):
    field = adaptive.LognormalField(adaptive.fourier_modes(2, 2, amplitude=amplitude))
    return adaptive.Problem(fem.Mesh.unit_square(), field)


def test_strong_lognormal_field_agrees_with_quadrature():
    problem = strong_problem(1.5)
    result = adaptive.solve(problem, rtol=0.05, degree=2)
    points, weights = np.polynomial.hermite_e.hermegauss(14)
    y = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2)
    elements = fem.Space(problem.mesh.refined().refined(), 3)
    integrals = DiscreteProblem(problem, elements).solve(y) @ elements.load(
        np.ones_like(elements.weights)
    )
    assert result.converged
    mean = np.kron(weights, weights) @ integrals / (2 * np.pi)
    assert result.surrogate.integral().mean() == pytest.approx(mean, rel=0.01)


def test_field_beyond_all_precision_ends_with_a_reason():
    result = adaptive.solve(strong_problem(3.5), degree=2, settings=adaptive.Settings(max_steps=3))
    assert not result.converged and "max_steps" in result.reason
    assert np.isfinite(result.surrogate.variance()).all()
