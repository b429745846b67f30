"""Mesh files, through meshio."""

import codecs
import contextlib
import io
import os
import re
import struct
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import meshio
import numpy as np

_CORNERS = {"vertex": 1, "line": 2, "triangle": 3}

Entities = dict[tuple[int, int], list[int]]
"""The physical groups of each geometric entity, by its dimension and number."""


def read(path: str | os.PathLike[str], max_bytes: int) -> tuple[Any, Any, dict, dict]:
    """The points, triangles, boundaries and subdomains in a file."""
    file = Path(path)
    if (size := file.stat().st_size) > max_bytes:
        raise ValueError(
            f"{file} has {size} bytes, above the limit of {max_bytes}. Start from a coarser mesh, "
            "which solve refines, or raise max_bytes."
        )
    content = _plain(file.read_bytes())
    is_gmsh = content.startswith((b"$MeshFormat", b"$Comments"))
    if not is_gmsh and b"<VTKFile" not in content[:4096]:
        raise ValueError(
            f"{file} is empty, or neither a Gmsh nor a VTU file. Convert it with `meshio convert`."
        )
    entities: Entities | None = None
    try:
        if is_gmsh:
            _check_gmsh(content)
            content, entities = _split_entities(content)
        mesh = _parse(content, meshio.gmsh.read if is_gmsh else meshio.vtu.read)
        groups = [_groups(mesh, k, entities) for k in range(len(mesh.cells))]
    except Exception as error:  # meshio's readers fail in many ways
        raise ValueError(
            f"{file} is truncated or damaged ({str(error) or type(error).__name__}). Export the "
            "mesh again."
        ) from error
    return mesh.points, *_cells(mesh, groups, file)


def _plain(content: bytes) -> bytes:
    """A text file as UTF-8 with plain line ends, however an editor saved it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not re.match(rb"\$MeshFormat\s+\S+\s+0\s", content):
        return content
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("cp1252", errors="replace").encode()
    return b"".join(line + b"\n" for line in map(bytes.strip, content.splitlines()) if line)


def _check_gmsh(content: bytes) -> None:
    """meshio reads on past a missing end, and allocates whatever a header asks for."""
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in content:
            raise ValueError(f"it has no $End{section.decode()}")
        counts = re.search(rb"\$" + section + rb"\r?\n([0-9 ]+)\r?\n", content)
        if counts and max(map(int, counts[1].split()[:2])) > len(content):
            raise ValueError(f"it states more {section.decode().lower()} than it can hold")


def _split_entities(content: bytes) -> tuple[bytes, Entities | None]:
    """A 4.1 file without its entities. meshio fails on those that are in no physical group."""
    header = re.match(rb"\$MeshFormat\s+4\.1\s+(\d)\s+(\d)", content)
    section = re.search(rb"\$Entities\r?\n(.*?)\$EndEntities", content, re.DOTALL)
    if not (header and section):
        return content, None
    words, data, size = iter(section[1].split()), io.BytesIO(section[1]), "QI"[header[2] == b"4"]

    def take(code: str, count: int) -> list[Any]:
        if header[1] == b"0":
            return [(float if code == "d" else int)(next(words)) for _ in range(count)]
        return list(struct.unpack(f"={count}{code}", data.read(count * struct.calcsize(code))))

    entities = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (number,), _box = take("i", 1), take("d", 6 if dimension else 3)
            entities[dimension, number] = [abs(tag) for tag in take("i", *take(size, 1))]
            if dimension:
                take("i", *take(size, 1))
    return content[: section.start()] + content[section.end() :], entities


def _parse(content: bytes, reader: Any) -> meshio.Mesh:
    # The readers need a real file, and print about sections that do not matter here.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder) / "mesh"
        copy.write_bytes(content)
        return reader(str(copy))


def _cells(mesh: meshio.Mesh, groups: list[dict], file: Path) -> tuple[Any, dict, dict]:
    triangles: list[np.ndarray] = []
    edges, members = defaultdict(list), defaultdict(list)
    for block, named in zip(mesh.cells, groups, strict=True):
        corners = _CORNERS.get(block.type.rstrip("0123456789"))
        if corners is None:
            raise ValueError(
                f"{file} holds cells of type {block.type!r}. Quadrilaterals and tetrahedra are not "
                "supported: mesh the plane domain with triangles only."
            )
        if corners == 3 and block.type != "triangle":
            warnings.warn(f"{file}: curved triangles are taken as straight ones.", stacklevel=4)
        for name, rows in named.items():
            if corners == 2:
                edges[name].append(block.data[rows, :2])
            elif corners == 3:
                members[name].append(rows + sum(map(len, triangles)))
        if corners == 3:
            triangles.append(block.data[:, :3])
    if not triangles:
        raise ValueError(
            f"{file} holds no triangles. If it has physical groups, Gmsh saves only those: add the "
            "surface to one."
        )
    # Gmsh 2.2 repeats a triangle for each group that it is in.
    every = np.vstack(triangles)
    _, first, numbers = np.unique(np.sort(every), axis=0, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[numbers]
    return (
        every[np.sort(first)],
        {name: np.vstack(parts) for name, parts in edges.items()},
        {name: numbers[np.concatenate(parts)] for name, parts in members.items()},
    )


def _groups(mesh: meshio.Mesh, k: int, entities: Entities | None) -> dict[str, np.ndarray]:
    """The rows of block k in each group. A group without a name goes by its number."""
    block, data = mesh.cells[k], mesh.cell_data
    names = {
        int(entry[0]): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and entry[1] == block.dim
    }
    if entities is not None:
        found = entities.get((block.dim, data["gmsh:geometrical"][k][0]), [])
        return {names.get(tag, str(tag)): np.arange(len(block)) for tag in found}
    others = [name for name in data if "gmsh:" not in name and data[name][k].dtype.kind in "iu"]
    is_physical = "gmsh:physical" in data  # Its 0 stands for no group.
    return {
        names.get(int(tag), str(tag)): np.flatnonzero(data[name][k] == tag)
        for name in (["gmsh:physical"] if is_physical else others[:1])
        for tag in np.unique(data[name][k])
        if tag or not is_physical
    }
