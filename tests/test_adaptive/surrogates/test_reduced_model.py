"""``result.model`` against solves, differences and a closed form."""

import pickle

import jax
import numpy as np
import pytest
from problems import DATA, POISSON, SHAPES, crooked_mesh
from scipy import stats

import adaptive
import fem
import jaxtt
from adaptive.discrete import DiscreteProblem
from adaptive.goals import Functionals
from benchmarks.errors import goal_values, relative_energy_error
from jaxtt.polynomials import draw

MODES = adaptive.Modes.from_functions(SHAPES, amplitudes=[0.5, 0.3, 0.1])
RANDOM_DATA = {
    "source": adaptive.Random(lambda x, y: np.cos(x[0] + y[0] / 2), jaxtt.Hermite()),
    "dirichlet": {"left": adaptive.Random(lambda x, y: np.exp(y[0] * x[1]), jaxtt.Legendre())},
    "robin": {"top": (adaptive.Random(lambda x, y: 3 ** (y[0] * x[0]), jaxtt.Legendre()), 1.0)},
}
GOALS = {"in": adaptive.Flux("left"), "out": adaptive.Flux("top"), "mean": adaptive.Integral()}


@pytest.fixture(scope="module")
def flow():
    field = adaptive.LognormalField(MODES, names=["a", "b", "c"])
    heads = {"left": 101.0, "right": 100.0}
    problem = adaptive.Problem(fem.Mesh.unit_square(), field, 0.0, dirichlet=heads)
    return problem, adaptive.solve(problem, rtol=0.02, degree=2)


@pytest.fixture(scope="module")
def everything_random():
    field = adaptive.SampledField(
        lambda x, y: 1 + (y[0] * x[0] + y[1]) ** 2 / 4, [jaxtt.Legendre()] * 2
    )
    problem = adaptive.Problem(crooked_mesh(), field, **RANDOM_DATA)
    return problem, adaptive.solve(problem, goal=GOALS, tol=0.02, degree=2)


class Nodal:
    """The model with a surrogate's ``space``."""

    def __init__(self, result):
        self.space, self.model = result.surrogate.space, result.model

    def __call__(self, y):
        return np.asarray(self.model(y))


@pytest.mark.parametrize("case", ["flow", "everything_random"])
def test_its_error_is_known(case, request):
    problem, result = request.getfixturevalue(case)
    assert 1 <= result.model.error / relative_energy_error(problem, Nodal(result), coarse=500) <= 4


def test_goals_know_their_errors_and_beat_their_polynomials(everything_random):
    problem, result = everything_random
    y, elements = draw(problem.laws, 200, np.random.default_rng(0)), result.model.elements
    own, fine = (
        goal_values(Functionals(DiscreteProblem(problem, space), GOALS), y).T
        for space in (elements, elements.refined_uniformly()[0])
    )
    for name, same_mesh, true in zip(GOALS, own, fine, strict=True):
        goal, polynomial = result.model.goal(name), result.goal[name].function
        assert np.sqrt(np.mean((goal(y) - true) ** 2)) <= goal.error <= result.goal[name].error
        assert np.linalg.norm(goal(y) - same_mesh) < np.linalg.norm(polynomial(y) - same_mesh) / 3


def test_the_flux_through_layers_is_their_harmonic_mean():
    layers = [lambda x: 1.0 * (x[0] < 0.5), lambda x: 1.0 * (x[0] > 0.5)]
    field = adaptive.LognormalField(adaptive.Modes.from_functions(layers, amplitudes=0.5))
    problem = adaptive.Problem(fem.Mesh.unit_square(), field, 0, dirichlet={"left": 1, "right": 0})
    flux = adaptive.solve(problem, goal=adaptive.Flux("right"), rtol=0.02).model.goal()

    def exact(y):
        return 2 / jax.numpy.exp(-0.5 * y).sum()

    for y in ([0.3, -1.0], [4.0, -4.0]):
        for order in (lambda f: f, jax.grad, jax.hessian):
            np.testing.assert_allclose(order(flux)(np.array(y)), order(exact)(np.array(y)), 1e-8)


