"""An equation's weak form on many functions at once, against the basis and against the bubbles."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from fem.spaces import Bubbles, Equation
from jaxtt.backend import (
    Array,
    Dealt,
    block_rows,
    dealt,
    is_traced,
    namespace,
)

from .cell_blocks import CellBlocks
from .riesz import sparse_product

POINTS = 32  # parameter vectors in one call of a kernel
_ROWS = 2048  # quadrature points in one call
_TRACED_ROWS = 40_000
_BYTES = 100  # of scratch memory for each of both
_MISFIT_SHARE = 0.1  # of the flux that a fit of a misses; the bubbles see most of its effect
_LEAST_FILM = 1e-4  # of the typical one; where it vanishes, the complementary energy is infinite


class Norms(NamedTuple):
    """Squared, of a function v. The lower terms' energy is added to each."""

    energy: Float[Array, "*n"]
    """∫ a K∇v·∇v"""
    flux: Float[Array, "*n"]
    """∫ a² K∇v·∇v, times K's scale"""
    unseen: Float[Array, "m *n"]
    """The energy of errors that the bubbles cannot show: of a rough a, and of a curved domain."""


class Images(NamedTuple):
    nodes: Float[Array, "free n"]
    bubbles: Float[Array, "bubbles n"]
    complementary: Float[Array, " n"]
    """∫ a₀²/a K∇v·∇v with the typical coefficient a₀, and the like for the lower terms."""


class Realised(NamedTuple):
    """The coefficients of n equations. Without a ``film``, they have the diffusion alone."""

    cells: CellBlocks
    field: Dealt
    film: Float[Array, "points #n"] | None


class WeakForm:
    """It holds nothing that may be traced, and every method works under a transformation."""

    def __init__(self, equation: Equation, typical: Float[np.ndarray, "m q"]) -> None:
        self._equation, self._typical, self.bubbles = equation, typical, Bubbles.of(equation)
        boundary = equation.boundary
        self._scatter = equation.space.scatter[boundary.free]
        weights = sp.diags_array(boundary.weights)
        traces = (boundary.trace[:, boundary.free], self.bubbles.trace)
        self._from_boundary = [sp.csr_array(trace.T @ weights) for trace in traces]
        self._typical_film = boundary.film(boundary.centre)
        self._typical_outside = equation.typical_outside

    def loads(self, source: Array, inflow: Float[Array, "points #n"]) -> list[Array]:
        """For the free nodes and for the bubbles. The source broadcasts to shape (m, q, n)."""
        space, bubbles = self._equation.space, self.bubbles
        density = source * space.weights[:, :, None]
        matmul, count = namespace(density).matmul, density.shape[2]
        tests = ((self._scatter, space.reference.values), (bubbles.scatter, bubbles.values))
        return [
            sparse_product(scatter, matmul(values.T, density).reshape(-1, count))
            + sparse_product(from_boundary, inflow)
            for (scatter, values), from_boundary in zip(tests, self._from_boundary, strict=True)
        ]

    def realised(
        self, field: Float[Array, "m q n"], film: Float[Array, "points #n"] | None
    ) -> Realised:
        """On the device, for any number of passes."""
        cells = self._traced if is_traced(field) else self._eager
        film = film if self._equation.has_lower_terms else None
        return Realised(cells, dealt(field, cells.size), film)

    def images(self, realised: Realised, nodal: Float[Array, "size n"]) -> Images:
        equation, images = self._equation, Images(*realised.cells.images(realised.field, nodal))
        if (film := realised.film) is None:
            return images
        boundary, xp = equation.boundary, namespace(film)
        reacted, outer = (sparse_product(m, nodal) for m in (equation.mass, boundary.trace))
        nodes, bubbles = (sparse_product(m, film * outer) for m in self._from_boundary)
        dual = self._typical_film**2 / xp.maximum(film, _LEAST_FILM * self._typical_film + 1e-300)
        lower = (nodal * reacted).sum(axis=0) + boundary.weights @ (dual * outer**2)
        return Images(
            images.nodes + nodes + reacted[boundary.free],
            images.bubbles + bubbles + sparse_product(self.bubbles.mass, nodal),
            images.complementary + lower,
        )

    def norms(
        self, realised: Realised, nodal: Float[Array, "size n"], is_solution: bool = False
    ) -> Norms:
        """A solution's leave out an offset."""
        equation, cells = self._equation, realised.cells.norms(realised.field, nodal)
        energy, flux = cells[:2].sum(axis=1)
        if (film := realised.film) is not None:
            outer = sparse_product(equation.boundary.trace, nodal)
            outer = outer - is_solution * self._typical_outside
            lower = (nodal * sparse_product(equation.mass, nodal)).sum(axis=0)
            lower += equation.boundary.weights @ (film * outer**2)
            energy, flux = energy + lower, flux + self._typical.mean() * lower
        unseen = _MISFIT_SHARE * cells[2] + equation.space.mesh.gaps.strains[:, None] * cells[0]
        return Norms(energy, equation.tensor_scale * flux, unseen)

    @cached_property
    def _eager(self) -> CellBlocks:
        m, q = self._typical.shape
        size = block_rows(_ROWS // q, m, q * POINTS * _BYTES)
        return CellBlocks(self._equation, self.bubbles, self._typical, size)

    @cached_property
    def _traced(self) -> CellBlocks:
        """A loop over blocks doubles the time to compile a gradient, so a small mesh is one."""
        if self._typical.size > _TRACED_ROWS:
            return self._eager
        return CellBlocks(self._equation, self.bubbles, self._typical, len(self._typical))
