import jax
import numpy as np
import pytest

import jaxtt
from benchmarks.functions import (
    BOREHOLE,
    PISTON,
    borehole,
    legendre,
    piston,
    relative_error,
    uniform,
)


# The bounds are the errors of tensap's rank-adaptive train on 2,000 such samples.
@pytest.mark.parametrize(
    ("function", "ranges", "bound"), [(borehole, BOREHOLE, 2.7e-4), (piston, PISTON, 2.1e-3)]
)
def test_accuracy_on_standard_functions(function, ranges, bound):
    y, fresh = uniform(ranges, 2000, 0), uniform(ranges, 20_000, 1)
    fit = jaxtt.fit(y, function(y), legendre(ranges), degree=6)
    error = relative_error(fit.function(fresh), function(fresh))
    assert error <= bound
    assert 0.5 < fit.error / error < 2


@pytest.mark.parametrize(("count", "noise"), [(40, 0.0), (120, 0.0), (400, 0.05), (150, 1.0)])
def test_error_is_honest_with_noise_or_few_samples(count, noise):
    y, rng = uniform(PISTON, count + 10_000, 2), np.random.default_rng(3)
    values = piston(y) + 0.5 * noise * rng.standard_normal(len(y))
    fit = jaxtt.fit(y[:count], values[:count], legendre(PISTON), degree=6)
    assert 0.5 < fit.error / relative_error(fit.function(y[count:]), values[count:]) < 2
    if noise:  # The fit does not follow the noise.
        assert relative_error(fit.function(y), piston(y)) < 0.6 * noise


def test_low_rank_function_that_is_not_sparse():
    y = uniform([(-1, 1)] * 8, 3500, 0)
    values = np.cos(y.sum(axis=1))
    f = jaxtt.fit(y[:1500], values[:1500], jaxtt.Legendre(), degree=6).function
    assert relative_error(f(y[1500:]), values[1500:]) < 1e-4
    assert max(f.round(tol=1e-4).coefficients.ranks) == 2


@pytest.mark.parametrize("scale", [1.0, 1e-200, 0.0])
def test_vector_valued_polynomial_is_recovered(scale):
    def function(y):
        return scale * np.column_stack([y[:, 0] * y[:, 5], 1 + y[:, 2] ** 3, y[:, 0] * y[:, 5] - 2])

    y = np.random.default_rng(0).normal(size=(400, 6))
    f = jaxtt.fit(y[:200], function(y[:200]), jaxtt.Hermite(), degree=[3, 0, 3, 2, 1, 3]).function
    np.testing.assert_allclose(f(y[200:]), function(y[200:]), atol=1e-9 * scale, rtol=0)


def test_weights_restore_the_law():
    y = np.cos(np.pi * np.random.default_rng(0).random((6000, 1)))
    fit = jaxtt.fit(y, y[:, 0] ** 2, jaxtt.Legendre(), degree=1, weights=np.sqrt(1 - y[:, 0] ** 2))
    assert fit.function.mean() == pytest.approx(1 / 3, abs=0.02)
    assert fit.error == pytest.approx(2 / 3, abs=0.04)


def test_repeated_points_do_not_flatter_the_error():
    y, fresh = np.repeat(uniform(PISTON, 30, 0), 10, axis=0), uniform(PISTON, 5000, 1)
    fit = jaxtt.fit(y, piston(y), legendre(PISTON), degree=4)
    assert fit.error > relative_error(fit.function(fresh), piston(fresh)) / 2


def test_float32_without_x64():
    y = uniform([(-1, 1)] * 3, 200, 0).astype(np.float32)
    with jax.enable_x64(False):
        f = jaxtt.fit(y, y[:, 0] * y[:, 1], jaxtt.Legendre(), degree=2).function
        assert f.coefficients.dtype == np.float32
        assert relative_error(f(y), y[:, 0] * y[:, 1]) < 1e-5


def test_bad_input_names_its_cause():
    y, basis = uniform(PISTON, 20, 0), jaxtt.Legendre(0, 2e5)
    for arguments, options, cause in (
        ((y.T, piston(y), basis), {}, "must have shape"),
        ((y, piston(y), jaxtt.Legendre()), {}, "Variable 0 ranges"),
        ((y[:3], piston(y[:3]), basis), {}, "at least 5"),
        ((y, piston(y), [basis]), {}, "7 variables but 1 bases"),
        ((y, piston(y), basis), {"weights": -np.ones(20)}, "weights"),
        ((y, piston(y), basis), {"degree": -1}, "degree"),
    ):
        with pytest.raises(ValueError, match=cause):
            jaxtt.fit(*arguments, **options)


def test_scatter_between_repeats_counts_as_error():
    y = np.repeat(uniform([(-1, 1)] * 2, 40, 0), 20, axis=0)
    values = 1 + 0.1 * np.random.default_rng(1).standard_normal(len(y))
    assert jaxtt.fit(y, values, jaxtt.Legendre()).error == pytest.approx(0.1, rel=0.15)
