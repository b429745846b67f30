"""The command line."""

from .command import main, use_disk_cache

__all__ = ["main", "use_disk_cache"]
