"""Decorators that turn a dense function of arrays into a compiled kernel."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from ..running import check_deadline
from .devices import has_accelerator, is_host_alone
from .metering import METER, count_upload
from .padding import bucket, pad_to
from .placement import is_traced, to_host, wrap

_WORTH_A_KERNEL = 3e10  # multiplications in a call; on a CPU, fewer would not repay compiling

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
        return jax.jit(precise, compiler_options=_compiler_options(), **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Only the outermost jit may have compiler options, and constants do not show an outer one.
        is_nested = is_traced((args, kwargs)) or get_opaque_trace_state() != _EAGER
        if is_nested:
            return nested(*args, **kwargs)
        check_deadline()
        if has_accelerator():
            args = jax.tree.map(lambda a: wrap(a) if isinstance(a, np.ndarray) else a, args)
        if (meter := METER.get()) is None:
            return outermost()(*args, **kwargs)
        count_upload(a for a in jax.tree.leaves(args) if isinstance(a, np.ndarray))
        start = time.perf_counter()
        found = jax.block_until_ready(outermost()(*args, **kwargs))
        meter.calls, meter.seconds = meter.calls + 1, meter.seconds + time.perf_counter() - start
        return found

    nested = KERNELS[function.__name__] = jax.jit(precise, **options)
    return call


def light_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A ``kernel`` between heavier ones, written against ``namespace``.

    It keeps their arrays on an accelerator. With the host alone, NumPy runs it on the same memory,
    since compiling would take longer than all of its calls. Static arguments go by keyword.
    """
    compiled = kernel(function, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_host_alone() and not is_traced(args):
            return function(*jax.tree.map(np.asarray, args), **kwargs)
        return compiled(*args, **kwargs)

    return call


def offloaded(work: Callable[..., float]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a dense step of a host algorithm whose shapes keep changing, from and to NumPy arrays.

    It runs as a kernel on an accelerator, or if ``work`` of the arrays' shapes is large. Zeros that
    are added along any axis must only add to the ends of the results' axes.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = kernel(function)

        @functools.wraps(function)
        def call(*arrays: Any) -> Any:
            if not all(isinstance(array, np.ndarray) for array in arrays) or not (
                has_accelerator() or work(*(array.shape for array in arrays)) > _WORTH_A_KERNEL
            ):
                return function(*arrays)
            padded = [pad_to(a, [bucket(n, 4, fine_from=32) for n in a.shape]) for a in arrays]
            with jax.enable_x64(True):
                wanted, found = jax.eval_shape(function, *arrays), to_host(compiled(*wrap(padded)))
            return jax.tree.map(lambda a, like: a[tuple(map(slice, like.shape))], found, wanted)

        return call

    return decorate


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """Choose XLA's older CPU emitters, which compile a third quicker, where XLA still has them.

    JAX 0.12 has dropped them. It compiles more slowly, and no other option was found to help.
    """
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: ()).lower().compile(wanted)
    except Exception:  # whatever a later XLA raises for an option that it has dropped
        return None
    return wanted
