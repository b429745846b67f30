"""The entities, nodes and elements of a Gmsh file, as its reference manual lays them out."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..blocks import SHAPES
from .orders import complete_nodes, edge_nodes

# Gmsh's numbers for each shape: with all nodes from order 1, and with edge nodes from order 2.
_NUMBERS = {
    "vertex": ([15], []),
    "line": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [9, 20, 22, 24, *range(52, 57)]),
    "quad": ([3, 10, 36, 37, 38, *range(47, 52)], [16, 39, 40, 41, *range(57, 62)]),
    "tetra": ([4, 11, 29, 30, 31, *range(71, 76)], [11, 137, 32, 33, *range(79, 84)]),
    "hexahedron": ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
    "wedge": ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    "pyramid": ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
}
TYPES = {
    number: (name, order, count(name, order))
    for name, kinds in _NUMBERS.items()
    for numbers, first, count in zip(kinds, (1, 2), (complete_nodes, edge_nodes), strict=True)
    for order, number in enumerate(numbers, first)
}
"""The shape, the order and the number of nodes."""


class Numbers:
    """A section, read from its start. The kinds are "i" for int, "s" for size_t and "d" for double.

    ``order`` is that of the bytes, or None for text.
    """

    def __init__(self, body: bytes, order: str | None, size: int) -> None:
        self.is_text, self._body, self._at = order is None, body, 0
        self._types = {"i": f"{order}i4", "s": f"{order}u{size}", "d": f"{order}f8"}
        self._words = np.array(body.split(), dtype=float) if self.is_text else np.zeros(0)

    def _advance(self, length: int) -> slice:
        self._at += length
        if length < 0 or self._at > len(self._words if self.is_text else self._body):
            raise ValueError("it states more nodes or elements than it can hold")
        return slice(self._at - length, self._at)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.is_text:
            found = self._words[self._advance(count)]
        else:
            dtype = np.dtype(self._types[kind])
            found = np.frombuffer(self._body[self._advance(count * dtype.itemsize)], dtype)
        return found.astype(float if kind == "d" else np.int64)

    def whole(self, kinds: str) -> list[int]:
        return [int(self.take(kind, 1)[0]) for kind in kinds]

    def counted(self, kind: str) -> list[int]:
        """A list of tags, after its length."""
        return np.abs(self.take("i", *self.whole(kind))).tolist()

    def count_line(self) -> int:
        """Before version 4, a binary section begins with a line of text."""
        if self.is_text:
            return self.whole("i")[0]
        return int(self._body[self._advance(self._body.index(b"\n") + 1)])

    def table(
        self, count: int, kind: str, columns: int
    ) -> tuple[Int[np.ndarray, " count"], Float[np.ndarray, "count columns"]]:
        """Rows of a tag and some doubles."""
        if self.is_text:
            rows = self.take("d", count * (1 + columns)).reshape(count, 1 + columns)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        dtype = np.dtype([("tag", self._types[kind]), ("values", self._types["d"], (columns,))])
        rows = np.frombuffer(self._body[self._advance(count * dtype.itemsize)], dtype)
        return rows["tag"].astype(np.int64), rows["values"].astype(float)

    def is_longer_than(self, *, rows_of: int) -> bool:
        """Whether the rows that its first number counts are. Version 1 has no other sign of it."""
        return bool(len(self._words) > 1 + rows_of * self._words[0])

    def rest(self) -> list[int]:
        left = len(self._words) - self._at if self.is_text else (len(self._body) - self._at) // 4
        return self.take("i", left).tolist()


@dataclass
class Entities:
    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    """The physical groups of each, by its dimension and tag."""
    missing_partitions: set[int] = field(default_factory=set)


class Run(NamedTuple):
    """Elements of one type and in the same groups. A row is a tag, and then those of the nodes."""

    type: int
    groups: list[int]
    rows: Int[np.ndarray, "k _"]


def entities(numbers: Numbers, version: float, known: Entities, are_partitioned: bool) -> None:
    if are_partitioned:
        known.missing_partitions = set(range(1, 1 + min(numbers.whole("s")[0], 10**6)))
        numbers.take("i", 2 * numbers.whole("s")[0])  # ghosts
    for dimension, count in enumerate(numbers.whole("ssss")):
        for _ in range(count):
            (tag,), parent = numbers.whole("i"), dimension
            if are_partitioned:
                parent, _ = numbers.whole("ii")
                if len(partitions := numbers.counted("s")) == 1:
                    known.missing_partitions -= set(partitions)
            if version >= 4:
                numbers.take("d", 6 if dimension or version < 4.1 else 3)
            lists = [numbers.counted("s") for _ in range(2 if dimension else 1)]
            # The seam between two partitions is in no group of its own.
            known.groups[dimension, tag] = lists[-(version < 4)] if parent == dimension else []


def nodes(
    numbers: Numbers, version: float, are_parametric: bool
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 3"]]:
    found = [(np.zeros(0, dtype=np.int64), np.zeros((0, 3)))]
    are_parametric |= version < 2 and numbers.is_longer_than(rows_of=4)
    if version >= 4:
        for _ in range(numbers.whole("ssss" if version >= 4.1 else "ss")[0]):
            first, second, has_more, count = numbers.whole("iiis")
            dimension = first if version >= 4.1 else second
            columns = 3 + (dimension if has_more and dimension < 3 else 0)
            if version >= 4.1:
                tags, rows = numbers.take("s", count), numbers.take("d", count * columns)
            else:
                tags, rows = numbers.table(count, "i", columns)
            found.append((tags, rows.reshape(count, columns)[:, :3]))
    elif version < 3 and not are_parametric:
        found.append(numbers.table(numbers.count_line(), "i", 3))
    else:
        for _ in range(numbers.count_line()):
            found.append(numbers.table(1, "i", 3))
            if are_parametric:
                dimension = numbers.whole("ii")[0]
            else:
                dimension = numbers.whole("i")[0] and numbers.whole("i")[0]
            numbers.take("d", dimension % 3)
    return np.concatenate([tags for tags, _ in found]), np.vstack([rows for _, rows in found])


def elements(numbers: Numbers, version: float, known: Entities) -> Iterator[Run]:
    if version < 4:
        listed = _listed(numbers, version, known)
        for (kind, groups), alike in itertools.groupby(listed, key=lambda each: each[:2]):
            yield Run(kind, groups, np.array([row for *_, row in alike], dtype=np.int64))
        return
    for _ in range(numbers.whole("ssss" if version >= 4.1 else "ss")[0]):
        first, second, kind, count = numbers.whole("iiis")
        width = 1 + _num_nodes(kind)
        rows = numbers.take("s" if version >= 4.1 else "i", count * width).reshape(count, width)
        entity = (first, second) if version >= 4.1 else (second, first)
        yield Run(kind, known.groups.get(entity, []), rows)


def _listed(
    numbers: Numbers, version: float, known: Entities
) -> Iterator[tuple[int, list[int], list[int]]]:
    """Before version 4, each element states its own type."""
    count, values, at, alike, kind, labels = numbers.count_line(), numbers.rest(), 0, 0, 0, 0
    for _ in range(count):
        if version < 2:
            tag, kind, group, _, length = values[at : at + 5]
            groups, at = [group], at + 5
        elif version >= 3:
            tag, kind, entity, length = values[at : at + 4]
            _num_nodes(kind)
            groups, at = known.groups.get((SHAPES[TYPES[kind][0]].dimension, entity), []), at + 4
        else:
            if numbers.is_text:
                (tag, kind, labels), at = values[at : at + 3], at + 3
            else:
                if not alike:
                    (kind, alike, labels), at = values[at : at + 3], at + 3
                tag, at, alike = values[at], at + 1, alike - 1
            groups, at, length = values[at : at + min(labels, 1)], at + labels, _num_nodes(kind)
        if at + length > len(values):
            raise ValueError("it states more elements than it can hold")
        yield kind, [abs(g) for g in groups if g], [tag, *values[at : at + _num_nodes(kind)]]
        at += length


def _num_nodes(kind: int) -> int:
    if kind in TYPES:
        return TYPES[kind][2]
    if 0 < kind <= 140:
        raise NotImplementedError(f"holds elements of Gmsh's type {kind}")
    raise ValueError(f"{kind} is no type of element")
