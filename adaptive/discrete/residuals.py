"""The energy error of functions at single parameters, from their residuals."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Bool, Float

import fem
from fem.solving import Assembly
from fem.spaces import Boundary, Bubbles
from jaxtt.backend import (
    Array,
    block_rows,
    is_traced,
    kernel,
    namespace,
    opaque,
    ratio,
    stream,
    to_host,
    wrap,
)

from .riesz import Riesz, sparse_product, symmetric_solve

POINTS = 32  # parameter vectors in one call of the kernel
_ROWS = 2048  # quadrature points in one call
_CG_STEPS = 2
_EXTREME = 1e4  # at this contrast of a/a₀ the bound gets loose, so a is its own preconditioner
_MISFIT_SHARE = 0.1  # of the flux that a fit of a misses; the bubbles see most of its effect
_DIRICHLET_ENERGY = 0.3  # of boundary values beyond degree 1, over h ∫ a (their slope)²


class Tables(NamedTuple):
    gradients: Float[Array, "slopes local"]
    tests: Float[Array, "tests slopes"]
    """The weighted gradients of the basis functions, and then of the bubbles."""
    weights: Float[Array, " q"]
    misfit: Float[Array, "q q"]
    """From values to what their best polynomial fit misses."""


class Norms(NamedTuple):
    """Squared, of a function v."""

    energy: Float[Array, "*n"]
    """∫ a |∇v|²"""
    flux: Float[Array, "*n"]
    """∫ a² |∇v|²"""
    complementary: Float[Array, "*n"]
    """∫ a₀²/a |∇v|², with the typical coefficient a₀"""


class Errors(NamedTuple):
    """Of functions w at n parameters, against the finite element solutions u_h there."""

    norms: Norms
    discrete: Float[Array, " n"]
    """A guaranteed bound on the squared energy norm of u_h − w."""
    corrections: Float[Array, "free n"]
    """Near u_h − w."""
    triangles: Float[Array, "m n"]
    """About the squared energy error of u_h on each triangle."""


@kernel
def weak_terms(
    tables: Tables,
    totals: Float[Array, "3 n"],
    field: Float[Array, "block q n"],
    nodal: Float[Array, "block local n"],
    typical: Float[Array, "block q"],
    metric: Float[Array, "block 3"],
) -> tuple[Float[Array, "3 n"], tuple[Float[Array, "block tests n"], Float[Array, "block n"]]]:
    """Add to the ``Norms``. Also ∫ a ∇v·∇φ for each test function, and the energy of the flux that
    a polynomial fit of a misses.
    """
    block, q, n = field.shape
    a, a0 = field.transpose(1, 0, 2), typical.T[:, :, None]
    along, across = (
        tables.gradients @ nodal.transpose(1, 0, 2).reshape(nodal.shape[1], -1)
    ).reshape(2, q, block, n)
    g = metric.T[:, :, None]
    first, second = g[0] * along + g[1] * across, g[1] * along + g[2] * across
    weak = tables.tests @ jnp.concatenate([a * first, a * second]).reshape(2 * q, -1)

    squares, inverse = along * first + across * second, 1 / jnp.where(a > 0, a, 1)
    missed = (tables.misfit @ a.reshape(q, -1)).reshape(a.shape)
    parts = [a, a**2, a0**2 * inverse, missed**2 * inverse]
    *sums, unseen = (
        (tables.weights @ (part * squares).reshape(q, -1)).reshape(block, n) for part in parts
    )
    ones = opaque(jnp.ones(block))  # XLA sums over a first axis slowly
    totals += jnp.stack([ones @ part for part in sums])
    return totals, (weak.reshape(-1, block, n).transpose(1, 0, 2), unseen)


class Residuals:
    """Measures functions on one mesh, ``POINTS`` at a time, with a single factorised matrix.

    It holds nothing that may be traced, and every method works under a transformation.

    Attributes:
        typical: the coefficient a₀ of that matrix.
        metric: the matrix.
    """

    def __init__(
        self,
        elements: fem.Space,
        boundary: Boundary,
        assembly: Assembly,
        typical: Float[np.ndarray, "m q"],
    ) -> None:
        rule, geometry, topology = elements.reference, elements.geometry, elements.mesh.topology
        self._elements, self._boundary, self.typical = elements, boundary, typical
        self._scatter, self.metric = elements.scatter[boundary.free], assembly.matrix(typical)
        self._bubbles, self._assembly = Bubbles.of(elements, boundary), assembly
        self._riesz = Riesz(self._scatter, self.metric)
        self._embedding = sp.eye_array(elements.size, format="csr")[:, boundary.free]
        tests = np.concatenate([rule.gradients, self._bubbles.gradients], axis=2)
        self._tables = Tables(
            rule.gradients.reshape(-1, rule.gradients.shape[2]),
            (tests * rule.weights[:, None]).reshape(-1, tests.shape[2]).T.copy(),
            rule.weights,
            np.eye(len(rule.weights)) - rule.values @ rule.projection,
        )
        metric = geometry.inverses @ geometry.inverses.transpose(0, 2, 1)
        self._geometry = geometry.determinants[:, None] * metric[:, [0, 0, 1], [0, 1, 1]]
        missed = geometry.edge_lengths**2 * (boundary.missed_slopes**2 @ rule.side_weights)
        self._missed = _DIRICHLET_ENERGY / elements.degree * missed[topology.edges_of].sum(axis=1)

    def norms(self, field: Float[Array, "m q n"], nodal: Float[Array, "size n"]) -> Norms:
        return self._apply(field, nodal)[0]

    def errors(
        self, field: Float[Array, "m q n"], nodal: Float[Array, "size n"], source: Array
    ) -> Errors:
        """Two steps of conjugate gradients, preconditioned by a₀, gain a known share of the error.

        What is left has the flux a₀∇z for the last preconditioned residual z, and the
        complementary energy of any such flux bounds it.
        """
        norms, *images, unseen = self._apply(field, nodal)
        xp = namespace(images)
        residual, beyond = (
            load[:, None] - image for load, image in zip(self._loads(source), images, strict=True)
        )
        zero: Any = 0.0
        gained, corrections, previous, search = zero, zero, zero, [zero] * 3
        for step in range(_CG_STEPS):
            solved = self._riesz.solve(residual)
            if not step:
                solved = self._exact_where_extreme(field, residual, solved)
            own, *images, _ = self._apply(field, sparse_product(self._embedding, solved))
            bound, square = gained + own.complementary, (residual * solved).sum(axis=0)
            kept = ratio(square, previous)
            search = [new + kept * old for new, old in zip((solved, *images), search, strict=True)]
            length = ratio(square, (search[0] * search[1]).sum(axis=0))
            gained, previous = gained + length * square, square
            corrections = corrections + length * search[0]
            residual, beyond = residual - length * search[1], beyond - length * search[2]

        means = xp.matmul(self._tables.weights / self._tables.weights.sum(), field)
        squares = beyond**2 / sparse_product(self._bubbles.energies, means)
        triangles = sparse_product(self._bubbles.shares, squares)
        return Errors(
            norms,
            bound,
            corrections,
            triangles + _MISFIT_SHARE * unseen + self._missed[:, None] * means,
        )

    def _exact_where_extreme(
        self, field: Array, loads: Float[Array, "free n"], solved: Float[Array, "free n"]
    ) -> Float[Array, "free n"]:
        ratios = field[:, 0] / self.typical[:, :1]
        is_extreme = ratios.max(axis=0) > _EXTREME * ratios.min(axis=0)
        if not is_traced(is_extreme) and not is_extreme.any():
            return solved

        def product(inner: Array) -> Array:
            return self._apply(field, sparse_product(self._embedding, inner))[1]

        exact = symmetric_solve(product, self._solve_each, loads, field, is_extreme)
        return namespace(exact).where(is_extreme, exact, solved)

    def _solve_each(
        self, loads: Array, field: Array, chosen: Bool[Array, " n"]
    ) -> Float[np.ndarray, "free n"]:
        loads, field, solutions = np.asarray(loads), np.asarray(field), np.zeros(loads.shape)
        for k in np.flatnonzero(chosen) if len(loads) else ():
            with contextlib.suppress(RuntimeError):  # singular in floats: the bound stays loose
                factor = qdldl.Solver(self._assembly.matrix(field[:, :, k]).tocsc())
                solutions[:, k] = factor.solve(loads[:, k].copy())
        return solutions

    def _loads(self, source: Array) -> tuple[Float[Array, " free"], Float[Array, " bubbles"]]:
        density, boundary = source * self._elements.weights, self._boundary
        nodes, bubbles = (
            sparse_product(scatter, (density @ values).reshape(-1, 1))[:, 0]
            for scatter, values in (
                (self._scatter, self._elements.reference.values),
                (self._bubbles.scatter, self._bubbles.values),
            )
        )
        return nodes + boundary.load[boundary.free], bubbles + self._bubbles.load

    def _apply(self, field: Array, nodal: Array) -> tuple[Norms, Array, Array, Array]:
        """``weak_terms`` on the whole mesh, summed for the free nodes and for the bubbles."""

        def step(shared: Any, totals: Array, rows: Any) -> Any:
            (tables, nodal), (field, dofs, *others) = shared, rows
            return weak_terms(tables, totals, field, nodal[dofs], *others)

        dofs, count = self._elements.dofs, nodal.shape[1]
        totals, (weak, unseen) = stream(
            step,
            (wrap(self._tables), nodal),
            wrap(np.zeros((3, count))),
            (field, dofs, self.typical, self._geometry),
            block_rows(_ROWS) // field.shape[1],
        )
        nodes, bubbles = (
            sparse_product(scatter, part.reshape(-1, count))
            for scatter, part in (
                (self._scatter, weak[:, : dofs.shape[1]]),
                (self._bubbles.scatter, weak[:, dofs.shape[1] :]),
            )
        )
        return Norms(*to_host(totals)), nodes, bubbles, unseen
