"""Sparse products, solves and users' functions under any transformation."""

import threading
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from fem.solving import EXACT, Assembly, inverse
from jaxtt.backend import Array, is_traced, kernel, namespace, opaque, to_host, wrap

_DUAL_TOL = 0.1  # of an iterative solve; a dual norm's relative error is about its square


def at_parameters(
    function: Callable[[np.ndarray], np.ndarray], y: Float[Array, "n count"]
) -> Float[Array, "points #n"]:
    """A NumPy function of y. One that returns one column for all needs no callback."""
    if not is_traced(y):
        return function(np.asarray(y))
    like = function(np.zeros((0, y.shape[1])))
    if like.shape[1]:
        return like
    result = jax.ShapeDtypeStruct((len(like), len(y)), y.dtype)
    return jax.pure_callback(lambda y: function(np.asarray(y)), result, y, vmap_method="sequential")


def sparse_product(matrix: sp.csr_array, columns: Float[Array, "n k"]) -> Float[Array, "m k"]:
    if namespace(columns) is np:
        return matrix @ np.asarray(columns)
    if not matrix.nnz:
        return np.zeros((matrix.shape[0], columns.shape[1]))
    entries = matrix.tocoo()
    parts = (entries.data[:, None], entries.row[:, None], entries.col[:, None])
    return add_entries(*wrap(parts), columns, entries.shape[0])


@partial(kernel, static_argnames="size")
def add_entries(
    data: Float[Array, "entries 1"],
    rows: Int[Array, "entries 1"],
    picked: Int[Array, "entries 1"],
    columns: Float[Array, "n k"],
    size: int,
) -> Float[Array, "_ k"]:
    data, rows, picked = opaque((data, rows, picked))
    return jax.lax.scatter_add(
        jnp.zeros((size, columns.shape[1])),
        rows,
        data * picked_rows(columns, picked),
        jax.lax.ScatterDimensionNumbers((1,), (0,), (0,)),
        indices_are_sorted=True,
        mode="promise_in_bounds",
    )


def picked_rows(columns: Float[Array, "n k"], rows: Int[Array, "*m 1"]) -> Float[Array, "*m k"]:
    """JAX's own indexing checks the numbers, which doubles what there is to compile."""
    if isinstance(columns, np.ndarray):
        return columns.take(rows[..., 0], axis=0)
    axes = jax.lax.GatherDimensionNumbers((rows.ndim - 1,), (0,), (0,))
    return jax.lax.gather(columns, rows, axes, (1, columns.shape[1]), mode="promise_in_bounds")


def symmetric_solve(
    product: Callable[[Array], Array],
    solve_on_host: Callable[..., np.ndarray],
    loads: Float[Array, "n k"],
    *data: Array,
) -> Float[Array, "n k"]:
    """``solve_on_host(loads, *data)``, which inverts ``product``."""
    if not is_traced((loads, data)):
        solutions = solve_on_host(*to_host((loads, *data)))
        return solutions if namespace(loads) is np else wrap(solutions)

    def solve(_: object, loads: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(loads.shape, loads.dtype)
        return jax.pure_callback(solve_on_host, result, loads, *data, vmap_method="sequential")

    # The derivative of a linear solve is the same solve, to any order.
    return jax.lax.custom_linear_solve(product, loads, solve, symmetric=True)


class Riesz:
    """The inner product that is dual to a stiffness matrix's."""

    def __init__(self, assembly: Assembly, entries: Float[np.ndarray, " entries"]) -> None:
        self._matrix, self._inverse = assembly.whole(entries), inverse(assembly, entries)
        self._lock = threading.Lock()  # JAX may run callbacks at once, and qdldl has one workspace

    def solve(
        self, loads: Float[Array, "free k"], tol: float = _DUAL_TOL
    ) -> Float[Array, "free k"]:
        """Under a trace it is exact, as its derivative must be."""
        on_host = partial(self._solve_on_host, EXACT if is_traced(loads) else tol)
        return symmetric_solve(partial(sparse_product, self._matrix), on_host, loads)

    def _solve_on_host(
        self, tol: float, loads: Float[Array, "free k"]
    ) -> Float[np.ndarray, "free k"]:
        with self._lock:
            return self._inverse.solve(np.asarray(loads), tol)
