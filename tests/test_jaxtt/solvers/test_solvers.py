import numpy as np
import pytest
from scipy.integrate import quad

import jaxtt
from benchmarks.functions import BOREHOLE, borehole, legendre, relative_error, uniform
from jaxtt import TT, FunctionalTT, Hermite, Legendre, TTOperator


def second_difference(size):
    return (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (size + 1) ** 2


def test_laplacian_in_twenty_dimensions():
    matrix, ones = second_difference(32), TT([np.ones((1, 32, 1))] * 20)
    a = TTOperator.kron_sum([matrix] * 20)
    solution = jaxtt.linear_solve(a, ones, tol=1e-8)
    assert solution.converged
    assert solution.residual == pytest.approx(
        float((a @ solution.x).distance(ones) / ones.norm()), rel=1e-3
    )
    # The inverse is the integral of the heat semigroup, which is a Kronecker product.
    values, vectors = np.linalg.eigh(matrix)
    expected = quad(
        lambda t: (vectors.mean(0) ** 2 * 32 @ np.exp(-t * values)) ** 20,
        0,
        1,
        points=[1e-4, 1e-3, 1e-2],
        epsabs=0,
    )[0]
    assert solution.x.sum() / 32.0**20 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("shape", [(7,), (5, 1, 6), (8, 7, 6, 5)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_convection_agrees_with_a_dense_solve(shape, dtype, tol):
    a = TTOperator.kron_sum(
        [(second_difference(n) + 30 * (np.eye(n) - np.eye(n, k=-1))).astype(dtype) for n in shape]
    )
    b = TT([np.asarray(core, dtype) for core in TT.random(shape, 2).cores])
    x = jaxtt.linear_solve(a, b, tol=tol).x
    assert x.dtype == dtype
    assert relative_error(x.full().ravel(), np.linalg.solve(a.full(), b.full().ravel())) < 20 * tol


def test_missed_residual_is_reported_and_zero_is_solved():
    a, b = TTOperator.kron_sum([second_difference(8)] * 4), TT.random((8,) * 4, 3)
    with pytest.warns(UserWarning, match="reached a residual"):
        solution = jaxtt.linear_solve(a, b, max_rank=2)
    assert not solution.converged and max(solution.x.ranks) <= 2
    assert solution.residual == pytest.approx(float((a @ solution.x).distance(b) / b.norm()))
    assert jaxtt.linear_solve(a, 0 * b).x.norm() == 0


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_exponential_of_an_exponent_that_is_not_affine(tol):
    bases = [Legendre(0, 2), Legendre(), Legendre(-3, 0), Legendre()]
    h = 0.3 * FunctionalTT(TT.random((3, 2, 3, 2), 2), bases) / 3 + 1
    found, y = jaxtt.exp(h, tol=tol), uniform([(b.lower, b.upper) for b in bases], 2000, 0)
    assert found.converged
    assert relative_error(found.function(y), np.exp(h(y))) <= found.residual <= tol


def test_exponential_has_lognormal_moments():
    rates = np.array([[1.0, 0.5, 0.0], [-0.3, 0.2, 0.1]])
    terms = [np.column_stack([0 * rate, rate]) for rate in rates.T]
    u = jaxtt.exp(FunctionalTT.additive(terms, Hermite(), constant=[0, 2]), tol=1e-7).function
    squares = (rates**2).sum(axis=1)
    mean = np.exp([0, 2] + squares / 2)
    np.testing.assert_allclose(u.mean(), mean, rtol=1e-6)
    np.testing.assert_allclose(u.variance(), mean**2 * np.expm1(squares), rtol=1e-5)


def test_exponential_of_a_constant_and_a_miss():
    assert jaxtt.exp(
        FunctionalTT.additive([[1.0], [1.0]], Hermite())
    ).function.mean() == pytest.approx(np.e**2)
    with pytest.warns(UserWarning, match="reached a residual"):
        assert not jaxtt.exp(
            FunctionalTT(TT.random((2, 2, 2), 2) / 2, Legendre()), max_rank=1
        ).converged


def test_cross_of_a_large_tensor_repeats_no_call():
    asked = []

    def hilbert(indices):
        asked.extend(map(bytes, indices.astype(np.uint8)))
        return 1 / (1 + indices.sum(axis=1))

    found = jaxtt.cross(hilbert, (20,) * 12, tol=1e-8)
    assert found.converged and found.evaluations == len(asked) == len(set(asked)) < 500_000
    indices = np.random.default_rng(9).integers(20, size=(3000, 12))
    assert relative_error(found.train.gather(indices), hilbert(indices)) < 2e-8


def test_cross_of_a_vector_valued_function():
    def both(y):
        return np.column_stack([borehole(y), np.sqrt(borehole(y))])

    found, y = jaxtt.cross(both, legendre(BOREHOLE), degree=6, tol=1e-3), uniform(BOREHOLE, 3000, 0)
    assert found.converged
    assert relative_error(found.function(y), both(y)) < 3e-4


@pytest.mark.parametrize(
    "tensor",
    [
        lambda at: 1.0 * (at == [3, 8, 1, 6, 2]).all(axis=1),
        lambda at: np.maximum(at.sum(axis=1) - 42.0, 0),
        lambda at: (
            (at[:, 0] == 4) * (at[:, 2] == 7) * (at[:, 4] == 1) * (1.0 + at[:, 1] + at[:, 3])
        ),
        lambda at: 0.0 * at[:, 0],
    ],
    ids=["spike", "corner", "plane", "zero"],
)
def test_cross_of_a_tensor_that_is_zero_on_its_first_samples(tensor):
    found = jaxtt.cross(tensor, (10,) * 5)
    expected = tensor(np.indices((10,) * 5).reshape(5, -1).T)
    np.testing.assert_allclose(found.train.full().ravel(), expected, atol=1e-9)


def test_cross_says_when_it_finds_nothing_and_takes_a_hint():
    needle = [1, 5, 2, 8, 3, 0, 4, 7, 2, 6]

    def spike(at):
        return 1.0 * (at == needle).all(axis=1)

    with pytest.warns(UserWarning, match="only zeros"):
        jaxtt.cross(spike, (10,) * 10, max_evaluations=5000)
    train = jaxtt.cross(spike, (10,) * 10, start=[needle]).train
    assert [train.gather(needle), train.norm()] == pytest.approx([1, 1])


def test_cross_reports_a_degree_that_is_too_low():
    with pytest.warns(UserWarning, match="Raise degree"):
        assert not jaxtt.cross(lambda y: np.exp(y.sum(axis=1)), [Hermite()] * 2, degree=2).converged
