import itertools
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import (
    AMPLITUDES,
    ESTIMATORS,
    FIELDS,
    SHAPES,
    crooked_mesh,
    paper_problem,
    random_surrogate,
    small_run,
    with_draws,
)

import adaptive

MESH = crooked_mesh()
QUICK = [("affine", 3, "exact"), ("lognormal", 2, "exact"), ("lognormal", 2, "sampled")]
CASES = [
    case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow)
    for case in itertools.product(FIELDS, (1, 2, 3), ESTIMATORS)
]


def make_problem(field, amplitudes=AMPLITUDES, mean=1.1, source=0.7):
    modes = adaptive.Modes.from_functions(SHAPES, amplitudes=amplitudes)
    conditions = {"dirichlet": {"left": lambda x: 0.1 * np.sin(2 * x[1])}, "neumann": {"top": 0.2}}
    return adaptive.Problem(MESH, FIELDS[field](modes, mean=mean), source, **conditions)


def outputs(estimate):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(estimate)])


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: rng.standard_normal(a.shape) * np.abs(a).max(), tree)


def moved(tree, direction, step):
    return jax.tree.map(lambda a, d: np.asarray(a) + step * d, tree, direction)


def central(function, tree, direction, step=1e-4):
    """Of fourth order, so that the step can be long enough to keep rounding out."""

    def difference(h):
        ahead, behind = (np.asarray(function(moved(tree, direction, s))) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    return (4 * difference(step) - difference(2 * step)) / 3


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize(("field", "degree", "estimator"), CASES)
def test_every_derivative_agrees_with_central_differences(field, degree, estimator):
    u = random_surrogate(make_problem(field), degree, field_tol=3e-3)
    if estimator == "sampled":
        y = np.random.default_rng(0).uniform(-1, 1, (32, 3))
        y[0, 0] = 14.0 if field == "lognormal" else 1.0  # an extreme contrast
        u = with_draws(make_problem(field), u, y, np.exp(-(y**2).sum(axis=1) / 20))

    def estimate(inputs):
        return outputs(adaptive.Estimator(make_problem(field, *inputs[1:]), u.space)(inputs[0]))

    def weighted(inputs, weights):
        return estimate(inputs) @ weights

    inputs = (u, jnp.array(AMPLITUDES), jnp.array(1.1), jnp.array(0.7))
    gradient = jax.jit(jax.grad(weighted))
    rows = [flat(gradient(inputs, unit)) for unit in np.eye(len(estimate(inputs)))]
    leaves, structure = jax.tree.flatten(random_like(inputs, 0))
    for k in range(len(leaves)):  # each core, the amplitudes, the mean and the source
        direction = structure.unflatten([leaf * (j == k) for j, leaf in enumerate(leaves)])
        expected = central(estimate, inputs, direction)
        np.testing.assert_allclose(
            rows @ flat(direction), expected, rtol=1e-6, atol=1e-8 * abs(expected).max()
        )


@cache
def small_case(field="affine"):
    problem = make_problem(field)
    u = random_surrogate(problem, 1, field_tol=3e-3)
    estimator = adaptive.Estimator(problem, u.space)
    return estimator, u, jax.grad(lambda estimator, u: estimator(u).total, argnums=(0, 1))


def test_jit_vmap_and_jvp_agree_with_plain_calls():
    estimator, u, _ = small_case()
    direction = random_like(u, 1)
    other = moved(u, direction, 0.3)
    batch = jax.jit(jax.vmap(estimator))(jax.tree.map(lambda *a: np.stack(a), u, other))
    for k, one in enumerate((u, other)):
        np.testing.assert_allclose(
            flat(jax.tree.map(lambda a, k=k: a[k], batch)), flat(estimator(one)), rtol=1e-11
        )
    slope = jax.jvp(estimator, (u,), (direction,))[1]
    np.testing.assert_allclose(
        flat(slope), central(lambda v: flat(estimator(v)), u, direction), rtol=1e-6
    )


@pytest.mark.parametrize("field", ["affine", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_hessian_vector_product(field):
    estimator, u, gradient = small_case(field)
    direction = random_like(u, 2)
    found = flat(jax.jvp(lambda v: gradient(estimator, v)[1], (u,), (direction,))[1])
    expected = central(lambda v: flat(gradient(estimator, v)[1]), u, direction)
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["zero", "padded", "deficient", "repeated", "no stochastic part"])
def test_gradient_is_finite_at_degenerate_cores(kind, compilations):
    estimator, u, gradient = small_case()
    gradient(estimator, u)
    cores = [np.array(core) for core in u.cores]
    if kind == "zero":
        cores = [0 * core for core in cores]
    elif kind == "padded":
        cores[0][..., 2] = cores[1][2] = cores[1][..., 1] = cores[2][1] = 0
    elif kind == "deficient":
        cores[0][..., 1], cores[1][1] = cores[0][..., 0], cores[1][0]
    elif kind == "repeated":
        cores = [np.eye(len(c), c[0].size).reshape(c.shape) for c in cores]
        cores[0] = np.eye(*cores[0].shape[1:])[None]
    else:
        estimator = eqx.tree_at(lambda e: e.amplitudes, estimator, jax.device_put(np.zeros(3)))
    u = type(u)(cores, u.space)
    assert kind != "no stochastic part" or estimator(u).sto < 1e-14
    compilations.clear()
    assert np.isfinite(flat(gradient(estimator, u))).all()
    assert compilations == []


def test_surrogate_and_its_quantities_are_differentiable():
    def quantities(inputs):
        u, y = inputs
        integral = u.integral(weight=lambda x: x[0])
        parts = [u(y), u.mean(), u.variance(), u.at([[0.4, 0.4]])(y), integral.sobol().total]
        return jnp.concatenate([*parts, integral.variance()[None]]) ** 2 @ np.ones(
            3 * u.basis.N + 5
        )

    inputs = (random_surrogate(make_problem("lognormal"), 1), jnp.array([0.3, -0.5, 0.2]))
    direction = random_like(inputs, 3)
    found = flat(jax.jit(jax.grad(quantities))(inputs)) @ flat(direction)
    assert found == pytest.approx(central(quantities, inputs, direction), rel=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("field", ["affine", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_polishing_mends_a_noisy_fit(field, estimator):
    problem = paper_problem(field, count=5)
    result = adaptive.solve(problem, tol=1e-3, settings=adaptive.Settings(estimator=estimator))
    rng = np.random.default_rng(0)
    cores = [np.array(core) for core in result.surrogate.cores]
    for core in cores[1:]:
        core[:, 1:] *= 1 + 0.2 * rng.standard_normal(core[:, 1:].shape)
    noisy = type(result.surrogate)(cores, result.surrogate.space)
    result = adaptive.polish(problem, noisy, steps=0)
    polished = adaptive.polish(problem, noisy, steps=15)
    assert polished.estimate.alg < result.estimate.alg / 2
    assert (np.diff(polished.history) < 0).all()
    before, after = (
        adaptive.sampled_error(problem, r.surrogate, num_samples=40) for r in (result, polished)
    )
    assert after < 0.8 * before


@pytest.mark.parametrize(
    "optimiser", [optax.adam(2e-2), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_polishing_the_total_with_another_optimiser_keeps_boundary_values(optimiser):
    problem, (estimator, u, _) = make_problem("affine"), small_case()
    polished = adaptive.polish(problem, u, part="total", optimiser=optimiser, steps=40)
    assert polished.estimate.total == pytest.approx(float(estimator(polished.surrogate).total))
    assert polished.estimate.total < estimator(u).total / 2
    y, fixed = np.array([0.3, 0.1, -0.9]), ~u.space.free
    np.testing.assert_allclose(polished.surrogate(y)[fixed], u(y)[fixed], atol=1e-15)


def test_bad_options_of_polish():
    problem, result = small_run()
    with pytest.raises(ValueError, match="part must be one of"):
        adaptive.polish(problem, result.surrogate, part="all")
    with pytest.raises(TypeError, match="optax optimiser"):
        adaptive.polish(problem, result.surrogate, optimiser=optax.adam)


def test_estimator_made_inside_a_loss_compiles_once(compilations):
    problem, result = small_run()
    gradient = jax.grad(lambda u: adaptive.Estimator(problem, u.space)(u).sto)
    first = gradient(result.surrogate)
    compilations.clear()
    np.testing.assert_array_equal(flat(gradient(result.surrogate)), flat(first))
    assert compilations == []
