"""Exact arithmetic on lists of cores."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..backend import (
    Array,
    ArrayT,
    apply_left,
    apply_right,
    is_traced,
    matmul,
    namespace,
    normalise,
    require_finite,
    require_room,
    spread,
    times_power_of_two,
    unwrap,
)
from .rounding import Truncation, right_factors

_BLOCK = 4096
_GROUP_WORK = 8000  # multiplications for each group of rows, from which grouping pays


def decompose(dense: Array, truncation: Truncation) -> list[Array]:
    """The TT-SVD."""
    rest, exponent = normalise(dense)
    cores, rank = [], 1
    for size in dense.shape[:-1]:
        unfolding = rest.reshape(rank * size, -1)
        kept = truncation.subspace(unfolding)
        cores.append(kept.reshape(rank, size, -1))
        rest, rank = matmul(kept.T, unfolding), kept.shape[1]
    return spread([*cores, rest.reshape(rank, -1, 1)], exponent)


def expand(cores: Sequence[Array]) -> Float[Array, " entries"]:
    """All entries. The two halves meet where the least memory is needed."""
    _, cores = unwrap(cores)
    shape = [core.shape[1] for core in cores]
    total = math.prod(shape)
    require_room(total, cores[0].dtype)
    heads = [math.prod(shape[:k]) for k in range(len(cores))]
    costs = [len(core) * (n + total // n) for core, n in zip(cores, heads, strict=True)]
    middle = costs.index(min(costs))
    left = right = np.ones((1, 1), cores[0].dtype)
    exponent = 0
    for core in cores[:middle]:
        left, grown = normalise(apply_left(left, core).reshape(-1, core.shape[2]))
        exponent += grown
    for core in reversed(cores[middle:]):
        right, grown = normalise(apply_right(core, right).reshape(len(core), -1))
        exponent += grown
    return matmul(*spread([left, right], exponent)).ravel()


def scale(cores: Sequence[Array], factor: Any) -> list[Array]:
    """The train times a number. All cores share a factor that one of them might not hold."""
    xp, ((first, *others), factor) = unwrap((cores, factor))
    if is_traced(factor):
        return [first * factor.astype(first.dtype), *others]
    require_finite([factor], "the factor")
    fraction, exponent = math.frexp(float(factor))
    if abs(exponent) < xp.finfo(first.dtype).maxexp // 16:
        return [first * float(factor), *others]
    return spread([first * fraction, *others], exponent)


def absorb_matrices(parts: Sequence[Array]) -> list[Array]:
    """Multiply the matrices in a chain of cores and matrices into the cores.

    With no core, the result is one number.
    """
    cores: list[Array] = []
    carried, exponent = None, 0
    for part in parts:
        if carried is not None:
            part = matmul(carried, part) if part.ndim == 2 else apply_left(carried, part)
        if part.ndim == 2:
            carried, grown = normalise(part)
            exponent += grown
        else:
            cores, carried = [*cores, part], None
    if carried is not None:
        cores[-1:] = [apply_right(cores[-1], carried) if cores else carried[0, 0]]
    return spread(cores, exponent)


def add(trains: Sequence[Sequence[ArrayT]]) -> list[ArrayT]:
    """The sum of trains of one shape. Ranks add up."""
    xp, trains = unwrap(trains)
    if len(trains[0]) == 1:
        return [sum((cores[0] for cores in trains[1:]), trains[0][0])]
    first, *inner, last = zip(*trains, strict=True)
    return [xp.concatenate(first, axis=2), *map(_block_diagonal, inner), xp.concatenate(last)]


def _block_diagonal(blocks: Sequence[ArrayT]) -> ArrayT:
    xp, blocks = unwrap(blocks)
    rows, columns = np.cumsum([(0, 0), *(b.shape[::2] for b in blocks)], axis=0).T.tolist()
    if xp is not np:
        widths = [((0, 0), (0, 0), (start, columns[-1] - end)) for start, end in pairwise(columns)]
        return xp.concatenate(list(map(xp.pad, blocks, widths)))
    joined = xp.zeros((rows[-1], blocks[0].shape[1], columns[-1]), np.result_type(*blocks))
    for block, own_rows, own_columns in zip(blocks, pairwise(rows), pairwise(columns), strict=True):
        joined[slice(*own_rows), :, slice(*own_columns)] = block
    return joined


def kronecker(a: Float[ArrayT, "r n s"], b: Float[ArrayT, "p n q"]) -> Float[ArrayT, "r*p n s*q"]:
    """The core of an entrywise product."""
    product = a[:, None, :, :, None] * b[None, :, :, None, :]
    return product.reshape(len(a) * len(b), product.shape[2], -1)


def scaled_dot(a: Sequence[Array], b: Sequence[Array]) -> tuple[Float[Array, ""], Any]:
    """The inner product, as a number and a power of two."""
    xp, (a, b) = unwrap((a, b))
    if xp is np and (found := _plain_dot(a, b)) is not None:
        return found
    carried, exponent = xp.ones((1, 1), a[0].dtype), 0
    for first, second in zip(a, b, strict=True):
        (first, own), (second, other) = normalise(first), normalise(second)
        moved = apply_left(carried, second).reshape(-1, second.shape[2])
        carried, grown = normalise(matmul(first.reshape(-1, first.shape[2]).T, moved))
        exponent = exponent + own + other + grown
    return carried[0, 0], exponent


def _plain_dot(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> tuple[Any, int] | None:
    """Without a pass over the cores to scale them. None if a product comes near the range's end."""
    carried, exponent = np.ones((1, 1), a[0].dtype), 0
    safe = 2.0 ** (np.finfo(carried.dtype).maxexp // 4)
    with np.errstate(all="ignore"):
        for first, second in zip(a[::-1], b[::-1], strict=True):  # Rows are quicker than columns.
            moved = (second.reshape(-1, len(carried)) @ carried).reshape(len(second), -1)
            carried = moved @ first.reshape(len(first), -1).T
            if not (
                1 / safe < (peak := float(abs(carried).max())) < safe
                and abs(moved.flat[0]) > 1 / safe
            ):
                return None
            grown = math.frexp(peak)[1]
            carried, exponent = carried * 2.0**-grown, exponent + grown
    return carried[0, 0], exponent


def norm(cores: Sequence[Array]) -> Float[Array, ""]:
    """The Frobenius norm by orthogonalisation, which squares nothing."""
    return _traced_norm(cores) if is_traced(cores) else _norm(cores)


def _norm(cores: Sequence[Array]) -> Float[Array, ""]:
    factors, exponent = right_factors(cores)
    return times_power_of_two(namespace(factors).abs(factors[0]), exponent)[0, 0]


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
    cores: Sequence[ArrayT], rows: Sequence[Float[ArrayT, "batch _"]]
) -> Float[ArrayT, "batch r"]:
    """Contract core k with ``rows[k]``, for a batch at once. The first core's left rank stays."""
    carried = None  # The batch is its last axis, along which entrywise products are quick.
    for core, row in zip(reversed(cores), reversed(rows), strict=True):
        joint = row.T if carried is None else row.T[:, None] * carried
        unfolding = core.reshape(len(core), -1)
        carried = matmul(unfolding, joint.reshape(unfolding.shape[1], len(row)))
    assert carried is not None
    return carried.T


