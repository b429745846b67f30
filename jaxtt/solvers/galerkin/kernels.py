"""The dense work of a Galerkin sweep. Terms, unknowns and draws are padded with zeros."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ...backend import Array, kernel, light_kernel, namespace

TERMS = 16
"""The terms that are projected at a time. Padded counts are multiples of it."""
_OUTLIERS = 8  # fewer draws than this cannot use up the allowed error, however odd they are


class AffineTerms(NamedTuple):
    """The matrices and loads of a system Σ_j θ_j A_j x = Σ_j θ_j b_j."""

    matrices: Float[Array, "terms r r"]
    loads: Float[Array, "terms r"]


class Solved(NamedTuple):
    """The solutions of some systems. They are zero where a system is not definite."""

    x: Float[Array, "n r"]
    energies: Float[Array, " n"]
    """xᵀA x"""
    is_definite: Bool[Array, " n"]


class Moments(NamedTuple):
    """Sums over the Gauss points of one parameter, for each of m draws of the later ones."""

    gram: Float[Array, "m m"]
    """Of the solutions, in the energy at the later parameters' mean. Or else a factor of that."""
    energies: Float[Array, " m"]
    """The solutions' own."""
    lost: Float[Array, " m"]
    """The weight of the points without a definite system."""


@partial(kernel, donate_argnames="scratch", keep_unused=True)
def assemble_systems(
    terms: AffineTerms, factors: Float[Array, "n terms"], scratch: Float[Array, "n r r"] | None
) -> tuple[Float[Array, "n r r"], Float[Array, "n r"]]:
    """Return the matrix and the load for each row of factors.

    The matrices take the memory of ``scratch``. Fresh pages would cost more than the product does.
    """
    size, flat = terms.loads.shape[1], terms.matrices.reshape(len(terms.loads), -1)
    return (factors @ flat).reshape(-1, size, size), factors @ terms.loads


@partial(kernel, static_argnames=("is_symmetric", "batch"))
def solve_systems(
    systems: Float[Array, "n r r"],
    loads: Float[Array, "n r"],
    is_symmetric: bool,
    batch: int | None = None,
) -> Float[Array, "n r"]:
    """Return the solutions. One is NaN unless its system's symmetric part is positive definite.

    A small ``batch`` of them at a time stays in a CPU's cache.
    """
    if batch is None:
        return _solved(systems, loads, is_symmetric)
    batches = tuple(a.reshape(-1, batch, *a.shape[1:]) for a in (systems, loads))
    found = lax.map(lambda each: _solved(each[0], each[1], is_symmetric), batches)
    return found.reshape(loads.shape)


def _solved(
    systems: Float[Array, "n r r"], loads: Float[Array, "n r"], is_symmetric: bool
) -> Float[jax.Array, "n r"]:
    # LAPACK stores columns, so for a symmetric matrix this saves a transposition.
    lower = lax.linalg.cholesky(jnp.swapaxes(systems, 1, 2), symmetrize_input=not is_symmetric)
    if not is_symmetric:
        # This one waits for the other, as two at once can deadlock XLA's threads on a CPU.
        return jnp.linalg.solve(systems + 0 * lower[:, :1, :1], loads[..., None])[..., 0]
    substitute = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return substitute(substitute(loads[..., None]), transpose_a=True)[..., 0]


@partial(light_kernel, static_argnames="count")
def joined_solutions(
    blocks: Sequence[tuple[Float[Array, "n r"], Float[Array, "n r"]]], *, count: int
) -> Solved:
    """Return the first rows of the solutions and the loads of some blocks."""
    xp = namespace(blocks)
    x, loads = (xp.concatenate(parts)[:count] for parts in zip(*blocks, strict=True))
    is_definite = xp.isfinite(x).all(axis=1)
    x = xp.where(is_definite[:, None], x, 0)
    return Solved(x, (x * loads).sum(axis=1), is_definite)


@light_kernel
def energies_of(
    terms: AffineTerms, factors: Float[Array, "n terms"], x: Float[Array, "n r"]
) -> Float[Array, " n"]:
    """Return xᵀA x for each row of factors."""
    images = (x @ terms.matrices.reshape(-1, x.shape[1]).T).reshape(len(x), -1, x.shape[1])
    return ((images @ x[:, :, None])[..., 0] * factors).sum(axis=1)


@light_kernel
def symmetric_part(terms: AffineTerms, factors: Float[Array, " terms"]) -> Float[Array, "r r"]:
    """Return that of one system's matrix."""
    matrix = (factors @ terms.matrices.reshape(len(factors), -1)).reshape(terms.matrices.shape[1:])
    return (matrix + matrix.T) / 2


