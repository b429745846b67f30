"""The Galerkin sweep against dense solves and closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtt
from jaxtt.polynomials import draw
from jaxtt.solvers import StackedFactors
from jaxtt.solvers.galerkin import factors as kinds
from jaxtt.solvers.galerkin.solution import _Products


def chain(size, count, rng, skew=0.0):
    """The matrices of springs in a row, in ``count`` groups, after that of a weak foundation."""
    stretches = np.eye(size + 1, size) - np.eye(size + 1, size, -1)
    groups = rng.permutation(size + 1) % count
    matrices = [stretches[groups == k].T @ stretches[groups == k] for k in range(count)]
    drift = skew * (np.eye(size, k=1) - np.eye(size, k=-1))
    return np.array([0.05 * np.eye(size) + drift, *matrices]), rng.normal(size=(count + 1, size))


def affine(count):
    return [
        lambda y, k=k: np.where(np.arange(count + 1) == k + 1, y[:, None], 1) for k in range(count)
    ]


def with_one(y):
    return np.insert(y, 0, 1.0, axis=1)


def true_error(found, matrices, loads, factors, count=4000):
    y = draw(found.function.bases, count, np.random.default_rng(7))
    systems, sides = np.tensordot(factors(y), matrices, 1), factors(y) @ loads
    x = np.linalg.solve(systems, sides[..., None])[..., 0]
    errors = x - np.asarray(found.function(y))
    return np.sqrt(np.einsum("ni,nij,nj->", errors, systems, errors) / (x * sides).sum())


@pytest.mark.parametrize("skew", [0.0, 0.4])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-9])
def test_the_error_follows_the_tolerance_and_is_known(tol, skew):
    count = 3 if tol < 1e-6 else 6
    matrices, loads = chain(12, count, np.random.default_rng(0), skew)
    laws = [jaxtt.Legendre(0.5, 1.5)] * count
    found = jaxtt.galerkin_sweep(matrices, loads, affine(count), laws, tol=tol)
    error = true_error(found, matrices, loads, with_one)
    assert found.converged and tol / 10 < error <= tol and 0.9 < found.error / error < 1.4


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 9), st.booleans())
def test_any_small_lognormal_system(seed, count, size, is_skew):
    rng = np.random.default_rng(seed)
    matrices, loads = chain(size, 4, rng, 0.3 * is_skew)
    rates = rng.normal(0, 0.3, (count, 5))
    products = [lambda y, row=row: np.exp(np.outer(y, row)) for row in rates]
    found = jaxtt.galerkin_sweep(matrices, loads, products, jaxtt.Hermite(), tol=3e-3, seed=seed)
    assert found.converged
    assert true_error(found, matrices, loads, lambda y: np.exp(y @ rates)) <= 3e-3


def test_factors_may_be_a_train_or_any_function_under_any_laws():
    matrices, loads = chain(10, 3, np.random.default_rng(1))
    laws = {"a": stats.beta(2, 3, 0.5), "b": stats.lognorm(0.4), "c": stats.gamma(9, scale=0.1)}

    def coupled(y):
        return with_one(np.hypot(y, y.mean(axis=1, keepdims=True)))

    train = jaxtt.cross(with_one, list(laws.values()), degree=9, tol=1e-7).function
    for factors, exact in ((train, with_one), (coupled, coupled)):
        found = jaxtt.galerkin_sweep(matrices, loads, factors, laws, tol=1e-3)
        assert found.converged and true_error(found, matrices, loads, exact) <= 1e-3
        assert found.function.names == ("a", "b", "c")


def test_the_moments_of_a_scalar_equation_have_their_closed_form():
    """exp(γ·y) x = 1 in 200 parameters, of which the smallest need no degree at all."""
    rates = 0.5 / np.arange(1, 201) ** 2
    products = [lambda y, rate=rate: np.exp(np.outer(y, [rate, 0])) for rate in rates]
    system = ([[[1.0]], [[0.0]]], [[0.0], [1.0]])
    x = jaxtt.galerkin_sweep(*system, products, jaxtt.Hermite(), tol=1e-3).function
    square = np.exp(rates @ rates)
    assert x.mean()[0] == pytest.approx(square**0.5, rel=1e-3)
    assert x.variance()[0] == pytest.approx(square * (square - 1), rel=1e-2)
    assert max(x.coefficients.ranks) == 1 and x.degrees[-1] == 0 < x.degrees[20] < x.degrees[0]


def test_a_parameter_without_a_linear_effect_is_found():
    def factors(y):
        return np.column_stack([1 + 0.5 * y[:, 0] * y[:, 2], 1 + y[:, 3] ** 2])

    matrices, loads = np.array([[[1.0]], [[0.0]]]), np.array([[0.0], [1.0]])
    found = jaxtt.galerkin_sweep(matrices, loads, factors, [jaxtt.Legendre()] * 4, tol=1e-4)
    assert found.converged and true_error(found, matrices, loads, factors) <= 1e-4
    assert found.function.degrees[1] == 0 and found.function.degrees[3] == 2


def test_a_tail_that_is_not_definite_does_not_spoil_the_rest():
    matrices, loads = chain(10, 2, np.random.default_rng(2))

    def factors(y):
        return with_one(np.exp(1.2 * y) * np.where(y > 5.5, -1, 1))

    found = jaxtt.galerkin_sweep(matrices, loads, factors, [jaxtt.Hermite()] * 2, tol=5e-3)
    assert max(jaxtt.Hermite().quadrature(1 + max(found.function.degrees))[0]) > 5.5
    assert found.converged and true_error(found, matrices, loads, factors) <= 5e-3


@pytest.mark.filterwarnings("ignore:galerkin_sweep reached")
def test_a_pole_in_a_tail_leaves_the_bulk_accurate():
    """A normal stiffness reaches zero, so the solution's mean energy is infinite."""
    matrices, loads = chain(10, 4, np.random.default_rng(2))
    matrices[0], laws = 0, [jaxtt.Hermite(1.0, 0.19)] * 4
    found = jaxtt.galerkin_sweep(matrices, loads, affine(4), laws, tol=2e-3)
    assert true_error(found, matrices, loads, with_one) <= 2e-3


