"""JAX's cache of compiled kernels on the disk."""

import os
from contextlib import suppress
from pathlib import Path

import jax

_STAMP = ".checked-by-jaxtt"
_MOST_BYTES = 2**25  # A larger entry is none of ours.


def use_disk_cache() -> None:
    """Keep compiled kernels in the user's cache folder, or where JAX is already told to."""
    if not _folder():
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "jaxtt"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs the time to compile.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX skips kernels that compile in under a second, and that is all of ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    heal_disk_cache()


def heal_disk_cache() -> None:
    """Delete the entries that a kill or a full disk has cut short.

    JAX writes them in place, and would warn of them for ever. Each entry is checked once.
    """
    if not (folder := _folder()):
        return
    with suppress(ImportError, OSError):  # There is no public way to read an entry.
        from jax._src.compilation_cache import decompress_executable

        stamp = Path(folder, _STAMP)
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        (begun := Path(folder, f"{_STAMP}.new")).touch()
        for entry in Path(folder).glob("*-cache"):
            if (status := entry.stat()).st_ctime >= checked and status.st_size < _MOST_BYTES:
                data = entry.read_bytes()
                try:
                    decompress_executable(data)
                except Exception:  # Each compressor has its own.
                    entry.unlink(missing_ok=True)
        begun.replace(stamp)


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
