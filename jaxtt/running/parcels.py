"""A function that travels to each worker once, and is called there many times.

Workers import this module, so it must not import JAX.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_held = threading.local()  # Each thread has its own copy, as a solver may have state.


class NotHeldError(Exception):
    """This worker has not got the function yet."""


@dataclass(frozen=True)
class Label:
    """Of a function. Unpickling it gives that process the sender's precision in JAX."""

    key: str
    is_64_bit: bool
    sender: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.key, self.is_64_bit, self.sender)


def _arrived(key: str, is_64_bit: bool, sender: int) -> Label:
    # This precedes the function, whose module may make arrays as it is imported.
    if is_64_bit and sender != os.getpid():
        os.environ["JAX_ENABLE_X64"] = "1"
        if config := getattr(sys.modules.get("jax"), "config", None):
            config.update("jax_enable_x64", True)
    return Label(key, is_64_bit, sender)


def call(label: Label, parcel: Callable[..., Any] | bytes | None, *arguments: Any) -> Any:
    """The ``parcel`` is the function, its pickle, or None if this worker should hold it."""
    if getattr(_held, "label", None) != label:
        if parcel is None:
            raise NotHeldError
        _held.function = pickle.loads(parcel) if isinstance(parcel, bytes) else parcel
        _held.label = label
    return _held.function(*arguments)
