"""What the machine offers."""

from .memory import memory_allowed, memory_in_use

__all__ = ["memory_allowed", "memory_in_use"]
