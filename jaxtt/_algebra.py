"""Exact arithmetic on lists of cores."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ._arrays import Array, is_traced, unwrap
from ._linalg import apply_left, matmul, normalise, times_power_of_two
from ._rounding import right_factors


def add(trains: Sequence[Sequence[Array]]) -> list[Array]:
    """The sum of trains of one shape. Ranks add up."""
    xp, trains = unwrap(trains)
    if len(trains[0]) == 1:
        return [sum((cores[0] for cores in trains[1:]), trains[0][0])]
    first, *inner, last = zip(*trains, strict=True)
    return [xp.concatenate(first, axis=2), *map(_block_diagonal, inner), xp.concatenate(last)]


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    xp, blocks = unwrap(blocks)
    ends = np.cumsum([block.shape[2] for block in blocks])
    rows = [
        xp.pad(block, ((0, 0), (0, 0), (end - block.shape[2], ends[-1] - end)))
        for block, end in zip(blocks, ends, strict=True)
    ]
    return xp.concatenate(rows)


def kronecker(a: Float[Array, "r n s"], b: Float[Array, "p n q"]) -> Float[Array, "rp n sq"]:
    """The core of an entrywise product."""
    product = a[:, None, :, :, None] * b[None, :, :, None, :]
    return product.reshape(len(a) * len(b), product.shape[2], -1)


def scaled_dot(a: Sequence[Array], b: Sequence[Array]) -> tuple[Float[Array, ""], Any]:
    """The inner product, as a number and a power of two."""
    xp, (a, b) = unwrap((a, b))
    carried, exponent = xp.ones((1, 1), a[0].dtype), 0
    for first, second in zip(a, b, strict=True):
        (first, own), (second, other) = normalise(first), normalise(second)
        moved = apply_left(carried, second).reshape(-1, second.shape[2])
        carried, grown = normalise(matmul(first.reshape(-1, first.shape[2]).T, moved))
        exponent = exponent + own + other + grown
    return carried[0, 0], exponent


def norm(cores: Sequence[Array]) -> Float[Array, ""]:
    """The Frobenius norm by orthogonalisation, which squares nothing."""
    return _traced_norm(cores) if is_traced(cores) else _norm(cores)


def _norm(cores: Sequence[Array]) -> Float[Array, ""]:
    factors, exponent = right_factors(cores)
    return times_power_of_two(abs(factors[0]), exponent)[0, 0]


_traced_norm: Callable[..., Any] = jax.custom_jvp(_norm)


def _norm_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    value = _traced_norm(*primals)
    fraction, size = normalise(value)

    def half_square(cores: Sequence[Array]) -> Array:
        square, exponent = scaled_dot(cores, cores)
        return times_power_of_two(square / 2, exponent - size)

    change = jax.jvp(half_square, primals, tangents)[1]
    return value, change * jnp.where(value > 0, 1 / jnp.where(value > 0, fraction, 1), 0)


_traced_norm.defjvp(_norm_jvp)  # type: ignore[attr-defined]


def contract_rows(
    cores: Sequence[Array], rows: Sequence[Float[Array, "batch _"]]
) -> Float[Array, "batch r"]:
    """Contract core k with ``rows[k]``, for a batch at once. The first core's left rank stays."""
    carried = None
    for core, row in zip(reversed(cores), reversed(rows), strict=True):
        joint = row if carried is None else row[:, :, None] * carried[:, None, :]
        unfolding = core.reshape(len(core), -1)
        carried = matmul(joint.reshape(len(row), unfolding.shape[1]), unfolding.T)
    assert carried is not None
    return carried
