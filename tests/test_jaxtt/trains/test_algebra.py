from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtt
from jaxtt import TT, TTOperator

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=5).map(tuple)
seeds = st.integers(0, 10**6)


def train(shape, seed):
    rng = np.random.default_rng(seed)
    ranks = [1, *rng.integers(1, 6, len(shape) - 1), 1]
    cores = [rng.standard_normal(size) for size in zip(ranks, shape, ranks[1:], strict=False)]
    return TT(cores), reduce(lambda a, b: np.tensordot(a, b, 1), cores).reshape(shape)


def operator(rows, columns, seed):
    rng = np.random.default_rng(seed)
    terms = [[rng.normal(size=size) for size in zip(rows, columns, strict=True)] for _ in range(2)]
    return sum(map(TTOperator.kron, terms)), sum(reduce(np.kron, term) for term in terms)


def close(found, expected):
    found = found.full() if hasattr(found, "full") else found
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12 * max(1, np.abs(expected).max()), rtol=0)


@given(shapes, seeds)
def test_arithmetic(shape, seed):
    (s, a), (t, b) = train(shape, seed), train(shape, seed + 1)
    close(s + t, a + b)
    close(s * t, a * b)
    close(2 * s - t / 4 + 1.5, 2 * a - b / 4 + 1.5)
    close(1 - np.float64(3) * -s, 1 + 3 * a)
    close(sum([s, t, s]), 2 * a + b)
    close(s * s.norm(), a * np.linalg.norm(a))
    close(s.dot(t), (a * b).sum())
    close(s.distance(t), np.linalg.norm(a - b))


@given(shapes, seeds, st.data())
def test_slicing_lookup_and_sums(shape, seed, data):
    t, dense = train(shape, seed)
    options = [
        st.integers(-n, n - 1) | st.sampled_from([slice(None, None, -2), slice(n - 1, None)])
        for n in shape
    ]
    key = data.draw(st.tuples(*options))
    close(t[key], dense[key])
    close(t[..., key[-1]], dense[..., key[-1]])
    close(t[[0, -1, 0]], dense[[0, -1, 0]])
    axes = tuple(data.draw(st.sets(st.integers(0, len(shape) - 1))))
    close(t.sum(axes), dense.sum(axes))
    close(t.sum(), dense.sum())
    indices = np.random.default_rng(seed).integers(-np.array(shape), shape, (3, 40, len(shape)))
    close(t.gather(indices), dense[*np.moveaxis(indices, -1, 0)])


@given(shapes, seeds, st.data())
def test_orthogonalise(shape, seed, data):
    (t, dense), centre = train(shape, seed), data.draw(st.integers(0, len(shape) - 1))
    centred = t.orthogonalise(centre)
    close(centred, dense)
    for k, core in enumerate(map(np.asarray, centred.cores)):
        rows = core.reshape(-1, core.shape[2]).T if k < centre else core.reshape(len(core), -1)
        if k != centre:
            close(rows @ rows.T, np.eye(len(rows)))


def graded_terms(seed, shape=(5, 6, 4, 6, 5)):
    return [10.0**-k * TT.random(shape, 1, seed=seed + k) for k in range(16)]


@given(seeds, st.sampled_from([0.3, 1e-2, 1e-5, 1e-8, 1e-11, 1e-13]))
def test_rounding_keeps_its_tolerance(seed, tol):
    terms = graded_terms(seed)
    t, factor = sum(terms), TT.random(terms[0].shape, 2, seed=seed)
    dense = np.asarray(t.full())
    for rounded, exact in (
        (t.round(tol=tol), dense),
        (TT.from_dense(dense, tol=tol), dense),
        (jaxtt.round_sum(terms, tol=tol, seed=seed), dense),
        (jaxtt.round_product(t, factor, tol=tol, seed=seed), dense * np.asarray(factor.full())),
    ):
        assert np.linalg.norm(np.asarray(rounded.full()) - exact) <= tol * np.linalg.norm(exact)
    assert max(t.round(tol=tol).ranks) <= 3 - np.log10(tol)


