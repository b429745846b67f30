"""The devices that kernels run on.

The *host* is the first CPU device, whose memory NumPy shares. Any other counts as an accelerator,
so a second CPU device can stand in for a GPU.
"""

from functools import cache
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .memory import memory_allowed


def devices() -> tuple[Any, ...]:
    """All local devices, or only the one that ``jax.default_device`` names."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return _local_devices(chosen)
    return _local_devices(None) if chosen is None else (chosen,)


@cache
def _local_devices(platform: str | None) -> tuple[Any, ...]:
    return tuple(jax.local_devices(backend=platform))


def is_host(device: Any) -> bool:
    return device.platform == "cpu" and device == _local_devices("cpu")[0]


@cache
def is_host_alone() -> bool:
    return len(found := _local_devices(None)) == 1 and is_host(found[0])


def has_accelerator() -> bool:
    """Whether new arrays go to one."""
    return not is_host(devices()[0])


def device_memory() -> int:
    """The bytes that one device may use."""
    return (devices()[0].memory_stats() or {}).get("bytes_limit") or memory_allowed()


def split_along(axis: int, length: int) -> NamedSharding:
    """Over the most devices that are a power of two. An uneven ``length`` is copied to each."""
    found = devices()
    mesh = _mesh(found[: 1 << len(found).bit_length() - 1])
    return NamedSharding(
        mesh, PartitionSpec(*[None] * axis, None if length % mesh.size else "rows")
    )


@cache
def _mesh(members: tuple[Any, ...]) -> Mesh:
    return Mesh(members, ("rows",))
