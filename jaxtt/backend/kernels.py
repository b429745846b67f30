"""Compiled kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from .disk_cache import heal_disk_cache
from .placement import is_traced

KERNELS: dict[str, Callable[..., Any]] = {}
"""All of them by name, so that tests can lower each one for a GPU."""


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``jax.jit``, with full float32 precision on GPUs and quicker compilation on CPUs."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        heal_disk_cache()
        return jax.jit(precise, compiler_options=_compiler_options(), **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Only the outermost jit may have compiler options, and constants do not show an outer one.
        is_nested = is_traced((args, kwargs)) or get_opaque_trace_state() != _EAGER
        return (nested if is_nested else outermost())(*args, **kwargs)

    nested = KERNELS[function.__name__] = jax.jit(precise, **options)
    return call


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """XLA's older CPU emitters compile a third quicker. They are used while XLA still has them."""
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: ()).lower().compile(wanted)
    except Exception:  # whatever a later XLA raises for an option that it has dropped
        return None
    return wanted
