"""Where array code runs.

Compiling one operation for a new shape takes a hundred times longer than a typical core takes to
factorise. So code whose shapes keep changing is written once against ``namespace``: NumPy for
concrete arrays on the CPU, ``jax.numpy`` under a transformation and on accelerators. Code with much
work per shape is jitted, and its arguments are padded to a ``bucket``.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .devices import devices, is_host, is_host_alone, split_along
from .metering import count_read, count_upload

Array = jax.Array | np.ndarray
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array, Array)
"""A result is of its arguments' kind."""
Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _on_accelerator(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array)  # first, as asking for the devices would start the backend
        and not is_host_alone()
        and not any(map(is_host, leaf.devices()))
    )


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
    count_read(a for a in leaves if isinstance(a, jax.Array) and not isinstance(a, Tracer))
    if not is_traced(leaves) and any(map(_on_accelerator, leaves)):
        leaves = jax.device_get(leaves)
    return jax.tree.unflatten(
        structure, [a if isinstance(a, Tracer) else np.asarray(a) for a in leaves]
    )


def wrap(tree: Any) -> Any:
    """The tree as JAX arrays."""
    leaves, structure = jax.tree.flatten(tree)
    pending = [k for k, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)]
    count_upload(given := [leaves[k] for k in pending])
    for k, array in zip(pending, given and jax.device_put(given), strict=True):
        leaves[k] = array
    return jax.tree.unflatten(structure, leaves)


def sharded(tree: Any, axis: int = 0) -> Any:
    """A kernel's arguments, each split along ``axis`` over the devices, as its work then is."""
    if is_host_alone() or is_traced(tree):
        return tree  # The call itself takes NumPy's arrays quicker than ``wrap`` does.
    if len(devices()) == 1:
        return wrap(tree)
    count_upload(a for a in jax.tree.leaves(tree) if not isinstance(a, jax.Array))
    return jax.device_put(tree, jax.tree.map(lambda a: split_along(axis, a.shape[axis]), tree))


class Deferred(np.ndarray):
    """A small array in a pytree that has not met JAX yet, so that making it starts no backend.

    It has the methods of a JAX array too, such as ``at``.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in ("at", "block_until_ready", "devices", "sharding"):
            raise AttributeError(name)
        return getattr(wrap(np.asarray(self)), name)

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if is_traced(index) else super().__getitem__(index)


def deferred(array: Array) -> Any:
    return array if isinstance(array, jax.Array) else np.array(array).view(Deferred)


def opaque(tree: Tree) -> Tree:
    """The same arrays. Under an outer jit, XLA would take seconds to compute with constant ones."""
    return jax.lax.optimization_barrier(tree)
