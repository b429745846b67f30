"""Inputs of the kinds that break tensor train libraries."""

import jax
import numpy as np
import pytest

import jaxtt
from jaxtt import TT, FunctionalTT, Legendre, TTOperator
from jaxtt.backend import has_accelerator

ROUNDINGS = {
    "tol": lambda t: t.round(tol=1e-6),
    "rank": lambda t: t.round(max_rank=2),
    "jit": jax.jit(lambda t: t.round(max_rank=2)),
    "orthogonalise": lambda t: t.orthogonalise(-1),
    "sum": lambda t: jaxtt.round_sum([t, t], tol=1e-6) / 2,
    "product": lambda t: jaxtt.round_product(t, 0 * t + 1, max_rank=2),
}
each_rounding = pytest.mark.parametrize("rounding", ROUNDINGS.values(), ids=ROUNDINGS)


@each_rounding
@pytest.mark.parametrize("shape", [(3, 4, 2), (5,), (1, 1, 1), (1, 3, 1, 2)])
@pytest.mark.parametrize("factor", [0.0, 1.0, 1e-280, 1e280])
def test_degenerate_trains(rounding, shape, factor):
    t = TT.random(shape, 2)
    scaled = factor * t
    np.testing.assert_allclose(
        rounding(scaled + scaled).full(), 2 * factor * np.asarray(t.full()), rtol=1e-9
    )
    assert scaled.norm() == pytest.approx(factor * np.linalg.norm(t.full()), rel=1e-12, abs=0)


def test_zero_has_rank_one():
    assert (0 * TT.random((3, 3, 3), 3)).round(tol=1e-8).ranks == (1, 1, 1, 1)
    assert TT.from_dense(np.zeros((3, 3))).ranks == (1, 1, 1)


def test_integer_cores():
    t = TT([np.arange(3).reshape(1, 3, 1)] * 2)
    np.testing.assert_allclose((t * 0.1).full(), 0.1 * np.outer(range(3), range(3)))


def test_long_train_of_ones_keeps_rank_one():
    t = TT([np.ones((1, 10, 1))] * 400)
    for step in range(12):
        t = (t + t).round(tol=1e-12) if step % 3 else jaxtt.round_sum([t, t], tol=1e-12)
        assert max(t.ranks) == 1
    assert t.gather([7] * 400) == pytest.approx(2**12, rel=1e-10)
    assert t.norm() == pytest.approx(2**12 * 1e200, rel=1e-10)


@pytest.mark.parametrize(("entry", "norm"), [(10.0, 1e250), (0.1, 1e-250)])
def test_norm_whose_square_leaves_the_range(entry, norm):
    t = TT([np.full((1, 1, 1), entry)] * 250)
    for found in (t.norm(), t.distance(2 * t), t.round(tol=1e-8).norm(), t.sum()):
        assert found == pytest.approx(norm, rel=1e-11, abs=0)
    short = TT([np.full((1, 1, 1), entry**50)] * 5)
    value, gradient = jax.jit(jax.value_and_grad(TT.norm))(short)
    assert value == pytest.approx(norm, rel=1e-11, abs=0)
    assert gradient.cores[2].item() == pytest.approx(entry**200, rel=1e-11, abs=0)


def test_partial_products_may_leave_the_range():
    t = TT([np.full((1, 2, 1), entry) for entry in (1e200, 1e200, 1e-200, 1e-200)])
    np.testing.assert_allclose(t.full(), 1.0)
    assert [t.dot(t), t.sum(), t.norm(), t[0, 1, 0, 1], t.gather([0] * 4)] == pytest.approx(
        [16, 16, 4, 1, 1]
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_are_errors(bad, tmp_path):
    good = TT.random((3, 3, 3), 3)
    t = jax.tree.map(lambda core: core.at[0, 0, 0].set(bad), good)
    for call in (
        lambda: TT(t.cores),
        lambda: TT.from_dense(np.full((2, 2), bad)),
        lambda: good * bad,
        lambda: t.round(tol=1e-3),
        lambda: t.round(max_rank=1),
        t.norm,
        t.full,
        t.sum,
        t.orthogonalise,
        lambda: t.dot(good),
        lambda: t.save(tmp_path / "t"),
        lambda: jaxtt.round_product(good, t, max_rank=1),
        lambda: jaxtt.linear_solve(TTOperator.kron([np.eye(3)] * 3), t),
        lambda: jaxtt.exp(FunctionalTT(t, Legendre())),
        FunctionalTT(t, Legendre()).mean,
        FunctionalTT(t, Legendre()).sobol,
        lambda: FunctionalTT(t, Legendre())(np.zeros(3)),
        lambda: FunctionalTT(good, Legendre())([0, bad, 0]),
        lambda: jaxtt.fit(np.zeros((9, 1)), np.full(9, bad), Legendre()),
        lambda: jaxtt.cross(lambda at: np.full(len(at), bad), (3, 3)),
    ):
        with pytest.raises(ValueError, match="NaN or infinity"):
            call()
    assert np.isnan(jax.jit(lambda t: t.round(max_rank=1).norm())(t))


@each_rounding
def test_float32_stays(rounding):
    t = TT([np.asarray(core, np.float32) for core in TT.random((3, 4, 3), 3).cores])
    f = FunctionalTT(t, Legendre(0, 2))
    results = [
        rounding(np.float64(0.5) * t * t + 1),
        (t.norm(), t.dot(t), t.full(), t.sum(1), t[1], t.gather([0, 0, 0])),
        TTOperator.kron_sum([np.eye(n, dtype=np.float32) for n in t.shape]) @ t,
        (
            f(np.ones(3, np.float32)),
            f.variance(),
            f.sobol(),
            f * f,
            f.derivative(1),
            f.in_basis(Legendre()),
        ),
    ]
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype(np.float32)}


def test_precision_warnings():
    with pytest.warns(UserWarning, match="below the precision of float32"):
        TT([np.ones((1, 2, 1), np.float32)] * 2).round(tol=1e-10)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="narrowed to float32"):
        assert TT([np.ones((1, 2, 1))]).dtype == np.float32


def test_varying_ranks_compile_nothing(compilations):
    if has_accelerator():
        pytest.skip("on an accelerator each new shape compiles")
    rng = np.random.default_rng(0)
    for seed in range(200):
        s, t = (TT.random((3, 4, 3, 4), rank, seed=seed) for rank in rng.integers(1, 12, 2))
        u = (s * t + s).round(tol=0.1)
        assert u.dot(u) == pytest.approx(float(u.norm()) ** 2)
    assert compilations == []


def test_full_refuses_what_does_not_fit():
    with pytest.raises(MemoryError, match="too large for memory"):
        TT([np.ones((1, 10, 1))] * 400).full()
    with pytest.raises(MemoryError, match="too large for memory"):
        TTOperator.kron([np.eye(10)] * 7).full()
