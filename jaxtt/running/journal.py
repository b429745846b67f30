"""The results since a checkpoint, on the disk as soon as they arrive. See docs/format.md."""

import hashlib
import os
import struct
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .files import create_like, explaining, sync_folder

_HEAD = struct.Struct("<16sII")  # the topic, and how many inputs and outputs follow
_CHECK = struct.Struct("<I")


class Journal:
    """A file beside a checkpoint, which only grows until it is cleared.

    Without that checkpoint it is void: who deletes a checkpoint wants to start anew. A ``topic``
    tells apart the functions whose values it holds.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        self._path = checkpoint.with_name(f"{checkpoint.name}.journal")
        self._known: dict[tuple[bytes, bytes], np.ndarray] = {}
        self._end = 0
        if not checkpoint.exists():
            self.clear()
        elif self._path.exists():
            self._read(self._path.read_bytes())

    def _read(self, data: bytes) -> None:
        """Up to the first record that is torn, as by a kill or a full disk."""
        while self._end + _HEAD.size <= len(data):
            topic, inputs, outputs = _HEAD.unpack_from(data, self._end)
            start = self._end + _HEAD.size
            end = start + 8 * (inputs + outputs)
            if data[end : end + _CHECK.size] != _CHECK.pack(zlib.crc32(data[self._end : end])):
                return
            row = np.frombuffer(data, "<f8", inputs + outputs, start)
            self._known[topic, row[:inputs].tobytes()] = row[inputs:]
            self._end = end + _CHECK.size

    def recalled(self, topic: bytes, y: Float[np.ndarray, "n inputs"]) -> dict[int, np.ndarray]:
        """What an earlier process found, by the number of the row."""
        digest = _digest(topic)
        found = (self._known.get((digest, row.tobytes())) for row in y.astype("<f8"))
        return {k: values for k, values in enumerate(found) if values is not None}

    def add(
        self, topic: bytes, y: Float[np.ndarray, "n inputs"], values: Float[np.ndarray, "n outputs"]
    ) -> None:
        head = _HEAD.pack(_digest(topic), y.shape[1], values.shape[1])
        if not self._path.exists():
            create_like(self._path, self._checkpoint)
            sync_folder(self._path.parent)
        with explaining(self._path), self._path.open("ab") as file:
            file.truncate(self._end)
            for row in np.hstack([y, values]).astype("<f8"):
                record = head + row.tobytes()
                file.write(record + _CHECK.pack(zlib.crc32(record)))
            file.flush()
            os.fsync(file.fileno())
            self._end = os.fstat(file.fileno()).st_size

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)
        self._known, self._end = {}, 0


def _digest(topic: bytes) -> bytes:
    return hashlib.sha256(topic).digest()[:16]
