"""The few shapes that kernels are compiled for, and work in blocks of such a shape."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .placement import ArrayT, is_traced, namespace, to_host

_ACCELERATOR_FACTOR = 16


def bucket(size: int, smallest: int, *, fine_from: int = 128) -> int:
    """The padded size: powers of two, with a step between them above ``fine_from``."""
    power = max(smallest, 1 << max(int(size) - 1, 0).bit_length())
    between = 3 * power // 4
    return between if power > max(fine_from, smallest) and size <= between else power


def pad_to(array: ArrayT, shape: Sequence[int], fill: float = 0) -> ArrayT:
    """Extend the leading axes of ``array`` to ``shape``."""
    shape = (*shape, *array.shape[len(shape) :])
    if isinstance(array, np.ndarray):  # np.pad has a large overhead
        padded = np.full(shape, fill, dtype=array.dtype) if fill else np.zeros(shape, array.dtype)
        padded[tuple(map(slice, array.shape))] = array
        return padded
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths, constant_values=fill)


def block_rows(rows: int) -> int:
    """The size of a block, from one whose work stays in a CPU's cache."""
    return rows * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR)


def in_blocks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """For work on the host, which needs no padding. Without rows there is one empty block."""
    return np.split(rows, range(size, len(rows), size))


def stream(
    step: Callable[[Any, Any, Any], tuple[Any, Any]], shared: Any, total: Any, rows: Any, block: int
) -> tuple[Any, Any]:
    """Run ``total, outputs = step(shared, total, rows)`` on blocks of rows, and join the outputs.

    The last block is filled with rows of zeros. Memory stays that of one block, also under grad.
    """
    count = len(jax.tree.leaves(rows)[0])
    num_blocks = max(1, -(-count // block))
    if is_traced((shared, total, rows)):
        blocks = jax.tree.map(
            lambda a: pad_to(a, [num_blocks * block]).reshape(num_blocks, block, *a.shape[1:]), rows
        )
        shared = jax.tree.map(jnp.asarray, shared)
        body = jax.checkpoint(lambda total, part: step(shared, total, part), prevent_cse=False)
        total, outputs = jax.lax.scan(body, total, blocks)
        return total, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], outputs)
    parts = []
    for start in range(0, num_blocks * block, block):
        part = jax.tree.map(lambda a, at=start: pad_to(a[at : at + block], [block]), rows)
        total, outputs = step(shared, total, part)
        parts.append(outputs)
    return total, jax.tree.map(lambda *a: np.concatenate(a)[:count], *jax.device_get(parts))


@partial(jax.jit, static_argnames="shape")
def _resize(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)


def resize(array: ArrayT, shape: tuple[int, ...]) -> ArrayT:
    """Cut or pad with zeros to ``shape``, without leaving an accelerator."""
    if array.shape == shape:
        return array
    if namespace(array) is np:
        return pad_to(to_host(array)[tuple(map(slice, shape))], shape)
    return _resize(array, shape)
