import itertools

import numpy as np
import pytest
from problems import DOMAINS, FIELDS, MOMENTS, POISSON, paper_problem, small_run

import adaptive
import fem
from adaptive.loop.marking import doerfler
from benchmarks.errors import relative_energy_error

QUICK = [("affine", 2, "lshape", 0), ("affine", 4, "square", 0), ("lognormal", 4, "square", 0)]
EXPERIMENTS = [
    case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow)
    for case in itertools.product(FIELDS, (2, 4), DOMAINS, range(3))
]


@pytest.mark.parametrize(("field", "decay", "domain", "seed"), EXPERIMENTS)
def test_papers_problems_reach_the_tolerance(field, decay, domain, seed):
    problem = paper_problem(field, decay, domain)
    result = adaptive.solve(problem, tol=1e-3, seed=seed)
    error = relative_energy_error(problem, result.surrogate, coarse=500) * result.estimate.flux
    assert result.converged
    assert error <= result.estimate.total <= min(3 * error, 1e-3)
    assert adaptive.sampled_error(problem, result.surrogate, num_samples=100) < 1e-3
    assert result.num_samples <= {"affine": 600, "lognormal": 2500}[field]
    assert adaptive.coefficient_error(problem, result.surrogate.space) < 1e-3
    if (field, decay, domain) in MOMENTS:
        mean, deviation = MOMENTS[field, decay, domain]
        integral = result.surrogate.integral()
        assert integral.mean() == pytest.approx(mean, rel=2e-4)
        assert np.sqrt(integral.variance()) == pytest.approx(deviation, rel=0.02)


@pytest.mark.parametrize(
    ("degree", "tol"), [(1, 5e-3), pytest.param(2, 1e-3, marks=pytest.mark.slow)]
)
def test_lower_degrees_reach_their_tolerances(degree, tol):
    problem = paper_problem()
    result = adaptive.solve(problem, tol=tol, degree=degree)
    assert result.converged
    assert adaptive.sampled_error(problem, result.surrogate, num_samples=40) < tol


@pytest.mark.parametrize(
    ("degree", "tols"), [(1, (8e-3, 2e-3)), (2, (2e-3, 2e-4)), (3, (1e-3, 8e-5))]
)
def test_optimal_rate_at_the_reentrant_corner(degree, tols):
    """For the Galerkin solution, the squared error is the missing part of the integral."""
    runs = [
        adaptive.solve(paper_problem(count=0), tol=tol, degree=degree).surrogate for tol in tols
    ]
    finest = adaptive.solve(paper_problem(count=0), tol=8e-6).surrogate.integral().mean()
    assert finest == pytest.approx(POISSON["lshape"], abs=1e-9)
    errors = np.sqrt([finest - u.integral().mean() for u in runs])
    rate = np.log(errors[0] / errors[1]) / np.log(runs[1].basis.N / runs[0].basis.N)
    assert 0.9 * degree / 2 < rate < 1.25 * degree / 2


@pytest.mark.parametrize("field", FIELDS)
def test_field_without_modes(field):
    result = adaptive.solve(paper_problem(field, domain="square", count=0), tol=1e-4)
    u = result.surrogate
    assert result.converged and result.num_samples == 1
    assert u.integral().mean() == pytest.approx(POISSON["square"], rel=1e-6)
    np.testing.assert_array_equal(u(np.zeros((2, 0))), [u.mean()] * 2)
    assert not u.variance().any()


@pytest.mark.parametrize("field", FIELDS)
def test_constant_mode_has_a_closed_form(field):
    modes = adaptive.Modes.from_functions([1.0], amplitudes=0.5)
    problem = adaptive.Problem(fem.Mesh.unit_square(), FIELDS[field](modes))
    result = adaptive.solve(problem, tol=2e-4)
    first, second = {"affine": (np.log(3), 4 / 3), "lognormal": np.exp([1 / 8, 1 / 2])}[field]
    integral = result.surrogate.integral()
    assert result.converged and min(result.surrogate.degrees) > 0
    assert integral.mean() == pytest.approx(first * POISSON["square"], rel=2e-4)
    assert integral.variance() == pytest.approx(
        (second - first**2) * POISSON["square"] ** 2, rel=2e-3
    )


def test_zero_source_gives_zero():
    problem = adaptive.Problem(fem.Mesh.lshape(), paper_problem(count=2).field, source=0.0)
    result = adaptive.solve(problem, rtol=1e-3)
    assert result.converged and not result.surrogate.mean().any()