def test_a_system_that_is_often_indefinite_is_no_success():
    system = ([[[0.0]], [[1.0]]], [[0], [1]])
    with pytest.warns(UserWarning, match="not definite with a probability of 0.2"):
        found = jaxtt.galerkin_sweep(*system, affine(1), jaxtt.Legendre(-1, 4))
    assert not found.converged


@pytest.mark.parametrize("rate", [0.5, 2.0])
def test_an_error_that_lies_in_the_tails_is_measured(rate):
    """x = exp(rate y), whose error a Gauss rule gives exactly."""
    products = [lambda y: np.exp(np.outer(y, [0, rate]))]
    found = jaxtt.galerkin_sweep([[[1.0]], [[0.0]]], [[0], [1]], products, jaxtt.Hermite(), tol=0.1)
    y, weights = jaxtt.Hermite().quadrature(80)
    misses = found.function(y[:, None])[:, 0] - np.exp(rate * y)
    error = np.sqrt(weights @ misses**2) / np.exp(rate**2)
    assert found.converged and error <= 0.1 and 0.9 < found.error / error < 1.4


def test_a_constant_or_zero_solution_needs_no_rank():
    for load in (0.0, 3.0):
        ones = [lambda y: np.ones((len(y), 1))] * 3
        found = jaxtt.galerkin_sweep([[[2.0]]], [[load]], ones, jaxtt.Legendre())
        assert found.converged and found.error < 1e-14
        np.testing.assert_allclose(found.function(np.full(3, 0.3)), [load / 2], atol=1e-14)


