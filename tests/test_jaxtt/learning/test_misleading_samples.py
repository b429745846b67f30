"""Samples that must not lead ``fit`` to a wrong answer in silence."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

import jaxtt
from benchmarks.functions import relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAW = jaxtt.Legendre()


def points(count, variables, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, variables))


@pytest.mark.parametrize("wobble", [0, 1e-15])
def test_constant_has_no_sobol_indices(wobble):
    y = points(80, 4)
    found = jaxtt.fit(y, 41.7 * (1 + wobble * np.sin(1e5 * y[:, 0])), LAW)
    assert not np.any(found.function.sobol()) and found.error < 1e-14
    assert found.function.mean() == pytest.approx(41.7, rel=1e-14)


@pytest.mark.parametrize("copies", [1, 5])
def test_constant_output_leaves_the_others_alone(copies):
    y = points(120, 3)
    values = np.column_stack([y[:, 0] + 2 * y[:, 1], np.full(120, 41.7), y[:, 0] * y[:, 2]])
    total = jaxtt.fit(y, np.tile(values, copies), LAW).function.sobol().total
    assert not total[1].any()
    np.testing.assert_allclose(total[np.array([0, 2])], [[0.2, 0.8, 0], [1, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(("copies", "small"), [(1, 1e-6), (1, 1e-30), (6, 1e-6)])
def test_outputs_in_other_units_each_have_their_own_error(copies, small):
    def outputs(y):
        pair = [1e7 * np.exp(y[:, 0] + 0.3 * y[:, 1]), small * (np.sin(2 * y[:, 2]) + y[:, 3] ** 2)]
        return np.column_stack(pair * copies)

    y, fresh = points(300, 4), points(4000, 4, 1)
    found = jaxtt.fit(y, outputs(y), LAW, degree=6)
    errors = list(map(relative_error, found.function(fresh).T, outputs(fresh).T))
    assert max(errors) < 1e-3 and found.error == found.errors.max()
    assert (abs(np.log(found.errors / errors)) < np.log(2)).all()


def test_rounding_noise_is_not_inflated():
    y = points(200, 3)
    values = np.column_stack([np.exp(y[:, 0]), np.sin(y[:, 1]) ** 2 + np.cos(y[:, 1]) ** 2 - 1])
    with pytest.warns(UserWarning, match=r"outputs \[1\] follow no pattern"):
        found = jaxtt.fit(y, values, LAW, degree=8)
    assert found.error < 1e-7 and not found.function.sobol().total[1].any()


@pytest.mark.parametrize("form", [np.asarray, np.diag, sp.diags_array])
def test_metric_is_the_norm_of_a_field(form):
    x, weights = np.linspace(0, 1, 40), np.geomspace(1, 1e-6, 40)
    y, fresh = points(150, 4), points(3000, 4, 1)

    def field(y):
        return x / (4 + np.outer(y[:, 0], x) + 0.9 * np.outer(y[:, 1] * y[:, 2], x**4))

    found, roots = jaxtt.fit(y, field(y), LAW, metric=form(weights)), np.sqrt(weights)
    error = relative_error(found.function(fresh) * roots, field(fresh) * roots)
    assert 0.5 < found.error / error < 2 and found.error < found.errors.max() / 5
    for wrong in (np.ones(3), -weights, np.triu(np.ones((40, 40)))):
        with pytest.raises(ValueError, match="metric must be"):
            jaxtt.fit(y, field(y), LAW, metric=wrong)


@pytest.mark.parametrize(("degree", "jitter"), [(6, 0), (2, 0), (6, 1e-7)])
def test_grid_cannot_tell_the_degree(degree, jitter):
    y = (np.indices([3] * 4).reshape(4, -1).T - 1.0) * 0.99 + jitter * points(81, 4)
    with pytest.warns(UserWarning, match="cannot tell degree 3"):
        jaxtt.fit(y, np.sin(3 * y[:, 0]) + y[:, 1] * y[:, 2], LAW, degree=degree)


def test_variable_that_never_varies_is_named():
    y = pd.DataFrame(points(100, 3), columns=["a", "b", "c"]).assign(b=0.5)
    with pytest.warns(UserWarning, match="never vary variable 'b'"):
        f = jaxtt.fit(y, np.exp(y.a) + y.c, LAW).function
    assert f.sobol().by_name()["b"].total == 0


@pytest.mark.parametrize(("count", "factors"), [(8, [1, 4, 6]), (10, [0, 3, 5, 9]), (25, [2, 17])])
def test_pure_interaction_is_exact(count, factors):
    y, fresh = points(500, count), points(500, count, 1)
    f = jaxtt.fit(y, y[:, factors].prod(axis=1), LAW, degree=3).function
    assert relative_error(f(fresh), fresh[:, factors].prod(axis=1)) < 1e-10


@pytest.mark.parametrize(
    ("y", "law"),
    [
        (abs(points(30, 3)), LAW),
        (0.9 * points(400, 3), LAW),
        (points(200, 3), jaxtt.Hermite()),
        (points(200, 3) @ [[1, 0.5, 0], [0, 0.5, 0], [0, 0, 1]], LAW),
        (np.vstack([np.outer(np.linspace(-1, 1, 20), e) for e in np.eye(3)]), LAW),
    ],
    ids=["half", "narrow", "other law", "dependent", "one at a time"],
)
def test_points_that_do_not_follow_the_law(y, law):
    with pytest.warns(UserWarning, match="do not follow the law"):
        jaxtt.fit(y, y.sum(axis=1), law, degree=1)


def test_points_that_follow_their_law_get_no_warning():
    laws = [stats.lognorm(0.3), stats.t(3), stats.beta(0.5, 0.5), stats.norm(4, 1e-6)]
    for seed, count in enumerate([6, 12, 30, 100, 1000] * 3):
        rng = np.random.default_rng(seed)
        y = np.column_stack([law.rvs(count, random_state=rng) for law in laws])
        assert jaxtt.fit(y, np.ones(count), laws).error < 1e-15


def test_columns_are_matched_by_name():
    y = pd.DataFrame(points(60, 3) * [1, 2, 3], columns=["a", "b", "c"])
    laws = {"c": stats.uniform(-3, 6), "a": LAW, "b": jaxtt.Legendre(-2, 2)}
    for bases in (laws, [laws[name] for name in y]):
        f = jaxtt.fit(y, y.a + y.b * y.c, bases, degree=2).function
        np.testing.assert_allclose(f(y[["b", "c", "a"]]), y.a + y.b * y.c, atol=1e-9)


def test_failed_rows_are_named_or_left_out():
    y = points(60, 2)
    values = np.ma.masked_array(y[:, 0] * y[:, 1], np.arange(60) == 50)
    values[7], y[31, 0] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"rows 7, 31, 50 .* skip_failed=True"):
        jaxtt.fit(y, values, LAW)
    f = jaxtt.fit(y, values, LAW, skip_failed=True).function
    assert f([0.5, 0.4]) == pytest.approx(0.2)


def test_scipy_law():
    y = stats.lognorm(0.3).rvs((150, 2), random_state=0)
    f = jaxtt.fit(y, y[:, 0] / y[:, 1], stats.lognorm(0.3), degree=6).function
    assert f.mean() == pytest.approx(np.exp(0.09), rel=1e-5)


@pytest.mark.parametrize(("repeats", "jitter"), [(1, 0), (8, 0), (8, 1e-10)])
def test_errors_are_honest_below_fifty_samples(repeats, jitter):
    def function(y):
        return np.exp(0.8 * y[:, 0] + 0.4 * y[:, 1] * y[:, 2]) + 0.3 * np.sin(2 * y[:, 3])

    ratios, fresh = [], points(3000, 4, 99)
    for seed, count in enumerate([12, 20, 30, 45] * 3):
        y = np.repeat(points(count, 4, seed), repeats, axis=0)
        y += jitter * points(len(y), 4)
        found = jaxtt.fit(y, function(y), LAW)
        ratios.append(found.error / relative_error(found.function(fresh), function(fresh)))
    assert min(ratios) > 0.5 and 0.8 < np.median(ratios) < 2


def test_error_counts_what_max_rank_cuts_off():
    y, fresh = points(200, 4), points(3000, 4, 1)
    found = jaxtt.fit(y, y[:, :3] * y[:, 1:], LAW, max_rank=2)
    errors = list(map(relative_error, found.function(fresh).T, (fresh[:, :3] * fresh[:, 1:]).T))
    assert max(found.function.coefficients.ranks) == 2
    np.testing.assert_allclose(found.errors, errors, atol=0.05)
