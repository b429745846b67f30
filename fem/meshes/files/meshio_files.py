"""The formats that meshio reads."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..blocks import SHAPES, Block, Contents, polygon
from .orders import order_of

_OTHER_NAMES = {
    "curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra", "pixel": "quad",
    "voxel": "hexahedron",
}  # fmt: skip
_GRID_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # of VTK's pixels and voxels
_ABAQUS_PLANE = {b"3": b"CPS3", b"4": b"CPS4", b"6": b"CPE6", b"8": b"S8R", b"9": b"S9R5"}


def meshio_contents(content: bytes, file: Path) -> Contents:
    """``content`` is that of the file, as plain text if it is any."""
    mesh = _parsed(content, file)
    points, on_points = np.asarray(mesh.points, dtype=float), dict(mesh.point_sets)
    if "point_tags" in mesh.point_data:
        on_points |= _families(mesh.point_data["point_tags"], getattr(mesh, "point_tags", {}))
    return Contents(
        points,
        [_block(mesh, k, file) for k in range(len(mesh.cells)) if len(mesh.cells[k])],
        {name: np.asarray(members, dtype=int) for name, members in on_points.items()},
        _scalars(mesh.point_data, len(points)),
    )


def _parsed(content: bytes, file: Path) -> Any:
    import meshio  # slow to import, and workers do not need it

    known = meshio.extension_to_filetypes
    endings = ("".join(file.suffixes[-count:]).lower() for count in (2, 1))
    kind = next((known[ending][0] for ending in endings if ending in known), None)
    if b"<VTKFile" in content[:4096]:
        kind, content = "vtu", content.lstrip()
    if kind is None:
        raise ValueError(
            f"{file} is no Gmsh file, and its name ends in none of {', '.join(sorted(known))}."
        )
    if kind == "abaqus":
        content = _with_known_elements(content)
    # The readers need a real file. They print their errors, and then exit.
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        printed = stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        source = file
        # These two keep their points in a second file.
        if content != file.read_bytes() and kind != "tetgen" and b'"HDF"' not in content:
            source = Path(stack.enter_context(tempfile.TemporaryDirectory())) / file.name
            source.write_bytes(content)
        try:
            return meshio.read(source, kind)
        except ImportError as error:
            raise ValueError(
                f"Reading {file} needs the package {error.name}. Install jaxtt's extra 'formats'."
            ) from error
        except (Exception, SystemExit) as error:  # The readers fail in many ways.
            cause = printed.getvalue().strip() or f"{type(error).__name__}: {error}"
            raise ValueError(
                f"meshio cannot read {file} as {kind} ({cause}). It is truncated, or uses a part "
                "of that format which meshio lacks. Export it again, best as Gmsh's MSH or as VTU."
            ) from error


def _with_known_elements(content: bytes) -> bytes:
    """Abaqus has a name for each shape and physics, and meshio knows few, none of them for heat."""
    content = re.sub(rb"(?i)(type\s*=\s*)D?C3D(\d+)\w*", rb"\1C3D\2", content)
    return re.sub(
        rb"(?i)(type\s*=\s*)(?:CPS|CPE|DC2D|M3D)([34689])\w*",
        lambda found: found[1] + _ABAQUS_PLANE[found[2]],
        content,
    )


def _block(mesh: Any, k: int, file: Path) -> Block:
    cells = mesh.cells[k]
    given = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    name = _OTHER_NAMES.get(given, given)
    if name not in (*SHAPES, "polygon"):
        raise ValueError(
            f"{file} holds cells of type {cells.type!r}, which are not supported. Mesh the domain "
            "with tetrahedra, hexahedra, wedges or pyramids."
        )
    nodes = np.asarray(cells.data, dtype=np.int64)
    if given in ("pixel", "voxel"):
        nodes = nodes[:, _GRID_ORDER[: nodes.shape[1]]]
    shape = SHAPES.get(name) or polygon(nodes.shape[1])
    order = 1 if name == "polygon" else order_of(name, nodes.shape[1])
    data = {key: np.asarray(parts[k]) for key, parts in mesh.cell_data.items() if len(parts) > k}
    groups = _labelled(mesh, data, shape.dimension)
    for key, parts in mesh.cell_sets.items():
        if not key.startswith("gmsh:") and len(parts) > k and np.size(parts[k]):
            groups[key] = np.asarray(parts[k], dtype=int).ravel()
    return Block(shape, nodes, order, groups, _scalars(data, len(nodes)))


def _labelled(mesh: Any, data: dict[str, np.ndarray], dimension: int) -> dict[str, np.ndarray]:
    """The groups that the first array of integers tells. One without a name goes by its number."""
    if "cell_tags" in data and getattr(mesh, "cell_tags", None):
        return _families(data["cell_tags"], mesh.cell_tags)
    names = {
        int(entry[0]): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and entry[1] == dimension
    }
    others = [
        key
        for key, values in data.items()
        if not key.startswith(("gmsh:", "skfem:"))
        and values.dtype.kind in "iu"
        and values.size == len(values)
    ]
    is_physical = "gmsh:physical" in data  # Its 0 stands for no group.
    return {
        names.get(int(tag), str(tag)): np.flatnonzero(data[key] == tag)
        for key in (["gmsh:physical"] if is_physical else others[:1])
        for tag in np.unique(data[key])
        if tag or not is_physical
    }


def _families(tags: np.ndarray, families: dict[int, list[str]]) -> dict[str, np.ndarray]:
    """In a MED file, each tag stands for a list of groups."""
    groups = {
        name: np.flatnonzero(np.isin(tags, [tag for tag in families if name in families[tag]]))
        for names in families.values()
        for name in names
    }
    return {name: rows for name, rows in groups.items() if len(rows)}


def _scalars(arrays: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    return {
        name: np.ravel(values).astype(float)
        for name, values in arrays.items()
        if np.size(values) == count and np.asarray(values).dtype.kind in "fiub"
    }
