"""Writing a file whole or not at all."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

PathLike = str | os.PathLike[str]

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_writable(path: PathLike) -> Path:
    """The file that ``path`` leads to. Raises OSError if it cannot or must not be replaced."""
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise PermissionError(
            f"Cannot write {path}: it is a folder, a pipe or a device. Name a regular file."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(
            f"Cannot write {path}. Name a file in a folder that you may write to."
        )
    # The superuser has access to anything, so the mode counts too.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(
            f"Cannot write {path}: it is read-only. Make it writable, or name another file."
        )
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is complete and on the disk."""
    target = require_writable(path)
    scratch = target.with_name(f".{uuid4().hex[:12]}.{target.name[-50:]}")
    try:
        with explaining(path):
            create_like(scratch, target)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
    sync_folder(target.parent)


@contextmanager
def explaining(path: PathLike) -> Iterator[None]:
    """The error of a full disk gets the file's name, and the mend."""
    try:
        yield
    except OSError as error:
        if error.errno not in _FULL:
            raise
        mend = "What was saved before is intact. Make room, or save elsewhere"
        raise OSError(error.errno, f"{error.strerror}. {mend}", str(path)) from error


def create_like(path: Path, model: Path) -> None:
    """An empty file with the permissions of ``model``, if that exists. Else it has the usual."""
    if not model.exists():
        path.touch(exist_ok=False)
        return
    known = model.stat()
    path.touch(0o600, exist_ok=False)
    for owners in ((-1, known.st_gid), (known.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Only some users and systems can give it away.
            os.chown(path, *owners)
    with suppress(OSError):  # Some file systems have no modes.
        path.chmod(stat.S_IMODE(known.st_mode))


def sync_folder(folder: Path) -> None:
    """Without it, a power cut can undo a rename. Some systems cannot do it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