def test_seed_fixes_the_result():
    problem, first = small_run()
    again, other = (adaptive.solve(problem, tol=8e-3, degree=2, seed=seed) for seed in (0, 1))
    for core, repeated in zip(first.surrogate.cores, again.surrogate.cores, strict=True):
        np.testing.assert_array_equal(core, repeated)
    assert other.estimate.total != first.estimate.total


@pytest.mark.parametrize(
    "limit", [{"max_steps": 3}, {"max_dofs": 900}, {"max_samples": 10}, {"max_nodes": 300}]
)
def test_limit_ends_the_run_with_its_name(limit):
    result = adaptive.solve(paper_problem(count=3), tol=1e-6, settings=adaptive.Settings(**limit))
    assert not result.converged
    assert f"Settings.{next(iter(limit))}" in result.reason


def test_stalled_run_returns_its_best_surrogate():
    """Coarse rounding takes away what refinement gains."""
    problem = paper_problem(count=3)
    result = adaptive.solve(
        problem, tol=1e-6, settings=adaptive.Settings(rounding=0.99, patience=2)
    )
    assert not result.converged and "stopped improving" in result.reason
    best = min(result.history, key=lambda step: step.total)
    assert result.estimate.total == best.total
    assert (result.surrogate.dofs, result.num_samples) == (best.dofs, best.samples)


@pytest.mark.parametrize("field", FIELDS)
def test_papers_rules_refine_one_thing_at_a_time(field):
    settings = adaptive.Settings.paper(max_steps=14)
    history = adaptive.solve(paper_problem(field, count=4), tol=1e-3, settings=settings).history
    assert len(history) == 14 and history[-1].total < history[0].total / 1.5
    assert (history[0].degrees, history[0].samples) == ((1, 0, 0, 0), 100)
    for step, following in itertools.pairwise(history):
        assert (following.nodes > step.nodes) == (step.det >= max(step.sto, step.alg))
        changes = [
            getattr(following, n) != getattr(step, n) for n in ("nodes", "degrees", "samples")
        ]
        assert sum(changes) == 1
        assert np.count_nonzero(following.degrees) <= np.count_nonzero(step.degrees) + 1


def test_papers_rules_keep_their_results():
    """Those of the first release."""
    settings = adaptive.Settings.paper(max_steps=14)
    last = adaptive.solve(paper_problem(count=4), tol=1e-3, settings=settings).history[-1]
    assert (last.nodes, last.samples, last.estimator) == (556, 100, "exact")
    assert last.total == pytest.approx(0.028120617804741392, rel=1e-8)


def test_marking_is_minimal_and_takes_all_if_the_goal_is_out_of_reach():
    indicators = np.array([1.0, 5.0, 0.5, 3.0])
    assert doerfler(indicators, 5.0).tolist() == [1]
    assert doerfler(indicators, 5.1).tolist() == [1, 3]
    assert doerfler(indicators, 10.0).tolist() == [0, 1, 2, 3]


def test_second_run_compiles_nothing(compilations):
    problem, _ = small_run()
    compilations.clear()
    adaptive.solve(problem, tol=8e-3, degree=2)
    assert compilations == []


@pytest.mark.parametrize("tol", [0, -1e-3, np.nan, np.inf, "1e-3"])
def test_bad_tolerance(tol):
    with pytest.raises(ValueError, match="tolerance tol must be a positive"):
        adaptive.solve(paper_problem(count=1), tol=tol)


def test_bad_problems_name_their_cause():
    mesh = fem.Mesh.unit_square()
    with pytest.raises(ValueError, match="can reach zero"):
        adaptive.Problem(mesh, adaptive.AffineField(adaptive.fourier_modes(2, 1, amplitude=1.0)))
    strong = adaptive.LognormalField(adaptive.fourier_modes(2, 2, amplitude=3.5))
    with pytest.raises(ValueError, match=r"too strong for the ζ.*sampled estimator"):
        adaptive.solve(
            adaptive.Problem(mesh, strong), settings=adaptive.Settings(estimator="exact")
        )
    with pytest.raises(ValueError, match="Mode 0 has shape"):
        adaptive.Problem(mesh, adaptive.AffineField(adaptive.Modes.from_functions([lambda x: x])))
    with pytest.raises(ValueError, match="degree must be 1, 2 or 3"):
        adaptive.solve(paper_problem(count=1), tol=1e-2, degree=4)
    for option in ({"mesh_share": 2}, {"estimator": "mc"}, {"projection": 1}, {"max_memory": 0}):
        with pytest.raises(ValueError, match=rf"Settings\.{next(iter(option))}"):
            adaptive.Settings(**option)
