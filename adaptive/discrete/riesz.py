"""Sparse products and solves under any transformation. The solve is the only host callback."""

import threading
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Float

from jaxtt.backend import Array, is_traced, opaque


def sparse_product(matrix: sp.csr_array, columns: Float[Array, "n k"]) -> Float[Array, "m k"]:
    if not is_traced(columns):
        return matrix @ np.asarray(columns)
    entries = matrix.tocoo()
    data, rows, picked = opaque((entries.data, entries.row, entries.col))
    return jax.ops.segment_sum(
        data[:, None] * columns[picked], rows, entries.shape[0], indices_are_sorted=True
    )


def symmetric_solve(
    product: Callable[[Array], Array],
    solve_on_host: Callable[..., np.ndarray],
    loads: Float[Array, "n k"],
    *data: Array,
) -> Float[Array, "n k"]:
    """``solve_on_host(loads, *data)``, which inverts ``product``."""
    if not is_traced((loads, data)):
        return solve_on_host(loads, *data)

    def solve(_: object, loads: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(loads.shape, loads.dtype)
        return jax.pure_callback(solve_on_host, result, loads, *data, vmap_method="sequential")

    # The derivative of a linear solve is the same solve, to any order.
    return jax.lax.custom_linear_solve(product, loads, solve, symmetric=True)


class Riesz:
    """The inner product that is dual to a stiffness matrix's."""

    def __init__(self, scatter: sp.csr_array, matrix: sp.csr_array) -> None:
        self._scatter, self._matrix = scatter, matrix
        self._factor = qdldl.Solver(matrix.tocsc()) if matrix.shape[0] else None
        self._lock = threading.Lock()  # JAX may run callbacks at once, and qdldl has one workspace

    def solve(self, loads: Float[Array, "free k"]) -> Float[Array, "free k"]:
        return symmetric_solve(partial(sparse_product, self._matrix), self._solve_on_host, loads)

    def _solve_on_host(self, loads: Float[Array, "free k"]) -> Float[np.ndarray, "free k"]:
        columns = np.array(np.asarray(loads).T, order="C")
        with self._lock:
            for column in columns:
                if self._factor is not None and column.any():
                    column[:] = self._factor.solve(column)
        return columns.T

    def gram(
        self, local: Float[Array, "m local k"], extra: Float[np.ndarray, " free"]
    ) -> Float[Array, "k k"]:
        """Rᵀ S⁻¹ R, where R sums the ``local`` entries, with ``extra`` added to column 0."""
        loads = sparse_product(self._scatter, local.reshape(-1, local.shape[2]))
        if isinstance(loads, jax.Array):
            loads = loads.at[:, 0].add(extra)
        else:
            loads[:, 0] += extra
        return loads.T @ self.solve(loads)
