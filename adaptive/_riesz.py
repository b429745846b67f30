"""The sparse solve in η_alg. It runs on the CPU, and is the estimator's only host callback."""

import threading

import jax
import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Float

from jaxtt._arrays import Array, is_traced


class Riesz:
    """The inner product of the dual of H¹₀, for functionals given triangle by triangle."""

    def __init__(self, scatter: sp.csr_array, laplacian: sp.csr_array) -> None:
        self._scatter, self._matrix = scatter, laplacian
        self._factor = qdldl.Solver(laplacian.tocsc()) if laplacian.shape[0] else None
        self._lock = threading.Lock()  # JAX may run callbacks at once, and qdldl has one workspace

    def solve(self, loads: Float[Array, "free k"]) -> Float[np.ndarray, "free k"]:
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
        flat = local.reshape(-1, local.shape[2])
        if not is_traced(local):
            loads = self._scatter @ np.asarray(flat)
            loads[:, 0] += extra
            return loads.T @ self.solve(loads)

        def apply(matrix: sp.csr_array, columns: Array) -> jax.Array:
            entries = matrix.tocoo()
            terms = entries.data[:, None] * columns[entries.col]
            return jax.ops.segment_sum(
                terms, entries.row, entries.shape[0], indices_are_sorted=True
            )

        def solve(_: object, loads: jax.Array) -> jax.Array:
            result = jax.ShapeDtypeStruct(loads.shape, loads.dtype)
            return jax.pure_callback(self.solve, result, loads, vmap_method="sequential")

        loads = apply(self._scatter, flat).at[:, 0].add(extra)
        # The derivative of a linear solve is the same solve, to any order.
        solved = jax.lax.custom_linear_solve(
            lambda x: apply(self._matrix, x), loads, solve, symmetric=True
        )
        return loads.T @ solved
