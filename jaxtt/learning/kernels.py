"""Compiled steps of weighted least squares. The design matrix is made block by block, never whole.

A *table* holds the variables' polynomials at the samples, and each term lists the rows of it whose
product it is.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..backend import kernel

_RIDGE = 1e-11  # keeps the factorisation safe; a second round of ``regress`` undoes its effect
_POWER_STEPS = 24
CHECKED_BLOCKS = 4  # whose leverages are found; for all, that would cost as much as the Gramian
_PANELLED = 1024  # from this many terms on, the zeros of triangular matrices are worth skipping


def _rows(table: Float[Array, "h b"], factors: Int[Array, "depth m"]) -> Float[Array, "m b"]:
    rows = table.at[factors[0]].get(mode="clip")
    for factor in factors[1:]:
        rows *= table.at[factor].get(mode="clip")
    return rows


def _inverted(lower: Float[Array, "m m"]) -> Float[Array, "m m"]:
    half = len(lower) // 2
    if half < _PANELLED:
        return solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    first, last = _inverted(lower[:half, :half]), _inverted(lower[half:, half:])
    corner = -last @ (lower[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


@kernel
def factorise(
    tables: Float[Array, "blocks h b"],
    count: Int[Array, ""],
    factors: Int[Array, "depth m"],
    used: Float[Array, " m"],
) -> tuple[Float[Array, "m m"], Float[Array, "_ b"], Float[Array, " m"], Float[Array, ""]]:
    """From the first ``count`` blocks: L⁻¹ for the Gramian L Lᵀ, the first samples' leverages, the
    diagonal of the Gramian's inverse, and its least eigenvalue from above.
    """
    size = len(used)
    width = size // 4 if size >= _PANELLED else size
    panels = [(slice(end - width, end), slice(end)) for end in range(width, size + 1, width)]

    def add_block(k: Array, parts: list[Array]) -> list[Array]:
        rows = _rows(tables[k], factors)
        return [part + rows[a] @ rows[b].T for part, (a, b) in zip(parts, panels, strict=True)]

    parts = jax.lax.fori_loop(0, count, add_block, [jnp.zeros((width, b.stop)) for _, b in panels])
    gramian = jnp.vstack([jnp.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in parts])
    gramian += jnp.diag(1 - used + _RIDGE * (1 + jnp.diag(gramian)))
    lower = jnp.linalg.cholesky(gramian, symmetrize_input=False)
    whitening = _inverted(lower)

    def set_leverages(k: Array, leverages: Array) -> Array:
        rows = _rows(tables[k], factors)
        squares = sum(jnp.ones(width) @ (whitening[a, b] @ rows[b]) ** 2 for a, b in panels)
        return leverages.at[k].set(squares)

    def amplify(_: Array, vector: Array) -> Array:
        return (whitening @ (vector / jnp.linalg.norm(vector))) @ whitening

    leverages = jnp.zeros((CHECKED_BLOCKS, tables.shape[2]))
    leverages = jax.lax.fori_loop(0, jnp.minimum(count, CHECKED_BLOCKS), set_leverages, leverages)
    diagonal = jnp.ones(size) @ whitening**2
    start = used * diagonal * jnp.cos(jnp.arange(size) ** 2.0)
    largest = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, amplify, start))
    return whitening, leverages, diagonal, 1 / largest


@kernel
def regress(
    tables: Float[Array, "blocks h b"],
    count: Int[Array, ""],
    factors: Int[Array, "depth m"],
    whitening: Float[Array, "m m"],
    values: Float[Array, "blocks b k"],
) -> tuple[Float[Array, "m k"], Float[Array, "blocks b k"]]:
    """The coefficients and the residuals."""

    def add_block(k: Array, moments: Array) -> Array:
        return moments + _rows(tables[k], factors) @ values[k]

    moments = jax.lax.fori_loop(0, count, add_block, jnp.zeros((len(whitening), values.shape[2])))
    transposed = (whitening @ moments).T @ whitening

    def subtract(k: Array, residuals: Array) -> Array:
        return residuals.at[k].add(-(transposed @ _rows(tables[k], factors)).T)

    return transposed.T, jax.lax.fori_loop(0, count, subtract, values)


@kernel
def correlate(
    totals: tuple[Float[Array, "m k"], Float[Array, "m 2"]],
    table: Float[Array, "h b"],
    factors: Int[Array, "depth m"],
    residuals: Float[Array, "b k"],
) -> tuple[Float[Array, "m k"], Float[Array, "m 2"]]:
    """Add each term's products with the residuals, its square, and that times theirs."""
    rows = _rows(table, factors)
    squares = jnp.stack([jnp.ones(len(residuals)), (residuals**2).sum(axis=1)], axis=1)
    return totals[0] + rows @ residuals, totals[1] + rows**2 @ squares


@kernel
def add_densities(
    total: Float[Array, " b"],
    table: Float[Array, "h b"],
    factors: Int[Array, "depth m"],
    shares: Float[Array, " m"],
) -> Float[Array, " b"]:
    """Add the terms' squares in these shares."""
    return total + shares @ _rows(table, factors) ** 2
