"""Guaranteed bounds on the energy error, after Prager and Synge.

For σ with −div σ = f and the Neumann values, ‖a^½ ∇(u − w)‖ ≤ ‖a^−½ (σ − a∇w)‖. Here σ is a fixed
such flux, plus the curl of a stream function ψ and flows through the holes that minimise the bound.
All fields are turned by a right angle, which makes that curl a gradient.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..meshes import components
from ..spaces import Boundary, Conditions, Space
from .assembly import Assembly
from .coefficients import Coefficient, positive_values
from .equilibration import Equilibrium
from .solver import Factorisations

_CHUNK = 4  # samples at a time, so that their fields stay in the cache
_GRADING = 3


def enriched(
    coarse: Space, conditions: Conditions
) -> tuple[Space, sp.csr_array, Int[np.ndarray, " fine"]]:
    """The flux's space, the embedding into it, and the parent of each of its triangles.

    It has one degree more. That gains little at singular corners, so it is also graded there.
    """
    mesh, topology = coarse.mesh, coarse.mesh.topology
    corners = mesh.points[mesh.triangles] @ [1, 1j]
    turns = (np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, 2, axis=1) - corners)
    angles = np.bincount(mesh.triangles.ravel(), np.abs(np.angle(turns)).ravel())
    fixed = np.unique(np.concatenate([edges for _, edges, _ in conditions.parts(mesh)[0]]))
    is_mixed = np.bincount(topology.edges[fixed].ravel(), minlength=len(angles)) == 1
    outer = np.unique(topology.edges[topology.on_boundary])
    singular = outer[(angles * (1 + is_mixed))[outer] > 1.2 * np.pi]

    parents = np.arange(len(mesh.triangles))
    for _ in range(_GRADING):
        mesh, step = mesh.bisect(np.isin(mesh.triangles, singular).nonzero()[0], all_edges=True)
        parents = parents[step]
    fine = Space(mesh, coarse.degree + 1)
    return fine, coarse.transfer(fine, parents), parents


class Hypercircle:
    """Bounds for functions that ``embedding`` takes into ``space``, which is from ``enriched``."""

    def __init__(
        self,
        embedding: sp.csr_array,
        space: Space,
        boundary: Boundary,
        source: Float[np.ndarray, "m q"],
    ) -> None:
        self._embedding, self._space, self._boundary = embedding, space, boundary
        equilibrium = Equilibrium.of(space, boundary, source)
        self._flux, self._flows = _turned(equilibrium.flux)[..., None], _turned(equilibrium.flows)
        self._oscillation = equilibrium.oscillation[:, None]
        unknowns = _stream_unknowns(space, boundary)
        nodes = np.flatnonzero(unknowns >= 0)
        self._factorisations = Factorisations(Assembly(space, unknowns))
        shape = (space.size, unknowns.max() + 1)
        self._expand = sp.csr_array((np.ones(len(nodes)), (nodes, unknowns[nodes])), shape)

    def __call__(
        self,
        coefficient: Coefficient,
        y: Float[np.ndarray, "n count"],
        functions: Float[np.ndarray, "n coarse"],
        threads: int,
    ) -> tuple[Float[np.ndarray, "n m"], Float[np.ndarray, " n"]]:
        """Each triangle's share of the squared bound, and the functions' squared energy norms."""
        squares, energies = np.empty((len(y), len(self._flux))), np.empty(len(y))

        def work(batch: slice) -> None:
            for start in range(len(y))[batch][::_CHUNK]:
                part = slice(start, start + _CHUNK)
                values = positive_values(coefficient, y[part])
                squares[part], energies[part] = self._bound(values, functions[part])

        self._factorisations.in_batches(work, len(y), threads)
        return squares, energies

    def _bound(
        self, a: Float[np.ndarray, "m q n"], functions: Float[np.ndarray, "n coarse"]
    ) -> tuple[Float[np.ndarray, "n m"], Float[np.ndarray, " n"]]:
        space, boundary, inverse = self._space, self._boundary, 1 / a
        nodal = self._embedding @ (functions.T - boundary.level)
        slopes = space.gradients(nodal)
        gap = self._flux - a[:, None] * _turned(slopes)
        self._narrow(gap, inverse)
        shares = np.sqrt(self._squares(gap, inverse)) + self._oscillation / np.sqrt(a.min(axis=1))
        squares = shares**2
        # The error that wrong Dirichlet values cause is orthogonal to the rest, and has less energy
        # than any function with their difference.
        defect = (nodal - (boundary.values - boundary.level)[:, None]) * ~boundary.free[:, None]
        if defect.any():
            squares += self._squares(space.gradients(defect), a)
        return squares.T, self._squares(slopes, a).sum(axis=0)

    def _narrow(
        self, gap: Float[np.ndarray, "m 2 q n"], inverse: Float[np.ndarray, "m q n"]
    ) -> None:
        """Take from each gap what fields without divergence can. Any choice gives a valid bound."""
        space, expand = self._space, self._expand
        loads = np.ascontiguousarray((expand.T @ space.weak_form(gap * inverse[:, None])).T)
        for k, entries in enumerate(self._factorisations.assembly.entries(inverse)):
            with self._factorisations.of(entries) as solve:
                loads[k] = solve(loads[k])
                if self._flows.size:
                    weight = inverse[:, None, :, k, None]
                    pulls = (expand.T @ space.weak_form(self._flows * weight)).T
                    streams = np.array([solve(pull.copy()) for pull in pulls]).T
                    flows = self._flows - space.gradients(expand @ streams)
                    weighted = flows * weight * space.weights[:, None, :, None]
                    gram, overlap = (
                        np.tensordot(weighted, f, ((0, 1, 2),) * 2) for f in (flows, gap[..., k])
                    )
                    gap[..., k] -= flows @ np.linalg.lstsq(gram, overlap, rcond=1e-12)[0]
        gap -= space.gradients(expand @ loads.T)

    def _squares(
        self, fields: Float[np.ndarray, "m 2 q n"], weight: Float[np.ndarray, "m q n"]
    ) -> Float[np.ndarray, "m n"]:
        density = (fields[:, 0] ** 2 + fields[:, 1] ** 2) * weight
        return (self._space.weights[:, None] @ density)[:, 0]


def _turned(fields: Float[np.ndarray, "m 2 *rest"]) -> Float[np.ndarray, "m 2 *rest"]:
    return np.stack([fields[:, 1], -fields[:, 0]], axis=1)


def _stream_unknowns(space: Space, boundary: Boundary) -> Int[np.ndarray, " size"]:
    """ψ is constant along each Neumann boundary, and pinned once in each piece of the mesh."""

    def links(nodes: Int[np.ndarray, "k _"]) -> Int[np.ndarray, "_ 2"]:
        return np.column_stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])

    closed = space.mesh.topology.on_boundary & ~boundary.dirichlet_edges
    groups = components(links(space.edge_nodes[closed]), space.size)
    pieces = components(links(space.dofs), space.size)
    is_free = np.ones(groups.max() + 1, dtype=bool)
    is_free[groups[np.unique(pieces, return_index=True)[1]]] = False
    return np.where(is_free, np.cumsum(is_free) - 1, -1)[groups]
