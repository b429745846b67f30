import numpy as np
import pytest
from brute_force import polynomials

import jaxtt
from jaxtt.learning import (
    AlsData,
    DampedLeastSquares,
    largest_indices,
    least_local_eigenvalue,
    regress_by_als,
    to_cores,
)
from jaxtt.trains import orthogonalise_cores

BASES = [jaxtt.Legendre()] * 3


def dense(cores):
    return np.einsum("oia,ajb,bk->oijk", cores[0], cores[1], cores[2][:, :, 0])


def design(y):
    return np.einsum("ni,nj,nk->nijk", *(polynomials(None, column, 3) for column in y.T))


def random_cores(rng, outputs, rank):
    return [
        rng.standard_normal(shape) for shape in [(outputs, 3, rank), (rank, 3, rank), (rank, 3, 1)]
    ]


def test_regression_finds_the_weighted_least_squares_solution():
    rng = np.random.default_rng(0)
    y, values, weights = (
        rng.uniform(-1, 1, (250, 3)),
        rng.normal(size=(250, 2)),
        rng.uniform(0.2, 2, 250),
    )
    roots = np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(roots * design(y).reshape(250, -1), roots * values)[0]
    data = AlsData(BASES, y, values, weights)
    found = regress_by_als(
        random_cores(rng, 2, 1), data, tol=1e-12, sweeps=15, damping=0.1, rng=rng
    )
    np.testing.assert_allclose(dense(found).reshape(2, -1).T, expected, atol=1e-8)


def test_regression_finds_the_ranks():
    rng = np.random.default_rng(1)
    truth, y = dense(random_cores(rng, 3, 2)), rng.uniform(-1, 1, (250, 3))
    data = AlsData(BASES, y, np.einsum("nijk,oijk->no", design(y), truth), np.ones(250))
    found = regress_by_als(random_cores(rng, 3, 1), data, tol=1e-7, sweeps=20, damping=0.1, rng=rng)
    assert [len(core) for core in found] == [3, 2, 2]
    np.testing.assert_allclose(dense(found), truth, atol=1e-5)


def test_gramian_check_agrees_with_dense_tangent_spaces():
    rng = np.random.default_rng(2)
    cores, y, weights = (
        random_cores(rng, 2, 2),
        rng.uniform(-1, 1, (40, 3)),
        rng.uniform(0.5, 2, 40),
    )
    smallest = []
    for k in range(3):
        centred = orthogonalise_cores(cores, k)
        units = np.eye(centred[k].size).reshape(-1, *centred[k].shape)
        functions = [dense([*centred[:k], unit, *centred[k + 1 :]]) for unit in units]
        values = np.einsum("nijk,foijk->fno", design(y), functions)
        smallest.append(
            np.linalg.eigvalsh(np.einsum("fno,n,gno->fg", values, weights / 40, values))[0]
        )
    data = AlsData(BASES, y, np.zeros((40, 2)), weights)
    assert least_local_eigenvalue(cores, data, rng) == pytest.approx(min(smallest), rel=1e-6)


def test_sparse_expansion_as_a_train():
    indices = largest_indices([0.5 ** np.arange(3)] * 3, 12)
    coefficients = np.random.default_rng(3).standard_normal((12, 2))
    expected = np.zeros((2, 3, 3, 3))
    expected[:, *indices.T] = coefficients.T
    np.testing.assert_allclose(
        dense(to_cores(indices, coefficients, [3] * 3, 0.0)), expected, atol=1e-13
    )


def test_shrinking_removes_most_of_the_noise_in_idle_coefficients():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.standard_normal((300, 99))])
    exact = rng.standard_normal((100, 20)) * (np.arange(100) < 10)[:, None]
    values = design @ exact + rng.standard_normal((300, 20))
    least_squares = DampedLeastSquares(design, np.ones(300))
    plain = least_squares.solve(values, 1e-3)
    assert np.linalg.norm(least_squares.shrunk(plain, values) - exact) < 0.5 * np.linalg.norm(
        plain - exact
    )
