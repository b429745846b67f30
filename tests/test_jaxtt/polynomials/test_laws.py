import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats

import jaxtt

LIGHT = {
    "beta": stats.beta(2, 5, 1, 3),
    "arcsine": stats.beta(0.5, 0.5),
    "gamma": stats.gamma(3, scale=2e-6),
    "exponential": stats.expon(),
    "gumbel": stats.gumbel_r(1e5, 2e4),
    "weibull": stats.weibull_min(1.5),
    "triangle": stats.triang(0.3),
    "truncated": stats.truncnorm(-1, 2),
    "laplace": stats.laplace(),
    "new kind": stats.truncate(stats.Normal(mu=1, sigma=2), 0, 5),
    "mixture": stats.Mixture([stats.Normal(mu=-2, sigma=1), stats.Normal(mu=3, sigma=0.5)]),
}
HEAVY = {
    "lognormal": stats.lognorm(0.3),
    "narrow lognormal": stats.lognorm(0.01, scale=2e11),
    "student": stats.t(5),
    "cauchy": stats.cauchy(),
    "pareto": stats.pareto(3),
    "stretched": stats.weibull_min(0.4),
    "new lognormal": stats.exp(stats.Normal(mu=0, sigma=0.5)),
}


def quantile(law, levels):
    return (law.ppf if hasattr(law, "ppf") else law.icdf)(levels)


@pytest.mark.parametrize("name", LIGHT | HEAVY)
def test_functions_are_orthonormal_under_scipys_own_law(name):
    law, scores = (LIGHT | HEAVY)[name], np.linspace(-8, 8, 20_001)
    basis = jaxtt.Law(law)
    assert basis.is_polynomial == (name in LIGHT)
    table = np.asarray(basis(quantile(law, special.ndtr(scores)), 4))
    gramian = table.T @ (table * stats.norm.pdf(scores)[:, None]) * (scores[1] - scores[0])
    np.testing.assert_allclose(gramian, np.eye(4), atol=2e-5)


@given(st.floats(0.6, 8), st.floats(0.6, 8))
def test_beta_law_has_the_gauss_jacobi_rule(a, b):
    points, weights = jaxtt.Law(stats.beta(a, b, -1, 2)).quadrature(12)
    expected, masses = special.roots_jacobi(12, b - 1, a - 1)
    np.testing.assert_allclose(points, expected, atol=1e-7)
    np.testing.assert_allclose(weights, masses / masses.sum(), atol=1e-7)


def test_uniform_and_normal_laws_get_their_classical_bases():
    laws = [stats.uniform(1, 2), stats.norm(3, 0.5), stats.Normal(), stats.Uniform(a=0, b=4)]
    assert jaxtt.FunctionalTT.additive([[0.0, 1.0]] * 4, laws).bases == (
        jaxtt.Legendre(1, 3), jaxtt.Hermite(3, 0.5), jaxtt.Hermite(), jaxtt.Legendre(0, 4),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("law", "kind", "cause"),
    [
        (stats.poisson(3), TypeError, "discrete"),
        (stats.lognorm, TypeError, "lacks its parameters"),
        (stats.norm([0, 1]), TypeError, "list of laws"),
        (stats.multivariate_normal([0, 0]), TypeError, "of one variable"),
        (stats.norm(0, -1), ValueError, "Check its parameters"),
        (stats.norm(0, 0), ValueError, "Check its parameters"),
    ],
)
def test_what_is_no_law_is_named(law, kind, cause):
    with pytest.raises(kind, match=cause):
        jaxtt.Law(law)


LAWS = {"load": stats.gamma(3), "area": stats.lognorm(0.3), "share": stats.beta(2, 5)}


def stress(y):
    return y[:, 0] / y[:, 1] + y[:, 2] ** 2


@pytest.fixture(scope="module")
def f():
    return jaxtt.cross(stress, LAWS, degree=[2, 12, 3], tol=1e-7).function


def test_values_moments_and_arithmetic_are_physical(f):
    y = np.column_stack([law.rvs(50, random_state=0) for law in LAWS.values()])
    np.testing.assert_allclose(f(y), stress(y), rtol=1e-7)
    ratio, square = 3 * np.exp(0.045), LAWS["share"].moment(2)
    second = 12 * np.exp(0.18) + 2 * ratio * square + LAWS["share"].moment(4)
    assert f.mean() == pytest.approx(ratio + square, rel=1e-7)
    assert (f * f).mean() == pytest.approx(second, rel=1e-7)
    np.testing.assert_allclose((f * f)(y), stress(y) ** 2, rtol=1e-6)
    np.testing.assert_allclose(f.derivative("share")(y), 2 * y[:, 2], atol=1e-6)
    slopes = jax.jit(jax.vmap(jax.grad(f)))(y)
    np.testing.assert_allclose(slopes[:, 1], -y[:, 0] / y[:, 1] ** 2, rtol=1e-6)
    other = f.in_basis({"share": stats.uniform(), "area": LAWS["area"], "load": stats.expon()})
    assert other.mean() == pytest.approx(ratio / 3 + 1 / 3, rel=1e-6)


