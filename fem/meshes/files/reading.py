"""Which reader a file needs."""

import codecs
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..blocks import Block, Contents
from .gmsh_files import gmsh_contents
from .meshio_files import meshio_contents
from .skfem_meshes import json_contents, with_skfem_groups


def read(path: str | os.PathLike[str], max_bytes: int) -> Contents:
    """Raises ValueError with the file's name and the cause."""
    file = Path(path)
    if (size := file.stat().st_size) > max_bytes:
        raise ValueError(
            f"{file} has {size} bytes, above the limit of {max_bytes}. Start from a coarser mesh, "
            "which solve refines, or raise max_bytes."
        )
    content = _plain(file.read_bytes())
    if not content.strip():
        raise ValueError(f"{file} is empty. Export the mesh again.")
    if re.match(rb"\s*\$(MeshFormat|Comments|NOD)\s", content):
        contents = gmsh_contents(content, file)
    elif file.suffix.lower() == ".json":
        contents = json_contents(content, file)
    else:
        contents = meshio_contents(content, file)
    blocks = [each for block in contents.blocks for each in with_skfem_groups(block)]
    blocks = [_without_repeats(block) for block in blocks if len(block.nodes)]
    if all(block.shape.dimension < 2 for block in blocks):
        raise ValueError(
            f"{file} holds no triangles or other cells of a surface or a volume. If it has "
            "physical groups, Gmsh saves only those: add the domain to one."
        )
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise ValueError(f"{file} is truncated or damaged: its cells use points that it lacks.")
    dimension = max(block.shape.dimension for block in blocks)
    if dimension == 3 and _has_loose_surface(blocks):
        warnings.warn(
            f"{file} holds surfaces that bound none of its volume cells. They are left out. If a "
            "volume is missing, add it to a physical group.",
            stacklevel=3,
        )
    return replace(contents, blocks=blocks)


def _plain(content: bytes) -> bytes:
    """A text file as UTF-8 with plain line ends, however an editor saved it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content:
        return content
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("cp1252", errors="replace").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _without_repeats(block: Block) -> Block:
    """Some formats repeat a cell for each group that it is in."""
    _, first, numbers = np.unique(
        np.sort(block.corners), axis=0, return_index=True, return_inverse=True
    )
    numbers, kept = np.argsort(np.argsort(first))[numbers.ravel()], np.sort(first)
    data = {name: np.full(len(kept), np.nan) for name in block.data}
    for name, values in block.data.items():
        data[name][numbers[~np.isnan(values)]] = values[~np.isnan(values)]
    groups = {name: np.unique(numbers[rows]) for name, rows in block.groups.items()}
    return replace(block, nodes=block.nodes[kept], groups=groups, data=data)


def _has_loose_surface(blocks: list[Block]) -> bool:
    used = np.concatenate([b.corners.ravel() for b in blocks if b.shape.dimension == 3])
    return any(not np.isin(b.corners, used).all() for b in blocks if b.shape.dimension == 2)