@partial(light_kernel, static_argnames="is_factored")
def add_moments(
    moments: Moments,
    parts: Sequence[Solved],
    metric: Float[Array, "r r"],
    weight: Float[Array, ""],
    *,
    is_factored: bool,
) -> tuple[Moments, Float[Array, "m r"]]:
    """Add the solutions at one Gauss point, and return them as one array too."""
    xp = namespace(parts)
    x, energies, is_definite = (xp.concatenate(each) for each in zip(*parts, strict=True))
    if is_factored:
        squares, vectors = xp.linalg.eigh(weight * metric)
        whitened = x @ (vectors * xp.sqrt(squares.clip(0)))
        gram = xp.linalg.qr(xp.vstack([moments.gram, whitened.T]), mode="r")
    else:
        gram = moments.gram + x @ (weight * metric) @ x.T
    return Moments(
        gram, moments.energies + weight * energies, moments.lost + weight * ~is_definite
    ), x


@partial(light_kernel, static_argnames="is_factored")
def principal_draws(
    moments: Moments, weights: Float[Array, " m"], allowed: Float[Array, ""], *, is_factored: bool
) -> tuple[Float[Array, "m m"], Float[Array, " m"], Float[Array, " m"]]:
    """Decompose the weighted solutions by their singular values.

    Returns:
        The combinations of the draws that give the left singular vectors. Then, for each rank from
        1, the squared singular value and the squared error at a fresh draw. That is found by
        leaving each draw out, through its leverage as in least squares.
    """
    xp = namespace(moments)
    # A draw with a gap that matters would look like a jump, which no rank resolves.
    weights = weights * ((moments.lost - moments.lost.min()) * moments.energies <= allowed)
    own = (moments.gram**2).sum(axis=0) if is_factored else xp.diag(moments.gram)
    # This scales each draw to its own energy, which also tames a nearly singular system.
    scales = xp.sqrt(weights * moments.energies.clip(0) / xp.where(own > 0, own, xp.inf))
    if is_factored:
        _, values, transposed = xp.linalg.svd(moments.gram * scales)
        squares, vectors = values**2, transposed.T
    else:
        squares, vectors = xp.linalg.eigh(scales[:, None] * moments.gram * scales)
        squares, vectors = squares[::-1].clip(0), vectors[:, ::-1]

    def beyond(parts: Array) -> Array:
        return xp.pad(xp.cumsum(parts[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

    left_out = beyond(vectors**2 * squares) / beyond(vectors**2).clip(1e-100) ** 2
    combinations = scales[:, None] * vectors / xp.sqrt(xp.where(squares > 0, squares, 1))
    return combinations, squares, xp.minimum(left_out, allowed / _OUTLIERS).sum(axis=0)


@partial(light_kernel, static_argnames="size")
def singular_vectors(
    x: Float[Array, "m r"], combinations: Float[Array, "m m"], rank: Int[Array, ""], *, size: int
) -> Float[Array, "size size"]:
    """Return one Gauss point's rows of the first ``rank`` left singular vectors, padded."""
    xp, kept = namespace(x), combinations[:, :size]
    vectors = x.T @ (kept * (xp.arange(kept.shape[1]) < rank))
    return xp.pad(vectors, [(0, size - length) for length in vectors.shape])


@partial(kernel, donate_argnames="total")
def add_projection(
    total: AffineTerms,
    terms: AffineTerms,
    mixing: Float[Array, "new terms"],
    count: Int[Array, ""],
    core: Float[Array, "r r"],
) -> AffineTerms:
    """Add the Galerkin projections onto ``core`` of the first ``count`` mixtures of the terms."""
    size, flat = len(core), terms.matrices.reshape(len(terms.loads), -1)

    def add(k: jax.Array, matrices: jax.Array) -> jax.Array:
        # Projecting one side and transposing, twice, takes only large matrix products.
        part = lax.dynamic_slice_in_dim(mixing, k * TERMS, TERMS) @ flat
        part = (part.reshape(-1, size) @ core).reshape(TERMS, size, size).swapaxes(1, 2)
        part = (part.reshape(-1, size) @ core).reshape(TERMS, size, size).swapaxes(1, 2)
        part += lax.dynamic_slice_in_dim(matrices, k * TERMS, TERMS)
        return lax.dynamic_update_slice_in_dim(matrices, part, k * TERMS, 0)

    matrices = lax.fori_loop(0, (count + TERMS - 1) // TERMS, add, total.matrices)
    return AffineTerms(matrices, total.loads + mixing @ terms.loads @ core)
