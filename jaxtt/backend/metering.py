"""What a piece of work asks of the device."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class Meter:
    """Arrays that move together are one transfer. Those to and from the host's device count too."""

    calls: int = 0
    seconds: float = 0.0
    """In kernels, with their compilation."""
    uploads: int = 0
    uploaded_bytes: int = 0
    reads: int = 0
    read_bytes: int = 0


METER: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered() -> Iterator[Meter]:
    """Count in this thread. Each kernel is waited for, so the host no longer works beside it."""
    token = METER.set(meter := Meter())
    try:
        yield meter
    finally:
        METER.reset(token)


def count_upload(arrays: Iterable[Any]) -> None:
    if (meter := METER.get()) and (size := _bytes(arrays)):
        meter.uploads, meter.uploaded_bytes = meter.uploads + 1, meter.uploaded_bytes + size


def count_read(arrays: Iterable[Any]) -> None:
    if (meter := METER.get()) and (size := _bytes(arrays)):
        meter.reads, meter.read_bytes = meter.reads + 1, meter.read_bytes + size


def _bytes(arrays: Iterable[Any]) -> int:
    return sum(getattr(array, "nbytes", 8) for array in arrays)
