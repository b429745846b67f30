"""The diffusion term on blocks of cells, for many functions at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from fem.spaces import Bubbles, Equation
from jaxtt.backend import (
    Array,
    Dealt,
    dealt,
    is_traced,
    kernel,
    namespace,
    over_dealt,
    pad_to,
    sharded,
    wrap,
)

from .riesz import picked_rows, sparse_product


class Tables(NamedTuple):
    gradients: Float[Array, "slopes local"]
    tests: Float[Array, "tests slopes"]
    """The weighted gradients of the basis functions, and then of the bubbles."""
    weights: Float[Array, " q"]
    misfit: Float[Array, "q q"]
    """From values to what their best polynomial fit misses."""


def _fluxes(
    tables: Tables, metrics: Float[Array, "entries block"], nodal: Float[Array, "local block n"]
) -> tuple[Float[Array, "d q block n"], Float[Array, "q block n"]]:
    """K∇v in the reference cell's coordinates, and K∇v·∇v, both times the cell's size."""
    (local, block, n), q = nodal.shape, len(tables.weights)
    slopes = (tables.gradients @ nodal.reshape(local, -1)).reshape(-1, q, block, n)
    d = len(slopes)
    columns = metrics.reshape(d, d, -1, block, 1)
    fluxes: Any = sum(columns[k] * slopes[k] for k in range(d))
    squares: Any = sum(slopes[k] * fluxes[k] for k in range(d))
    return fluxes, squares


@kernel
def weak_terms(
    tables: Tables,
    field: Float[Array, "q block n"],
    nodal: Float[Array, "local block n"],
    metrics: Float[Array, "entries block"],
    typical: Float[Array, "q block"],
) -> tuple[Float[Array, "tests block n"], Float[Array, " n"]]:
    """∫ a K∇v·∇φ for each test function, and the complementary energy."""
    (q, _, n), (fluxes, squares) = field.shape, _fluxes(tables, metrics, nodal)
    weak = tables.tests @ (field * fluxes).reshape(len(fluxes) * q, -1)
    weights = (tables.weights[:, None] * typical**2).ravel()
    complementary = weights @ (squares / jnp.where(field > 0, field, 1)).reshape(-1, n)
    return weak.reshape(len(weak), -1, n), complementary


@kernel
def norm_terms(
    tables: Tables,
    field: Float[Array, "q block n"],
    nodal: Float[Array, "local block n"],
    metrics: Float[Array, "entries block"],
) -> Float[Array, "3 block n"]:
    """On each cell: the energy, the flux, and the energy with what a's best polynomial misses."""
    a = field.reshape(len(field), -1)
    squares = _fluxes(tables, metrics, nodal)[1].reshape(a.shape)
    parts = (a, a**2, (tables.misfit @ a) ** 2 / jnp.where(a > 0, a, 1))
    return jnp.stack([tables.weights @ (part * squares) for part in parts]).reshape(
        3, *field.shape[1:]
    )


class CellBlocks:
    """The kernels over a whole mesh. What does not change stays on the device."""

    def __init__(
        self, equation: Equation, bubbles: Bubbles, typical: Float[np.ndarray, "m q"], size: int
    ) -> None:
        space, rule, self._count = equation.space, equation.space.reference, len(typical)
        tests = np.concatenate([rule.gradients, bubbles.gradients], axis=2)
        tables = Tables(
            rule.gradients.reshape(-1, rule.gradients.shape[2]),
            (tests * rule.weights[:, None]).reshape(-1, tests.shape[2]).T.copy(),
            rule.weights,
            np.eye(len(rule.weights)) - rule.values @ rule.projection,
        )
        metrics = equation.metrics.transpose(0, 3, 2, 1).reshape(self._count, -1)
        with jax.ensure_compile_time_eval():  # They outlive any trace.
            self._tables, self.size = wrap(tables), size
            self._metrics, self._typical = dealt(metrics, size), dealt(typical, size)

        blocks, local = len(self._typical), space.dofs.shape[1]
        dofs = pad_to(space.dofs, [blocks * size]).reshape(blocks, size, local, 1)
        self._dofs = dofs.swapaxes(1, 2).copy()
        outputs = blocks * len(tables.tests) * size
        places = np.arange(outputs).reshape(blocks, -1, size).swapaxes(1, 2)
        places = places.reshape(blocks * size, -1)[: self._count]
        parts = (
            (space.scatter[equation.boundary.free], places[:, :local].ravel()),
            (bubbles.scatter, places[:, local:].ravel()),
        )
        self._scatters = [
            sp.csr_array((old.data, at[old.indices], old.indptr), (old.shape[0], outputs))
            for old, at in parts
        ]

    def images(self, field: Dealt, nodal: Float[Array, "size n"]) -> list[Array]:
        """On the free nodes and on the bubbles, and then the complementary energy."""
        weak, complementary = self._apply(weak_terms, field, nodal, self._typical)
        weak = weak.reshape(-1, nodal.shape[1])
        return [*(sparse_product(s, weak) for s in self._scatters), complementary.sum(axis=0)]

    def norms(self, field: Dealt, nodal: Float[Array, "size n"]) -> Float[Array, "3 m n"]:
        found = self._apply(norm_terms, field, nodal)
        return found.swapaxes(0, 1).reshape(3, -1, nodal.shape[1])[:, : self._count]

    def _apply(self, terms: Callable[..., Any], field: Dealt, nodal: Array, *others: Dealt) -> Any:
        def step(nodal: Array, field: Array, dofs: Array, *rest: Array) -> Any:
            return terms(self._tables, field, sharded(picked_rows(nodal, dofs), axis=1), *rest)

        if is_traced(field):
            nodal = jnp.asarray(nodal)
        elif isinstance(nodal, np.ndarray):
            nodal = np.ascontiguousarray(nodal)  # Whole rows are quick to gather.
        return over_dealt(namespace(nodal), step, nodal, field, self._dofs, self._metrics, *others)
