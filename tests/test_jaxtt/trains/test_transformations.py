import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtt
from jaxtt import TT, FunctionalTT, Legendre, TTOperator

SHAPE = (4, 4, 4)
TARGET = TT.random(SHAPE, 2, seed=5)


def assert_gradient(loss, point, tolerance=1e-6):
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), point)
    ahead, behind = (
        loss(jax.tree.map(lambda p, d, h=h: p + h * d, point, direction)) for h in (1e-6, -1e-6)
    )
    gradient = jax.jit(jax.grad(loss))(point)
    assert optax.tree.vdot(gradient, direction) == pytest.approx(
        float(ahead - behind) / 2e-6, rel=tolerance
    )


def diagonal(values):
    rank = len(values)
    middle = np.zeros((rank, 4, rank))
    middle[range(rank), range(rank), range(rank)] = values
    return TT([np.eye(4, rank)[None], middle, np.eye(rank, 4)[:, :, None]])


@pytest.mark.parametrize(
    "t",
    [
        TT.random(SHAPE, 4),
        diagonal([1, 1, 0.3, 0.3]),
        diagonal([2, 1, 0, 0]),
        diagonal([1, 1, 0]),
        2 * TARGET + TARGET,
    ],
    ids=["generic", "repeated", "zero", "both", "deficient"],
)
@pytest.mark.parametrize(
    "rounding",
    [
        lambda t: t.round(max_rank=2),
        lambda t: jaxtt.round_sum([t, t], max_rank=2),
        lambda t: TT.from_dense(t.full(), max_rank=2),
    ],
    ids=["round", "round_sum", "from_dense"],
)
def test_gradient_through_rounding(t, rounding):
    assert_gradient(lambda t: rounding(t).distance(TARGET), t)


def test_gradient_when_rounding_keeps_zero_singular_values():
    """The sum has rank 2 for every t, so rounding to rank 3 is the identity."""
    assert_gradient(lambda t: (t + t).round(max_rank=3).dot(TARGET), TT.random(SHAPE, 2))
    for t in (diagonal([1, 1, 1, 1]), diagonal([0, 0, 0, 0])):
        gradient = jax.grad(lambda t: t.round(max_rank=2).dot(TARGET))(t)
        assert all(np.isfinite(core).all() for core in gradient.cores)


@pytest.mark.parametrize("centre", [0, 1, 2])
def test_gradient_through_wide_cores(centre):
    assert_gradient(lambda t: t.orthogonalise(centre).distance(TARGET), TT.random(SHAPE, 7))
    assert_gradient(
        lambda t: sum((c**3).sum() for c in t.orthogonalise(centre).cores), TT.random(SHAPE, 7)
    )
    assert_gradient(lambda t: (t + t).orthogonalise(centre).dot(TARGET), TT.random(SHAPE, 2))


def test_second_derivative_of_rounding_is_refused():
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.hessian(lambda t: t.round(max_rank=2).norm())(TT.random(SHAPE, 3))


def everything(t):
    a, f = (
        TTOperator.kron_sum([jnp.outer(t[0, 0].full(), np.ones(4))] * 3),
        FunctionalTT(t, Legendre()),
    )
    parts = [
        (a @ a.T @ t).dot(t * t),
        t.sum(1)[1:, 2].norm(),
        t.gather(jnp.array([[0, 1, 2]]))[0],
        jaxtt.round_product(t, t, max_rank=2).distance(t),
        (f * f.derivative(0) + 1)(jnp.array([0.1, 0.2, 0.3])),
        f.sobol().total[1] + f.variance(),
    ]
    return sum(parts)


def test_fixed_ranks_work_under_jit_vmap_and_grad():
    trains = [TT.random(SHAPE, 2, seed=seed) for seed in range(2)]
    batch = jax.tree.map(lambda *cores: jnp.stack(cores), *trains)
    np.testing.assert_allclose(jax.jit(jax.vmap(everything))(batch), list(map(everything, trains)))
    assert_gradient(everything, trains[0])


def test_optax_fits_a_train():
    optimiser, t = optax.adam(0.05), TT.random(SHAPE, 3)

    def step(carry, _):
        t, state = carry
        updates, state = optimiser.update(jax.grad(lambda t: t.distance(TARGET) ** 2)(t), state)
        return (optax.apply_updates(t, updates), state), None

    (t, _), _ = jax.lax.scan(step, (t, optimiser.init(t)), length=400)
    assert t.distance(TARGET) < 1e-2 * TARGET.norm()


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.round(tol=1e-3),
        lambda t: TT.from_dense(t.full()),
        lambda t: jaxtt.round_sum([t, t], tol=1e-3),
        lambda t: jaxtt.linear_solve(TTOperator.kron([np.eye(4)] * 3), t),
        lambda t: jaxtt.exp(FunctionalTT(t, Legendre())),
        lambda t: jaxtt.fit(np.zeros((64, 1)), t.full().ravel(), Legendre()),
        lambda t: jaxtt.cross(t.gather, SHAPE),
    ],
)
def test_picking_ranks_under_jit_names_the_fixed_way(call):
    with pytest.raises(TypeError, match=r"picks ranks.*fixed ranks: \w+"):
        jax.jit(call)(TARGET)
