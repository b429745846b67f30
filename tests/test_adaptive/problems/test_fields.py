import numpy as np
import pytest
from problems import POISSON, paper_problem
from scipy.optimize import brentq

import adaptive
import fem
import jaxtt
from fem.meshes import Sites

SQUARE = fem.Mesh.unit_square()


@pytest.mark.parametrize("decay", [pytest.param(2, marks=pytest.mark.slow), 4])
def test_exptt_gives_the_papers_lognormal_fields(decay, monkeypatch):
    calls, exp = [], jaxtt.exp
    monkeypatch.setattr(jaxtt, "exp", lambda *a, **k: calls.append(exp(*a, **k)) or calls[-1])
    problem = paper_problem("lognormal", decay)
    result = adaptive.solve(problem, tol=1e-3, settings=adaptive.Settings.paper(max_steps=2))
    assert [call.converged for call in calls] == [True]
    assert adaptive.coefficient_error(problem, result.surrogate.space) < 1e-4


def test_field_known_by_its_values_has_the_closed_form():
    """a is constant in x, and no parameter has an effect alone."""
    laws = [jaxtt.Legendre(-2, 2), jaxtt.Legendre(), jaxtt.Hermite(3, 0.5)]
    field = adaptive.SampledField(lambda x, y: np.exp(y[2] - 3) / (1 + 0.2 * y[0] * y[1]), laws)
    result = adaptive.solve(adaptive.Problem(SQUARE, field), rtol=4e-3)
    integral = result.surrogate.integral() * (1 / POISSON["square"])
    assert result.converged
    assert integral.mean() == pytest.approx(np.exp(1 / 8), rel=5e-4)
    second = np.exp(1 / 2) * (1 + 0.04 * 4 / 9)
    assert integral.variance() == pytest.approx(second - np.exp(1 / 4), rel=5e-3)


def test_field_known_by_its_values_gives_the_estimate_of_its_formula():
    lognormal = paper_problem("lognormal", count=4)
    modes = lognormal.field.modes

    def values(x, y):
        return np.exp(modes.shapes(Sites(None, x, None)) @ (np.asarray(modes.amplitudes) * y))

    problem = adaptive.Problem(lognormal.mesh, adaptive.SampledField(values, [jaxtt.Hermite()] * 4))
    result = adaptive.solve(problem, tol=5e-3)
    assert result.converged and adaptive.coefficient_error(problem, result.surrogate.space) < 3e-3
    exact = adaptive.Estimator(lognormal, result.surrogate.space, field_tol=1e-5)(result.surrogate)
    assert result.estimate.total == pytest.approx(float(exact.total), rel=0.02)


def test_uniform_parameters_on_any_interval():
    modes = adaptive.Modes.from_functions([1.0])
    problem = adaptive.Problem(SQUARE, adaptive.AffineField(modes, mean=0.0, bounds=(2, 5)))
    integral = adaptive.solve(problem, rtol=2e-3).surrogate.integral() * (1 / POISSON["square"])
    assert integral.mean() == pytest.approx(np.log(5 / 2) / 3, rel=2e-4)
    np.testing.assert_allclose(integral.quantile([0.1, 0.5]), [1 / 4.7, 1 / 3.5], rtol=2e-3)
    with pytest.raises(ValueError, match="can reach zero"):
        adaptive.Problem(SQUARE, adaptive.AffineField(modes, bounds=(-1.5, 0)))


def test_karhunen_loeve_values_of_the_exponential_kernel_on_a_strip():
    """On an interval of length 1 they are 2c / (c² + ω²), with 2cω cot ω = ω² − c²."""
    grid = fem.Mesh.unit_square(divisions=8)
    strip, c = fem.Mesh(grid.points * [1, 1e-3], grid.triangles), 2.0
    modes = adaptive.Modes.from_covariance(strip, adaptive.matern(1 / c, smoothness=0.5), 4)
    roots = np.array(
        [
            brentq(
                lambda w: 2 * c * w / np.tan(w) - w**2 + c**2,
                k * np.pi + 1e-6,
                (k + 1) * np.pi - 1e-6,
            )
            for k in range(4)
        ]
    )
    values = 2 * c / (c**2 + roots**2)
    np.testing.assert_allclose(modes.amplitudes**2, values, rtol=2e-3)
    assert modes.variance_left_out == pytest.approx(1 - values.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (adaptive.squared_exponential(0.4, variance=2), lambda r: 2 * np.exp(-(r**2) / 0.32)),
        (adaptive.matern(3**0.5), lambda r: (1 + r) * np.exp(-r)),
    ],
)
def test_modes_give_back_their_kernel(kernel, formula):
    modes = adaptive.Modes.from_covariance(fem.Mesh.lshape(), kernel, 60)
    x = np.random.default_rng(0).uniform(0, [0.5, 1], (30, 2)).T
    values = modes.shapes(Sites(None, x[:, None], None))[0] * np.asarray(modes.amplitudes)
    distances = np.linalg.norm(x[:, :, None] - x[:, None], axis=0)
    np.testing.assert_allclose(values @ values.T, formula(distances), atol=3e-4)
    assert 0 <= modes.variance_left_out < 1e-4


def test_bad_fields_name_their_cause():
    with pytest.raises(ValueError, match="Unknown subdomain name 'clay'"):
        adaptive.Problem(SQUARE, adaptive.LognormalField(adaptive.Modes.from_subdomains(["clay"])))
    with pytest.raises(ValueError, match="not positive"):
        adaptive.Problem(SQUARE, adaptive.SampledField(lambda x, y: y[0], [jaxtt.Legendre()]))
    with pytest.raises(ValueError, match="length must be a positive"):
        adaptive.matern(0)
    with pytest.raises(ValueError, match="not positive definite"):
        adaptive.Modes.from_covariance(SQUARE, lambda r: 1.0 * (r < 0.3), 30)
