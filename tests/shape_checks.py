"""While tests run, arguments and results are held against their jaxtyping annotations.

Other annotations are mypy's, and bad input must reach the product's own errors.
"""

import functools
import inspect
import sys
import typing
from types import UnionType

import jax
import numpy as np
from jaxtyping import AbstractArray, jaxtyped

PACKAGES = ("jaxtt", "fem", "adaptive")


@functools.cache
def _options(annotation):
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    options = typing.get_args(annotation) if is_union else [annotation]
    arrays = [o for o in options if inspect.isclass(o) and issubclass(o, AbstractArray)]
    # Kernels take NumPy's arrays too.
    return tuple({array.dtype[typing.Any, array.dim_str] for array in arrays})


def _has_shapes(annotation):
    return not isinstance(annotation, list) and (
        bool(_options(annotation)) or any(map(_has_shapes, typing.get_args(annotation)))
    )


def _check(value, annotation, where):
    parts = typing.get_args(annotation)
    if isinstance(value, jax.Array | np.ndarray) and (options := _options(annotation)):
        assert isinstance(value, options), (
            f"{where} is a {type(value).__name__} of {value.dtype}{value.shape}, not {annotation}"
        )
    elif typing.get_origin(annotation) is tuple and ... not in parts:
        for each, part in zip(value, parts, strict=True):
            _check(each, part, where)
    elif isinstance(value, tuple) and hasattr(annotation, "_fields"):
        for name, part in annotation.__annotations__.items():
            with jaxtyped("context"):  # A record's axes have names of their own.
                _check(getattr(value, name), part, f"{where}.{name}")


def checked(function):
    plain = inspect.unwrap(function)
    hints = {
        name: hint
        for name, hint in getattr(plain, "__annotations__", {}).items()
        if _has_shapes(hint) or hasattr(hint, "_fields")
    }
    if not hints or hasattr(function, "is_checked"):
        return function
    signature = inspect.signature(plain)

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)  # first, so that its own errors come first
        values = signature.bind(*args, **kwargs).arguments | {"return": result}
        with jaxtyped("context"):
            for name in filter(values.__contains__, hints):
                _check(values[name], hints[name], f"{plain.__qualname__}: {name}")
        return result

    call.is_checked = True
    return call


def install():
    """On all functions, methods and kernels of the packages' loaded modules."""
    done = {}

    def visit(owner, module):
        for name, member in list(vars(owner).items()):
            if not getattr(member, "__module__", None) or not member.__module__.startswith(
                PACKAGES
            ):
                continue
            if inspect.isfunction(member):
                if member not in done:
                    done[member] = checked(member)
                if done[member] is not member:
                    setattr(owner, name, done[member])
            elif isinstance(member, classmethod | staticmethod):
                setattr(owner, name, type(member)(checked(member.__func__)))
            elif inspect.isclass(member) and member.__module__ == module.__name__:
                visit(member, module)

    for name, module in list(sys.modules.items()):
        if name.split(".")[0] in PACKAGES:
            visit(module, module)