def test_exponential_under_skewed_and_transformed_laws():
    h = jaxtt.FunctionalTT.additive([[0, 0.3], [0, 0.2]], [stats.beta(2, 5), stats.t(4)])
    y = np.random.default_rng(0).uniform(0.1, 0.7, (20, 2))
    np.testing.assert_allclose(jaxtt.exp(h, tol=1e-7).function(y), np.exp(h(y)), rtol=1e-5)


def test_what_a_transform_cannot_do_says_so(f):
    for call, cause in (
        (lambda: f.derivative("area"), r"jax\.grad"),
        (lambda: f.derivative("aria"), "No variable is called"),
        (lambda: f.in_basis(jaxtt.Hermite()), "Learn the function anew"),
        (lambda: f([1.0, -1.0, 0.5]), "'area' ranges"),
        (lambda: f({"load": 1.0, "area": 1.0}), r"lacks the variables \['share'\]"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_names_reach_results_plots_and_files(f, tmp_path):
    y = np.array([[2.0, 1.1, 0.3], [1.0, 0.9, 0.2]])
    table = pd.DataFrame(y, columns=list(LAWS)).assign(note=7.0).iloc[:, ::-1]
    f.save(tmp_path / "f")
    assert zipfile.ZipFile(tmp_path / "f").namelist()[0] == "header.json"
    for g in (f, jaxtt.load(tmp_path / "f"), pickle.loads(pickle.dumps(f)), 1 * f):
        np.testing.assert_array_equal(g(table), f(y))
        assert g(table.iloc[1]) == g(dict(table.iloc[1])) == pytest.approx(f(y[1]))
        assert g.variables == f.variables and g.names == tuple(LAWS)
    first, total = shares = jax.jit(lambda f: f.sobol())(f)
    assert shares.by_name()["area"] == (first[1], total[1])
    ax = jaxtt.plot_sobol(f, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["load", "area", "share"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [*total, *first])


def test_density_is_that_of_the_closed_form():
    g = jaxtt.FunctionalTT.additive([[[1.0, 3.0], [5.0, 0.0]], [[0, 4.0], [0, 0]]], jaxtt.Hermite())
    x, density = jaxtt.plot_density(g, output=0, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(1, 5).pdf(x), atol=1e-3)
    assert len(jaxtt.plot_density(g, output=1, ax=Figure().subplots()).lines) == 1
    with pytest.raises(ValueError, match="output="):
        jaxtt.plot_density(g)


def test_copula_has_the_moments_and_quantiles_of_the_joint_law(tmp_path):
    alone = {"a": stats.lognorm(0.3), "b": stats.lognorm(0.2), "c": stats.uniform()}
    laws = jaxtt.gaussian_copula(alone, [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    found = jaxtt.learn(lambda y: y[:, 0] * y[:, 1], laws, rtol=1e-6)
    found.function.save(tmp_path / "f")
    g, exact = jaxtt.load(tmp_path / "f"), stats.lognorm(np.sqrt(0.09 + 0.04 + 2 * 0.6 * 0.06))
    np.testing.assert_allclose([g.mean(), g.variance()], exact.stats(), rtol=1e-5)
    np.testing.assert_allclose(
        g.quantile([0.05, 0.5, 0.99]), exact.ppf([0.05, 0.5, 0.99]), rtol=2e-3
    )
    assert g([1.2, 0.9, 0.5]) == pytest.approx(1.08, rel=1e-5)
    with pytest.warns(UserWarning, match="earlier ones do not explain"):
        first = g.sobol().first
    assert first[0] == pytest.approx(np.expm1(0.42**2) / np.expm1(0.202), rel=1e-4)
    with pytest.raises(ValueError, match="copula"):
        g.in_basis(alone)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 1], [1, 1]], "positive definite"),
        ([[2, 1], [1, 2]], "ones"),
        (np.eye(3), "3 variables"),
    ],
)
def test_what_is_no_correlation_is_named(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        jaxtt.gaussian_copula([stats.norm()] * 2, matrix)


def test_cross_gives_each_output_its_own_scale():
    def outputs(y):
        small, noise = (
            np.sin(2 * y[:, 2]) + y[:, 3] ** 2,
            np.sin(y[:, 0]) ** 2 + np.cos(y[:, 0]) ** 2,
        )
        return np.column_stack(
            [1e7 * np.exp(y[:, 0] + y[:, 1]), 1e-12 * small, 41.7 * noise, noise - 1]
        )

    found = jaxtt.cross(outputs, [jaxtt.Legendre()] * 4, degree=12, tol=1e-7)
    y = np.random.default_rng(0).uniform(-1, 1, (200, 4))
    assert found.converged and not found.function.sobol().total[2:].any()
    np.testing.assert_allclose(found.function(y)[:, 1], outputs(y)[:, 1], atol=1e-18, rtol=0)
    constant = jaxtt.cross(lambda y: outputs(y)[:, 2], [jaxtt.Legendre()] * 4, degree=5).function
    assert not constant.sobol().total.any()
    with pytest.raises(ValueError, match=r"The first is \[-0\.57"):
        jaxtt.cross(lambda y: np.where(y[:, 0] < 0, np.nan, 1), [jaxtt.Legendre()], degree=1)