@pytest.mark.parametrize("case", ["flow", "everything_random"])
def test_it_is_a_pytree_that_works_under_transformations(case, request):
    problem, result = request.getfixturevalue(case)
    model, points = result.model, [[0.3, 0.4], [0.7, 0.2]]
    y = draw(problem.laws, 300, np.random.default_rng(1))
    values, probed = model(y), model.at(points)
    assert values.shape == (300, result.surrogate.basis.N) and model(y[:0]).shape[0] == 0
    np.testing.assert_allclose(probed(y), values @ model.elements.probes(points).toarray().T)
    np.testing.assert_allclose(jax.jit(lambda m, y: m(y))(model, y), values, atol=1e-10)
    np.testing.assert_allclose(jax.vmap(probed)(y[:5]), probed(y[:5]), atol=1e-10)
    steps = 1e-5 * np.eye(len(problem.laws))
    differences = (probed(y[0] + steps) - probed(y[0] - steps)).T / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(probed))(y[0]), differences, atol=1e-7)


@pytest.mark.parametrize("case", ["flow", "everything_random"])
def test_it_is_saved_and_pickled(case, request, tmp_path):
    problem, result = request.getfixturevalue(case)
    result.save(tmp_path / "result.jaxtt")
    y = draw(problem.laws, 3, np.random.default_rng(2))
    for copy in (adaptive.load(tmp_path / "result.jaxtt"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.model(y), result.model(y))
        assert copy.model.error == result.model.error
        for name in result.goal or ():
            np.testing.assert_array_equal(copy.model.goal(name)(y), result.model.goal(name)(y))
            assert copy.model.goal(name).error == result.model.goal(name).error


def test_a_finished_checkpoint_has_it(flow, tmp_path):
    problem, result = flow
    for _ in range(2):
        again = adaptive.solve(problem, rtol=0.02, degree=2, checkpoint=tmp_path / "run.jaxtt")
        np.testing.assert_allclose(again.model(np.ones(3)), result.model(np.ones(3)))


def test_it_takes_parameters_by_name_and_names_bad_input(flow):
    problem, result = flow
    model = result.model
    np.testing.assert_array_equal(model({"c": 3.0, "a": 1.0, "b": 2.0}), model([1, 2, 3]))
    for call, cause in [
        (lambda: model(np.ones(4)), r"shape \(\.\.\., 3\)"),
        (lambda: model([1, np.nan, 0]), "NaN"),
        (lambda: model([900, 900, 0]), "not definite"),
        (lambda: model.goal("flux"), "goal="),
        (lambda: model.at([[2.0, 2.0]]), "outside"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    unprojected = adaptive.solve(problem, rtol=0.2, settings=adaptive.Settings(projection=False))
    assert unprojected.model is None


def test_the_model_in_a_file_of_format_3_has_its_closed_form():
    """Two layers with a = exp(y/2) carry a uniform inflow on (1, 2) to a head of 0."""
    head = adaptive.load(DATA / "model-v3.jaxtt").model.goal()
    y = np.array([[0.3, -1.0, 1.2], [2.0, 1.0, 1.9]])
    np.testing.assert_allclose(head(y), y[:, 2] * np.exp(-y[:, :2] / 2).mean(axis=1), rtol=1e-3)


def test_what_polynomials_miss_at_the_end_of_a_skewed_law_counts():
    """With a = y + 0.01 everywhere, the integral is that of Poisson's equation over a."""
    law = stats.weibull_min(2.5)
    field = adaptive.SampledField(lambda x, y: y[0] + 0.01 + 0 * x[0], [law])
    problem = adaptive.Problem(fem.Mesh.unit_square(), field)
    goal = adaptive.solve(problem, goal=adaptive.Integral(), rtol=0.05).model.goal()
    scores = np.linspace(-7, 7, 2001)
    y, weights = law.ppf(stats.norm.cdf(scores)), stats.norm.pdf(scores) * (scores[1] - scores[0])
    error = np.sqrt(weights @ (goal(y[:, None]) - POISSON["square"] / (y + 0.01)) ** 2)
    assert error <= goal.error <= 5 * error
