"""The few shapes that kernels are compiled for."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .placement import ArrayT, namespace, to_host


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
