"""Compiled steps of alternating least squares for vector-valued data.

Arrays are padded with zeros, so that few shapes occur. A core has the polynomial index first, and
loops over that index stop at its true ``size``: a padded degree costs no arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend import kernel, matmul, ratio

_BLOCK = 64  # samples; their padded number is a multiple of it
_CG_STEPS = 4  # with damping the condition number is small, and the start is good


class Left(NamedTuple):
    """With L_i the (outputs, r) matrix left of a core at sample i, and w_i its weight:"""

    gram: Float[Array, "n r r"]
    """w_i L_iᵀ L_i"""
    data: Float[Array, "n r"]
    """w_i L_iᵀ values_i"""


class Site(NamedTuple):
    """One core, and its polynomials at the samples."""

    core: Float[Array, "d r r"]
    polynomials: Float[Array, "d n"]
    size: Int[Array, ""]


@kernel
def advance_right(site: Site, right: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """From the functions right of a core to those that include it, at the samples."""

    def add_degree(k: Array, total: Array) -> Array:
        return total + site.polynomials[k][:, None] * matmul(right, site.core[k].T)

    return jax.lax.fori_loop(0, site.size, add_degree, jnp.zeros_like(right))


def _transpose(
    site: Site, right: Float[Array, "n r"], rows: Float[Array, "n r"]
) -> Float[Array, "d r r"]:
    """The adjoint of ``advance_right`` as a map of the core."""

    def set_degree(k: Array, core: Array) -> Array:
        return core.at[k].set(matmul(rows.T * site.polynomials[k], right))

    return jax.lax.fori_loop(0, site.size, set_degree, jnp.zeros_like(site.core))


def _gramian(left: Left, site: Site, right: Float[Array, "n r"]) -> Callable[[Array], Array]:
    """The empirical Gramian of the linear space in which only this core varies."""

    def apply(core: Array) -> Array:
        values = advance_right(site._replace(core=core), right)
        return _transpose(site, right, (left.gram * values[:, None, :]).sum(axis=2))

    return apply


@kernel
def micro_step(
    left: Left, site: Site, right: Float[Array, "n r"], damping: float
) -> Float[Array, "d r r"]:
    """The core plus the correction δ of (Gramian + damping) δ = residual, by conjugate gradients.

    Damping keeps noise out of the directions that the samples hardly see.
    """
    gramian = _gramian(left, site, right)
    target = _transpose(site, right, left.data) + damping * site.core

    def iterate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Round 0 moves from zero to the given core, so the Gramian is compiled once only.
        core, residual, direction = state
        image = gramian(direction) + damping * direction
        square = (residual**2).sum()
        length = jnp.where(k == 0, 1, ratio(square, (direction * image).sum()))
        residual = residual - length * image
        keep = jnp.where(k == 0, 0, ratio((residual**2).sum(), square))
        return core + length * direction, residual, residual + keep * direction

    start = (jnp.zeros_like(site.core), target, site.core)
    return jax.lax.fori_loop(0, _CG_STEPS + 1, iterate, start)[0]


@partial(kernel, donate_argnames="left")
def advance_left(
    left: Left, site: Site, ranks: Int[Array, " 2"]
) -> tuple[Left, Float[Array, "d r r"], Float[Array, "r r"]]:
    """Split the core into an orthonormal one and a factor, and take the former into ``left``."""
    size, rank, _ = site.core.shape
    basis, factor = jnp.linalg.qr(site.core.reshape(size * rank, rank))
    # QR completes zero columns with arbitrary vectors, which must not reach into the padding.
    rows, columns = jnp.arange(rank) < ranks[0], jnp.arange(rank) < ranks[1]
    used = (jnp.arange(size) < site.size)[:, None, None] & rows[:, None] & columns
    core = jnp.where(used, basis.reshape(size, rank, rank), 0)

    def add_block(k: Array, left: Left) -> Left:
        # XLA's batched products are twice as quick if they sum over both last axes.
        columns = matmul(polynomials[:, :, k].T, core.mT.reshape(size, -1)).reshape(-1, rank, rank)
        gram = matmul(matmul(columns, left.gram[:, k].mT), columns.mT)
        data = (left.data[:, k, None] * columns).sum(axis=2)
        return Left(left.gram.at[:, k].set(gram), left.data.at[:, k].set(data))

    # In place and in blocks, each of which takes its samples from all devices.
    blocks = len(left.data) // _BLOCK
    polynomials = site.polynomials.reshape(size, -1, blocks)
    dealt = Left(*(a.reshape(-1, blocks, *a.shape[1:]) for a in left))
    dealt = jax.lax.fori_loop(0, blocks, add_block, dealt)
    return Left(*(a.reshape(-1, *a.shape[2:]) for a in dealt)), core, factor


@kernel
def absorb(factor: Float[Array, "r r"], core: Float[Array, "d r r"]) -> Float[Array, "d r r"]:
    return matmul(factor, core)


@partial(kernel, static_argnames="steps")
def smallest_eigenvalue(
    left: Left, site: Site, right: Float[Array, "n r"], start: Float[Array, "d r r"], steps: int
) -> Float[Array, ""]:
    """The least Ritz value of the local Gramian after Lanczos steps from ``start``.

    It is exact if the space has at most ``steps`` dimensions, and else approaches it from above.
    """
    gramian = _gramian(left, site, right)

    def iterate(
        state: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        vector, previous, coupling = state
        image = jax.lax.cond(vector.any(), gramian, jnp.zeros_like, vector) - coupling * previous
        diagonal = (vector * image).sum()
        image -= diagonal * vector
        length = jnp.linalg.norm(image)
        exhausted = length <= jnp.sqrt(jnp.finfo(length.dtype).eps) * (diagonal + coupling)
        length = jnp.where(exhausted, 0, length)
        # After a breakdown the vector is zero, and its row must not yield the least value.
        diagonal = jnp.where(vector.any(), diagonal, jnp.nan)
        return (image * ratio(jnp.ones_like(length), length), vector, length), (diagonal, length)

    first = (start / jnp.linalg.norm(start), jnp.zeros_like(start), jnp.zeros((), start.dtype))
    diagonal, beside = jax.lax.scan(iterate, first, length=steps)[1]
    diagonal = jnp.where(jnp.isnan(diagonal), diagonal[0], diagonal)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(beside[:-1], -1) + jnp.diag(beside[:-1], 1)
    return jnp.linalg.eigvalsh(tridiagonal)[0]
