"""Checks of what users give, and of what they get back."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .memory import memory_allowed
from .placement import Array, is_traced, unwrap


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
