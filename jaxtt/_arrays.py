"""Where array code runs, and the few shapes that kernels are compiled for.

Compiling one operation for a new shape takes a hundred times longer than a typical core takes to
factorise. So code whose shapes keep changing is written once against ``namespace``: NumPy for
concrete arrays on the CPU, ``jax.numpy`` under a transformation and on accelerators. Code with much
work per shape is jitted, and its arguments are padded to a ``bucket``.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .backend import memory_allowed

if TYPE_CHECKING:
    Array = Any  # Which of the two it is follows from the arguments, at run time.
else:
    Array = jax.Array | np.ndarray
Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _on_accelerator(leaf: Any) -> bool:
    return (
        _has_accelerator()
        and isinstance(leaf, jax.Array)
        and next(iter(leaf.devices())).platform != "cpu"
    )


@cache
def _has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def namespace(tree: Any) -> Any:
    """``numpy`` if all leaves are concrete and on the CPU, else ``jax.numpy``."""
    return _namespace(jax.tree.leaves(tree))


def _namespace(leaves: Sequence[Any]) -> Any:
    return jnp if any(isinstance(a, Tracer) or _on_accelerator(a) for a in leaves) else np


def unwrap(tree: Any) -> tuple[Any, Any]:
    """The namespace of a tree, and the tree as its arrays. Nothing is copied."""
    leaves, structure = jax.tree.flatten(tree)
    xp = _namespace(leaves)
    return xp, jax.tree.unflatten(structure, map(xp.asarray, leaves))


def to_host(tree: Tree) -> Tree:
    """Concrete leaves as NumPy arrays, in one read from an accelerator. Traced leaves stay."""
    leaves, structure = jax.tree.flatten(tree)
    if not is_traced(leaves) and any(map(_on_accelerator, leaves)):
        leaves = jax.device_get(leaves)
    return jax.tree.unflatten(
        structure, [a if isinstance(a, Tracer) else np.asarray(a) for a in leaves]
    )


def wrap(tree: Any) -> Any:
    """The tree as JAX arrays."""
    leaves, structure = jax.tree.flatten(tree)
    pending = [k for k, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)]
    for k, array in zip(
        pending, pending and jax.device_put([leaves[k] for k in pending]), strict=True
    ):
        leaves[k] = array
    return jax.tree.unflatten(structure, leaves)


def as_floats(values: Sequence[Any], name: str) -> list[Array]:
    """Users' arrays in their common floating dtype. Integers get JAX's default one.

    Raises ValueError for complex, NaN or infinite entries, and warns if float64 is narrowed.
    """
    given = [value if isinstance(value, jax.Array) else _as_array(value) for value in values]
    if any(not jnp.isdtype(a.dtype, ("bool", "integral", "real floating")) for a in given):
        raise ValueError(
            f"{name} must hold real numbers, got dtypes { ({str(a.dtype) for a in given}) }."
        )
    floating = [a.dtype for a in given if jnp.isdtype(a.dtype, "real floating")]
    wanted = np.dtype(np.float64 if not floating or np.float64 in floating else np.float32)
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    if dtype != wanted and any(getattr(value, "dtype", None) == wanted for value in values):
        warnings.warn(
            f"{name}: float64 is narrowed to float32, as JAX has 64-bit floats turned off. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass float32.",
            stacklevel=3,
        )
    xp, given = unwrap(given)
    converted = [xp.asarray(array, dtype=dtype) for array in given]
    require_finite(converted, name)
    return converted


def _as_array(value: Any) -> Array:
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    return np.array(value)  # A copy: JAX may share the memory of a NumPy array.


def require_finite(arrays: Sequence[Array], name: str) -> None:
    """Raise ValueError for NaN or infinity. Traced arrays cannot be checked."""
    if not is_traced(arrays):
        xp, arrays = unwrap(arrays)
        flags = [xp.isfinite(array).all() for array in arrays]
        if not (all(flags) if xp is np else xp.stack(flags).all()):
            raise ValueError(f"Found NaN or infinity in {name}. Every entry must be finite.")


def require_concrete(tree: Any, what: str, instead: str) -> None:
    """Raise TypeError if ``what``, which picks ranks, is called under a transformation."""
    if is_traced(tree):
        raise TypeError(
            f"{what} picks ranks from the values, so it cannot be traced by jit, vmap or grad. "
            f"Call it outside, or use fixed ranks: {instead}."
        )


class TooLargeError(MemoryError, ValueError):
    """A dense array was refused before it was allocated."""


def require_room(entries: int, dtype: np.dtype) -> None:
    """Raise TooLargeError if so many entries, and a copy of them, would crowd the memory."""
    limit = memory_allowed() // 3
    if entries * dtype.itemsize > limit:
        raise TooLargeError(
            f"The dense tensor is too large for memory: it has 10^{math.log10(entries):.1f} "
            f"entries, and the limit here is {limit / 2**30:.0f} GiB. Use slicing, gather or sum "
            "instead."
        )


def bucket(size: int, smallest: int, *, fine_from: int = 128) -> int:
    """The padded size: powers of two, with a step between them above ``fine_from``."""
    power = max(smallest, 1 << max(int(size) - 1, 0).bit_length())
    between = 3 * power // 4
    return between if power > max(fine_from, smallest) and size <= between else power


def pad_to(array: Array, shape: Sequence[int], fill: float = 0) -> Array:
    """Extend the leading axes of ``array`` to ``shape``."""
    shape = (*shape, *array.shape[len(shape) :])
    if isinstance(array, np.ndarray):  # np.pad has a large overhead
        padded = np.full(shape, fill, dtype=array.dtype) if fill else np.zeros(shape, array.dtype)
        padded[tuple(map(slice, array.shape))] = array
        return padded
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths, constant_values=fill)


def opaque(tree: Tree) -> Tree:
    """The same arrays. Under an outer jit, XLA would take seconds to compute with constant ones."""
    return jax.lax.optimization_barrier(tree)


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


def resize(array: Array, shape: tuple[int, ...]) -> Array:
    """Cut or pad with zeros to ``shape``, without leaving an accelerator."""
    if array.shape == shape:
        return array
    if namespace(array) is np:
        return pad_to(np.asarray(array)[tuple(map(slice, shape))], shape)
    return _resize(array, shape)
