"""Problem data: constants, functions of position, and either of them by subdomain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .mesh import Mesh

Data = float | Callable[[np.ndarray], ArrayLike]
"""A constant, or a function of ``x`` with ``x[0]`` and ``x[1]`` the coordinates."""
NamedData = Data | Mapping[str, Data]
"""Data for everywhere, or for each of some named parts of the mesh."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Data by subdomain, and zero elsewhere. Unlike a dict, JAX does not look into it."""

    parts: Mapping[str, Data]


def evaluate(
    data: Data, x: Float[np.ndarray, "2 *points"], name: str
) -> Float[np.ndarray, "*points"]:
    """The values at ``x``. A wrong shape or a non-finite value is a ValueError on ``name``."""
    values = np.asarray(data(x) if callable(data) else data, dtype=float)
    if values.shape not in ((), x.shape[1:]):
        raise ValueError(
            f"{name} has shape {values.shape} for points x of shape {x.shape}. "
            "Give a number, or a function that returns an array shaped like x[0]."
        )
    values = np.broadcast_to(values, x.shape[1:])
    if not np.isfinite(values).all():
        where = x[:, ~np.isfinite(values)][:, 0]
        raise ValueError(f"{name} is not finite at x = {where}. It must be finite on the domain.")
    return values


def on_mesh(
    data: NamedData | Piecewise, mesh: Mesh, x: Float[np.ndarray, "2 m q"], name: str
) -> Float[np.ndarray, "m q"]:
    """The values at q points in each triangle. Where subdomains overlap, the last one counts."""
    if isinstance(data, Piecewise):
        data = data.parts
    if not isinstance(data, Mapping):
        return evaluate(data, x, name)
    values = np.zeros(x.shape[1:])
    for label, part in data.items():
        members = named(mesh.subdomains, label, "subdomain")
        values[members] = evaluate(part, x[:, members], name)
    return values


def named(parts: Mapping[str, Any], name: str, kind: str) -> Any:
    """``parts[name]``, or a ValueError that lists the names."""
    if name not in parts:
        raise ValueError(
            f"Unknown {kind} name {name!r}. The mesh has {list(parts) or 'no such names'}. Name "
            "its parts in fem.Mesh(..., boundaries=, subdomains=), or as physical groups in Gmsh."
        )
    return parts[name]