@given(seeds, st.integers(1, 12))
def test_rounding_to_a_rank_is_nearly_optimal(seed, rank):
    terms = graded_terms(seed)
    dense = np.asarray(sum(terms).full())
    unfoldings = [dense.reshape(np.prod(dense.shape[:k]), -1) for k in range(1, 5)]
    bound = np.linalg.norm([np.linalg.norm(np.linalg.svdvals(u)[rank:]) for u in unfoldings])
    for rounded, slack in (
        (sum(terms).round(max_rank=rank), 1),
        (jaxtt.round_sum(terms, max_rank=rank), 2),
    ):
        assert max(rounded.ranks) <= rank
        assert np.linalg.norm(
            np.asarray(rounded.full()) - dense
        ) <= slack * bound + 1e-14 * np.linalg.norm(dense)


def test_randomised_rounding_sees_a_long_flat_tail():
    """No single direction of the tail stands out, but together they exceed the tolerance."""
    terms = [
        TT.random((150, 150), 1),
        *(1e-4 * TT.random((150, 150), 1, seed=k) for k in range(1, 300)),
    ]
    exact = sum(terms)
    assert jaxtt.round_sum(terms, tol=1e-3).distance(exact) <= 1e-3 * exact.norm()


def test_product_is_rounded_without_its_cores():
    """They would have rank 40,000, and take 25 GB each."""
    small = TT.random((2,) * 12, 2)
    padded = TT(
        [
            np.pad(core, [(0, 198 * (k > 0)), (0, 0), (0, 198 * (k < 11))])
            for k, core in enumerate(small.cores)
        ]
    )
    close(jaxtt.round_product(padded, padded, max_rank=3), np.asarray(small.full()) ** 2)


def test_distance_does_not_cancel():
    t, tiny = TT.random((4,) * 10, 3), 1e-12 * TT.random((4,) * 10, 2, seed=1)
    assert t.distance(t + tiny) == pytest.approx(float(tiny.norm()), rel=1e-3)


@given(st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=4), seeds)
def test_operators(sizes, seed):
    rows, inner, columns = zip(*sizes, strict=True)
    (a, dense_a), (b, dense_b) = operator(rows, inner, seed), operator(inner, columns, seed + 1)
    t, vector = train(inner, seed)
    close(a @ t, (dense_a @ vector.ravel()).reshape(rows))
    close(a @ b, dense_a @ dense_b)
    close(a.T, dense_a.T)
    close((3 * a - a).round(tol=1e-13), 2 * dense_a)
    matrices = [np.random.default_rng(seed).normal(size=(n, n)) for n in rows]
    eyes = [np.eye(n) for n in rows]
    terms = [reduce(np.kron, [*eyes[:k], m, *eyes[k + 1 :]]) for k, m in enumerate(matrices)]
    close(TTOperator.kron_sum(matrices), sum(terms))


def test_mismatches_name_their_cause():
    t = TT.random((2, 3), 2)
    with pytest.raises(ValueError, match="must be the same"):
        t + TT.random((3, 2), 2)
    with pytest.raises(ValueError, match="left rank must be 2"):
        TT([np.ones((1, 2, 2)), np.ones((3, 2, 1))])
    with pytest.raises(ValueError, match="takes the shape"):
        TTOperator.kron([np.eye(2)] * 2) @ t
    for key in (2, (0, 0, 0), slice(0, 0)):
        with pytest.raises(IndexError):
            t[key]
    with pytest.raises(IndexError, match="out of range"):
        t.gather([[0, 3]])


@pytest.mark.parametrize("gap", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize("options", [{"tol": 1e-5}, {"tol": 0.2}, {"max_rank": 3}, {"max_rank": 5}])
def test_rounding_survives_cancellation_inside_the_train(gap, options):
    """Gram matrices lose the small difference, and must hand over to the QR sweep."""
    large, small = jaxtt.TT.random([4] * 5, 3, seed=0), gap * jaxtt.TT.random([4] * 5, 4, seed=1)
    dense = np.asarray(small.full())
    error = np.linalg.norm((large + small - large).round(**options).full() - dense)
    best = np.linalg.norm(jaxtt.TT.from_dense(dense, **options).full() - dense)
    assert error <= max(options.get("tol", 0) * np.linalg.norm(dense), 1.01 * best) + 1e-12


def test_many_entries_at_once():
    train = jaxtt.TT.random([3, 1, 300, 5], 20, seed=0)
    indices = np.random.default_rng(0).integers(np.negative(train.shape), train.shape, (9000, 4))
    np.testing.assert_allclose(
        train.gather(indices), np.asarray(train.full())[tuple(indices.T)], atol=1e-12
    )
