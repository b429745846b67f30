"""Boundary conditions, as they are given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..meshes import Mesh, Piece, named

_WHAT = {
    "dirichlet": "The Dirichlet value",
    "neumann": "The Neumann flux",
    "robin": "The Robin data",
}


class Pieces(NamedTuple):
    """Each holds on some facets."""

    dirichlet: list[Piece]
    neumann: list[Piece]
    film: list[Piece]
    outside: list[Piece]


@dataclass(frozen=True, eq=False)
class Conditions:
    """Dirichlet values, Neumann fluxes, and Robin pairs of a film coefficient and an outside value.

    Each is a dict by boundary name, or else covers what the names leave.
    """

    dirichlet: Any = 0.0
    neumann: Any = 0.0
    robin: Any = field(default_factory=dict)

    def pieces(self, mesh: Mesh) -> Pieces:
        """Raises ValueError where two conditions meet on a facet."""
        given, rest = vars(self), mesh.topology.on_boundary
        found = {kind: _named_pieces(data, mesh, _WHAT[kind]) for kind, data in given.items()}
        for kind, pieces in found.items():
            for name, facets, _ in pieces:
                if kind != "dirichlet" and not rest[facets].all():
                    raise ValueError(f"{name} is given on sides that have a condition. Remove one.")
                rest[facets] = False
        # A zero is the default, and gives way to any other condition for the rest.
        keyed = {k: v[None] for k, v in given.items() if isinstance(v, Mapping) and None in v}
        plain = [k for k in ("robin", "dirichlet", "neumann") if not isinstance(given[k], Mapping)]
        given, unnamed = given | keyed, [*keyed, *plain]
        for kind in unnamed[1:]:
            if given[kind] != 0:
                raise ValueError(
                    f"With {kind}= everywhere, there is no {unnamed[0].title()} boundary. Say "
                    "where one of them holds, as in dirichlet={'left': 0.0}, or dirichlet={} for "
                    "nowhere."
                )
        for kind in unnamed[:1]:
            found[kind].append((_WHAT[kind], np.flatnonzero(rest), given[kind]))
        fixed, flowing, robin = ([p for p in pieces if len(p[1])] for pieces in found.values())
        film, outside = (
            [(name.replace("Robin data", what), facets, pair[k]) for name, facets, pair in robin]
            for k, what in enumerate(("film coefficient", "outside value"))
        )
        return Pieces(fixed, flowing, film, outside)


def _named_pieces(data: Any, mesh: Mesh, what: str) -> list[Any]:
    pieces = []
    for name, part in data.items() if isinstance(data, Mapping) else ():
        if name is None:
            continue
        facets = mesh.topology.facets.find(named(mesh.boundaries, name, "boundary"))
        if not mesh.topology.on_boundary[facets].all():
            raise ValueError(
                f"The boundary {name!r} has edges or faces inside the domain, where no condition "
                "can hold."
            )
        pieces.append((f"{what} on {name!r}", facets, part))
    return pieces


def check_anchored(mesh: Mesh, is_anchored: Bool[np.ndarray, " m"]) -> None:
    """Each piece of the mesh needs a cell with a Dirichlet value, a film or a reaction."""
    pieces = mesh.topology.pieces
    if (loose := ~np.isin(pieces, pieces[is_anchored])).any():
        where = f" on its piece near {mesh.points[mesh.cells[loose.argmax(), 0]]}"
        raise ValueError(
            f"The domain has no Dirichlet boundary{where * bool(is_anchored.any())}, no Robin "
            "boundary and no reaction, so the solution is not unique. Fix its value on some "
            "boundary, as in dirichlet={'left': 0.0}."
        )