def test_a_rank_that_is_too_low_warns_and_tells_its_error():
    matrices, loads = chain(12, 6, np.random.default_rng(0))
    laws = [jaxtt.Legendre(0.2, 1.5)] * 6
    with pytest.warns(UserWarning, match="Raise max_rank"):
        found = jaxtt.galerkin_sweep(matrices, loads, affine(6), laws, tol=1e-5, max_rank=5)
    assert not found.converged and max(found.function.coefficients.ranks[2:]) <= 5
    assert 0.9 < found.error / true_error(found, matrices, loads, with_one) < 1.4


def test_it_computes_in_double_precision_and_returns_the_callers():
    matrices, loads = (np.float32(a) for a in chain(6, 2, np.random.default_rng(0)))
    with jax.enable_x64(False):
        found = jaxtt.galerkin_sweep(matrices, loads, affine(2), jaxtt.Legendre(1, 2), tol=1e-5)
    assert found.converged and found.function.cores[0].dtype == np.float32


@pytest.mark.parametrize("sizes", [(3, 1, 4, 2), (1, 5, 1, 1), (9, 9, 9, 9)])
def test_every_kind_of_factors_has_its_values_as_a_train(sizes):
    rates, laws = np.random.default_rng(0).normal(0, 0.3, (4, 5)), (jaxtt.Legendre(0, 1),) * 4
    parts = [
        _Products([lambda y, row=row: np.exp(np.outer(y, row)) for row in rates], 5),
        kinds.OpaqueFactors(lambda y: np.cos(y @ rates), range(4)),
        kinds.OpaqueFactors(lambda y: y[:, [0, 2]] ** 2, [0, 2]),
        kinds.TrainFactors(jaxtt.FunctionalTT(jaxtt.TT.random([2, 3, 3, 3, 3], 2), laws)),
    ]
    factors, grid = StackedFactors(parts), kinds.Grid(laws, sizes, np.tile([0.05, 0.9], (4, 1)))
    y = np.stack(np.meshgrid(*(grid.rule(k)[0] for k in range(4)), indexing="ij"), axis=-1)
    wanted, cores = factors(y.reshape(-1, 4)).T, factors.train(grid, 1e-6)
    found = jaxtt.TT([np.eye(len(wanted))[None], *cores]).full()
    np.testing.assert_allclose(found.reshape(wanted.shape), wanted, atol=1e-4)
    base, line = y.reshape(-1, 4)[:3], np.array([0.1, 0.9])
    for mode in range(4):
        along = kinds.Factors.lines(factors, base)(mode, line)
        np.testing.assert_allclose(factors.lines(base)(mode, line), along, atol=1e-13)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"loads": np.ones((2, 4))}, "shapes"),
        ({"matrices": np.full((3, 4, 4), np.nan)}, "NaN"),
        ({"matrices": -np.ones((3, 1, 1)) * np.eye(4)}, "not positive definite"),
        ({"factors": affine(3)[:2]}, r"shape \(1, 3\)"),
        ({"factors": lambda y: np.full((len(y), 3), np.inf)}, "infinity in the factors"),
        ({"factors": np.ones(3)}, "list of functions"),
        ({"laws": [jaxtt.Legendre(1, 2)] * 3}, "one for each"),
        ({"laws": jaxtt.gaussian_copula([stats.norm()] * 2, [[1, 0.5], [0.5, 1]])}, "independent"),
        ({"tol": 0}, "tol"),
        ({"max_rank": 0}, "max_rank"),
    ],
)
def test_bad_input_is_named(change, cause):
    matrices, loads = chain(4, 2, np.random.default_rng(0))
    laws = [jaxtt.Legendre(1, 2)] * 2
    options = {"matrices": matrices, "loads": loads, "factors": affine(2), "laws": laws}
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxtt.galerkin_sweep(**options | change)


