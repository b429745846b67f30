"""An equation's weak form on many functions at once, against the basis and against the bubbles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from fem.spaces import Bubbles, Equation
from jaxtt.backend import Array, block_rows, kernel, namespace, opaque, stream, to_host, wrap

from .riesz import sparse_product

_ROWS = 2048  # quadrature points in one call
_MISFIT_SHARE = 0.1  # of the flux that a fit of a misses; the bubbles see most of its effect
_LEAST_FILM = 1e-4  # of the typical one; where it vanishes, the complementary energy is infinite


class Tables(NamedTuple):
    gradients: Float[Array, "slopes local"]
    tests: Float[Array, "tests slopes"]
    """The weighted gradients of the basis functions, and then of the bubbles."""
    weights: Float[Array, " q"]
    misfit: Float[Array, "q q"]
    """From values to what their best polynomial fit misses."""


class Norms(NamedTuple):
    """Squared, of a function v. The lower terms' energy is added to each."""

    energy: Float[Array, "*n"]
    """∫ a K∇v·∇v"""
    flux: Float[Array, "*n"]
    """∫ a² K∇v·∇v, times K's scale"""
    complementary: Float[Array, "*n"]
    """∫ a₀²/a K∇v·∇v, with the typical coefficient a₀"""


class Images(NamedTuple):
    norms: Norms
    nodes: Float[Array, "free n"]
    bubbles: Float[Array, "bubbles n"]
    unseen: Float[Array, "m n"]
    """The energy of errors that the bubbles cannot show: of a rough a, and of a curved domain."""


@kernel
def weak_terms(
    tables: Tables,
    totals: Float[Array, "3 n"],
    field: Float[Array, "block q n"],
    nodal: Float[Array, "block local n"],
    typical: Float[Array, "block q"],
    metrics: Float[Array, "block #q d d"],
    strains: Float[Array, " block"],
) -> tuple[Float[Array, "3 n"], tuple[Float[Array, "block tests n"], Float[Array, "block n"]]]:
    """Add to the ``Norms``. Also ∫ a K∇v·∇φ for each test function, and the unseen energy."""
    (block, q, n), d = field.shape, metrics.shape[2]
    a, a0 = field.transpose(1, 0, 2), typical.T[:, :, None]
    slopes = list(
        (tables.gradients @ nodal.transpose(1, 0, 2).reshape(nodal.shape[1], -1)).reshape(
            d, q, block, n
        )
    )
    fluxes: list[Any] = [
        sum(entry * slope for entry, slope in zip(row, slopes, strict=True))
        for row in metrics.transpose(2, 3, 1, 0)[..., None]
    ]
    weak = tables.tests @ jnp.concatenate([a * flux for flux in fluxes]).reshape(d * q, -1)

    squares = sum(slope * flux for slope, flux in zip(slopes, fluxes, strict=True))
    inverse = 1 / jnp.where(a > 0, a, 1)
    missed = (tables.misfit @ a.reshape(q, -1)).reshape(a.shape)
    parts = [a, a**2, a0**2 * inverse, missed**2 * inverse]
    *sums, rough = (
        (tables.weights @ (part * squares).reshape(q, -1)).reshape(block, n) for part in parts
    )
    ones = opaque(jnp.ones(block))  # XLA sums over a first axis slowly
    totals += jnp.stack([ones @ part for part in sums])
    unseen = _MISFIT_SHARE * rough + strains[:, None] * sums[0]
    return totals, (weak.reshape(-1, block, n).transpose(1, 0, 2), unseen)


class WeakForm:
    """It holds nothing that may be traced, and every method works under a transformation."""

    def __init__(self, equation: Equation, typical: Float[np.ndarray, "m q"]) -> None:
        self._equation, self._typical, self.bubbles = equation, typical, Bubbles.of(equation)
        rule, boundary = equation.space.reference, equation.boundary
        self._scatter = equation.space.scatter[boundary.free]
        tests = np.concatenate([rule.gradients, self.bubbles.gradients], axis=2)
        self._tables = Tables(
            rule.gradients.reshape(-1, rule.gradients.shape[2]),
            (tests * rule.weights[:, None]).reshape(-1, tests.shape[2]).T.copy(),
            rule.weights,
            np.eye(len(rule.weights)) - rule.values @ rule.projection,
        )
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

    def __call__(
        self,
        field: Float[Array, "m q n"],
        film: Float[Array, "points #n"] | None,
        nodal: Float[Array, "size n"],
        is_solution: bool = False,
    ) -> Images:
        """Without a ``film``, the diffusion alone. A solution's norms leave out an offset."""
        images, equation = self._diffusion(field, nodal), self._equation
        if film is None or not equation.has_lower_terms:
            return images
        boundary, xp = equation.boundary, namespace((film, nodal))
        reacted, outer = (sparse_product(m, nodal) for m in (equation.mass, boundary.trace))
        nodes, bubbles = (sparse_product(m, film * outer) for m in self._from_boundary)
        squares = (outer - is_solution * self._typical_outside) ** 2
        dual = self._typical_film**2 / xp.maximum(film, _LEAST_FILM * self._typical_film + 1e-300)
        energy, complementary = (
            (nodal * reacted).sum(axis=0) + boundary.weights @ (h * squares) for h in (film, dual)
        )
        lower = (energy, equation.tensor_scale * self._typical.mean() * energy, complementary)
        return Images(
            Norms(*(a + b for a, b in zip(images.norms, lower, strict=True))),
            images.nodes + nodes + reacted[boundary.free],
            images.bubbles + bubbles + sparse_product(self.bubbles.mass, nodal),
            images.unseen,
        )

    def _diffusion(self, field: Array, nodal: Array) -> Images:
        def step(shared: Any, totals: Array, rows: Any) -> Any:
            (tables, nodal), (field, dofs, *others) = shared, rows
            return weak_terms(tables, totals, field, nodal[dofs], *others)

        equation, count = self._equation, nodal.shape[1]
        dofs, strains = equation.space.dofs, equation.space.mesh.gaps.strains
        totals, (weak, unseen) = stream(
            step,
            (wrap(self._tables), nodal),
            wrap(np.zeros((3, count))),
            (field, dofs, self._typical, equation.metrics, strains),
            block_rows(_ROWS) // field.shape[1],
        )
        nodes, bubbles = (
            sparse_product(scatter, part.reshape(-1, count))
            for scatter, part in (
                (self._scatter, weak[:, : dofs.shape[1]]),
                (self.bubbles.scatter, weak[:, dofs.shape[1] :]),
            )
        )
        energy, flux, complementary = to_host(totals)
        return Images(
            Norms(energy, equation.tensor_scale * flux, complementary), nodes, bubbles, unseen
        )