def entries(cores: Sequence[Array], indices: Int[Array, "batch modes"]) -> Float[Array, " batch"]:
    """The entries at ``indices``. A traced index that is out of range gives NaN."""
    xp, (cores, indices) = unwrap((cores, indices))
    carried = xp.ones((len(indices), 1), cores[0].dtype)
    if xp is np and len(indices) * max(map(len, cores)) ** 2 > _GROUP_WORK * max(
        c.shape[1] for c in cores
    ):
        cores, blocks = balanced(cores), range(_BLOCK, len(indices), _BLOCK)
        return np.concatenate([_grouped_entries(cores, part) for part in np.split(indices, blocks)])
    for core, column in zip(balanced(cores), indices.T, strict=True):
        slices = xp.take(core.transpose(1, 0, 2), column, axis=0)
        carried = matmul(carried[:, None], slices)[:, 0]
    return carried[:, 0]


def _grouped_entries(
    cores: Sequence[np.ndarray], indices: Int[np.ndarray, "batch modes"]
) -> Float[np.ndarray, " batch"]:
    """Rows that share an index share a matrix product, where a copy of a slice for each is slow."""
    rows, carried = np.arange(len(indices)), np.ones((len(indices), 1), cores[0].dtype)
    for core, column in zip(cores, indices.T, strict=True):
        size = core.shape[1]
        keys = (column[rows].astype(np.int64) % size).astype(np.min_scalar_type(size))
        order, counts = np.argsort(keys, kind="stable"), np.bincount(keys)
        rows, ordered = rows[order], carried.take(order, axis=0)
        carried, ends = np.empty((len(rows), core.shape[2]), core.dtype), np.cumsum(counts)
        for key in np.flatnonzero(counts):
            group = slice(ends[key] - counts[key], ends[key])
            np.matmul(ordered[group], core[:, key], out=carried[group])
    found = np.empty(len(rows), carried.dtype)
    found[rows] = carried[:, 0]
    return found


def balanced(cores: Sequence[ArrayT]) -> list[ArrayT]:
    """The same train with cores of one size, so that products on the way stay in range."""
    fractions, exponents = zip(*map(normalise, cores), strict=True)
    return spread(fractions, sum(exponents))