def test_it_refuses_to_be_traced():
    matrices, loads = chain(4, 2, np.random.default_rng(0))
    with pytest.raises(TypeError, match="galerkin_sweep"):
        jax.grad(lambda b: jaxtt.galerkin_sweep(matrices, b, affine(2), jaxtt.Legendre(1, 2)))(
            loads
        )


@pytest.mark.parametrize(
    ("a", "b", "laws"),
    [
        (lambda y: 1 + 0 * y[:, 0], lambda y: y.prod(axis=1), [jaxtt.Legendre()] * 2),
        (lambda y: np.exp(y[:, 0] / 2), lambda y: y[:, 1], [jaxtt.Hermite()] * 2),
        (lambda y: 1 + 0 * y[:, 0], lambda y: 1 + 1e-5 * np.exp(3 * y[:, 0]), [jaxtt.Hermite()]),
        (lambda y: np.exp(1.5 * y).sum(axis=1), lambda y: 1 + 0 * y[:, 0], [jaxtt.Hermite()] * 2),
        (lambda y: y[:, 0], lambda y: 1 + 0 * y[:, 0], [stats.loguniform(1e-4, 1)]),
        (
            lambda y: 1 + 0 * y[:, 0],
            lambda y: 1 + np.exp(-100 * (y[:, 0] - 0.3) ** 2),
            [jaxtt.Legendre()],
        ),
    ],
    ids=["no mean", "normal load", "far tail", "strong sum", "decades", "bump"],
)
def test_awkward_scalar_equations_converge_truly(a, b, laws):
    found, error = scalar_outcome(a, b, laws, 0.01)
    assert found.converged and error <= 0.01


@pytest.mark.filterwarnings("ignore:galerkin_sweep reached")
@pytest.mark.parametrize("law", [stats.beta(1.5, 3), stats.gamma(2), stats.gamma(3)])
def test_a_pole_at_the_end_of_a_skewed_law_is_not_overlooked(law):
    found, error = scalar_outcome(lambda y: y[:, 0], lambda y: 1 + 0 * y[:, 0], [law], 0.01)
    assert found.error >= 0.9 * error and (error <= 0.01 or not found.converged)


def test_degrees_that_miss_their_share_leave_the_ranks_theirs():
    """x = 1/y₀ + y₁ has the rank 2. Alone, 1/y₀ keeps an error of 0.1 at the highest degree."""
    laws = [stats.gamma(2), jaxtt.Legendre()]
    with pytest.warns(UserWarning, match="needs a degree above 99"):
        found, error = scalar_outcome(lambda y: y[:, 0], lambda y: 1 + y.prod(axis=1), laws, 1e-3)
    assert max(found.function.coefficients.ranks) == 2 and error < 0.1


def test_a_coefficient_under_which_interpolation_diverges_is_an_honest_miss():
    a, laws = lambda y: np.exp(2 * y).sum(axis=1), [jaxtt.Hermite()] * 2
    with pytest.warns(UserWarning, match="reached an error"):
        found, error = scalar_outcome(a, lambda y: y[:, 0] ** 0, laws, 0.01)
    assert 0.9 < found.error / error < 1.4


def scalar_outcome(a, b, laws, tol):
    """Solves a(y) x = b(y), and integrates the error over a fine grid of normal scores."""
    system = ([[[1.0]], [[0.0]]], [[0.0], [1.0]])
    found = jaxtt.galerkin_sweep(*system, lambda y: np.column_stack([a(y), b(y)]), laws, tol=tol)
    scores = np.stack(np.meshgrid(*[np.linspace(-9, 9, 401)] * len(laws))).reshape(len(laws), -1)
    y = np.column_stack(
        [law.from_scores(z) for law, z in zip(found.function.bases, scores, strict=True)]
    )
    weights, x = np.exp(-(scores**2).sum(axis=0) / 2) * a(y), b(y) / a(y)
    return found, np.sqrt(weights @ (found.function(y)[:, 0] - x) ** 2 / (weights @ x**2))
