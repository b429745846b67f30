import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre

import jaxtt
from jaxtt.learning import (
    Design,
    Growth,
    LeastSquares,
    ValidationPoints,
    constant_term,
    design_matrix,
    fit_terms,
    more_terms,
)
from jaxtt.learning.terms import candidates


def total_degree(modes, degree):
    every = itertools.product(range(degree + 1), repeat=modes)
    return np.array([term for term in every if sum(term) <= degree])


def columns(terms, y):
    """Of Legendre polynomials on [-1, 1], by NumPy."""
    size = terms.max() + 1
    values = legendre.legvander(y, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    return values[:, np.arange(y.shape[1]), terms].prod(axis=2)


def grown(model, bases, goal, rounds=25):
    rng, growth = np.random.default_rng(0), Growth(max_degrees=np.full(len(bases), 40))
    terms, design = constant_term(len(bases)), Design.empty(bases)
    for _ in range(rounds):
        design, expansion = fit_terms(model, terms, design, growth, rng)
        if expansion.error <= goal:
            return design, expansion
        terms = np.vstack([terms, more_terms(expansion, goal, growth)])
    pytest.fail(f"The error stays at {expansion.error}.")


@given(st.integers(1, 4), st.integers(0, 2), st.sampled_from([1, 3, 40]), st.integers(0, 99))
def test_fit_and_its_error_agree_with_leaving_each_sample_out(modes, degree, outputs, seed):
    rng, terms = np.random.default_rng(seed), total_degree(modes, degree)
    count = 4 * len(terms) + 5
    y, weights = rng.uniform(-1, 1, (count, modes)), rng.uniform(0.5, 2, count)
    values, roots = rng.normal(size=(count, outputs)), np.sqrt(weights / count)[:, None]
    a, b = roots * columns(terms, y), roots * values
    misses = [
        b[k] - a[k] @ np.linalg.lstsq(np.delete(a, k, 0), np.delete(b, k, 0))[0]
        for k in range(count)
    ]
    system = LeastSquares([jaxtt.Legendre()] * modes, terms, y, weights)
    expansion = system.fit(values)
    np.testing.assert_allclose(expansion.coefficients, np.linalg.lstsq(a, b)[0], atol=1e-7)
    assert expansion.error == pytest.approx(np.linalg.norm(misses), rel=1e-6)
    assert 1 - 1e-8 < system.smallest_eigenvalue / np.linalg.eigvalsh(a.T @ a)[0] < 1.3


def test_large_fit_agrees_with_dense_algebra():
    rng, terms, bases = np.random.default_rng(0), total_degree(6, 7)[:1700], [jaxtt.Legendre()] * 6
    terms = np.vstack([terms, total_degree(6, 8)[-400:]])
    terms = np.unique(terms, axis=0)
    design = Design.empty(bases).extended(terms, 3 * len(terms), rng)
    values = 1 / (1.2 + design.y.mean(axis=1, keepdims=True))
    roots = np.sqrt(design.weights / len(values))[:, None]
    q, r = np.linalg.qr(roots * columns(terms, design.y))
    misses = (roots * values - q @ (q.T @ (roots * values))).T / (1 - (q**2).sum(axis=1))
    expansion = LeastSquares(bases, terms, design.y, design.weights).fit(values)
    assert len(terms) > 1792  # The factor is inverted by halves, and some leverages stand for all.
    np.testing.assert_allclose(r @ expansion.coefficients, q.T @ (roots * values), atol=1e-9)
    assert expansion.error == pytest.approx(np.linalg.norm(misses), rel=0.05)


def test_points_of_several_rounds_give_a_gramian_near_the_identity():
    bases, rng = [jaxtt.Hermite(1, 2), jaxtt.Legendre(0, 3)], np.random.default_rng(0)
    terms = np.array(list(itertools.product(range(8), range(3))))
    early = Design.empty(bases).extended(terms[:5], 4000, rng)
    design = early.extended(terms, 800 * len(terms), rng)
    np.testing.assert_array_equal(design.y[:4000], early.y)
    assert set(np.unique(design.origins, axis=0, return_counts=True)[1]) == {800}
    matrix = design_matrix(bases, terms, design.y)
    gramian = matrix.T * design.weights @ matrix / len(matrix)
    np.testing.assert_allclose(gramian, np.eye(len(terms)), atol=0.05)


@given(st.integers(1, 5), st.integers(0, 3), st.integers(1, 3), st.integers(0, 99))
def test_candidates_are_new_distinct_and_within_the_degrees(modes, degree, lookahead, seed):
    rng, terms = np.random.default_rng(seed), total_degree(modes, degree)
    most = degree + rng.integers(0, 4, modes)
    new, guesses = candidates(terms, rng.random(len(terms)), most, lookahead)
    assert len(np.unique(np.vstack([terms, new]), axis=0)) == len(terms) + len(new)
    assert (new <= most).all() and (guesses > 0).all()
    assert bool(len(new)) == (len(terms) < np.prod(most + 1))


@pytest.mark.parametrize(
    "model",
    [
        lambda y: 1 / (0.55 + 0.45 * y[:, [5, 2]]),
        lambda y: y[:, [0]] * y[:, [3]] * y[:, [5]],
        lambda y: np.cos(4 * y[:, [1]]) * y[:, [4]] ** 2,
    ],
    ids=["late variables", "pure interaction", "even"],
)
def test_terms_are_learned_and_the_error_is_honest(model):
    design, expansion = grown(model, [jaxtt.Legendre()] * 6, 1e-3)
    y = np.random.default_rng(1).uniform(-1, 1, (20_000, 6))
    misses = columns(expansion.terms, y) @ expansion.coefficients - model(y)
    error = np.sqrt((misses**2).sum(axis=1).mean())
    assert error < 2 * expansion.error + 1e-12 and expansion.error < 2 * error + 1e-12
    assert len(design.y) < 600


def test_ill_conditioned_gramian_gets_more_samples():
    bases, terms = [jaxtt.Hermite()] * 2, total_degree(2, 6)
    growth = Growth(max_degrees=np.full(2, 6), min_eigenvalue=0.5)
    design, _ = fit_terms(np.sin, terms, Design.empty(bases), growth, np.random.default_rng(0))
    matrix = design_matrix(bases, terms, design.y)
    assert len(matrix) > growth.samples_for(len(terms))
    assert np.linalg.eigvalsh(matrix.T * design.weights @ matrix / len(matrix))[0] > 0.45


def test_validation_points_average_under_the_laws():
    laws, bases = (
        [jaxtt.Hermite(), jaxtt.Legendre(0, 1)],
        [jaxtt.Hermite(0.5, 1.3), jaxtt.Legendre(0, 1)],
    )
    points = ValidationPoints.drawn(
        laws, bases, total_degree(2, 5), 20_000, np.random.default_rng(0)
    )
    values = np.exp(2 * points.y[:, 0]) * points.y[:, 1] ** 3
    assert points.weights @ values == pytest.approx(np.exp(2) / 4, rel=0.05)
