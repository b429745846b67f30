"""Matrix factorisations whose derivatives survive rank deficiency, and exact rescaling."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .checks import require_finite
from .placement import Array, ArrayT, is_traced, namespace


def matmul(a: ArrayT, b: ArrayT) -> ArrayT:
    """``a @ b``, never in the reduced precision that GPUs default to for float32."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def ratio(numerator: ArrayT, denominator: ArrayT) -> ArrayT:
    """Zero where there is nothing left to divide, as at the end of an iteration."""
    xp = namespace((numerator, denominator))
    return xp.where(denominator > 0, numerator / xp.where(denominator > 0, denominator, 1), 0)


def apply_left(
    matrix: Float[ArrayT, "a r"], core: Float[ArrayT, "r n s"]
) -> Float[ArrayT, "a n s"]:
    return matmul(matrix, core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def apply_right(
    core: Float[ArrayT, "r n s"], matrix: Float[ArrayT, "s b"]
) -> Float[ArrayT, "r n b"]:
    return matmul(core.reshape(-1, len(matrix)), matrix).reshape(*core.shape[:2], matrix.shape[1])


def apply_middle(
    matrix: Float[ArrayT, "m n"], core: Float[ArrayT, "r n s"]
) -> Float[ArrayT, "r m s"]:
    return matmul(matrix, core)


def normalise(array: ArrayT) -> tuple[ArrayT, Any]:
    """Split off a power of two, without rounding, so that the largest entry is near 1."""
    if isinstance(array, jax.Array):
        return _normalise(array)
    exponent = math.frexp(max(array.max(), -array.min()))[1]
    return times_power_of_two(array, -exponent), exponent


@jax.jit
def _normalise(array: jax.Array) -> tuple[jax.Array, jax.Array]:
    info, peak = jnp.finfo(array.dtype), jnp.abs(jax.lax.stop_gradient(array)).max()
    biased = (peak.view(f"int{info.bits}") >> info.nmant).astype(jnp.int32)
    exponent = jnp.where(peak > 0, jnp.minimum(biased - info.maxexp + 2, info.maxexp - 2), 0)
    return array * _power_of_two(-exponent, array.dtype), exponent


def _power_of_two(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    # From its bits: jnp.ldexp is slow to compile, and has a wrong derivative at zero.
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 1, 2 * info.maxexp - 2)
    return (biased.astype(f"int{info.bits}") << info.nmant).view(dtype)


def times_power_of_two(array: ArrayT, exponent: Any) -> ArrayT:
    """``array * 2**exponent``, also where ``2**exponent`` alone would overflow."""
    if isinstance(array, jax.Array) or isinstance(exponent, jax.Array):
        return _times_power_of_two(array, exponent)
    if abs(exponent) < 120:
        return array * 2.0 ** int(exponent) if exponent else array
    return np.ldexp(array, exponent)


@jax.jit
def _times_power_of_two(array: jax.Array, exponent: jax.Array) -> jax.Array:
    half = exponent // 2
    # Without the barrier, XLA may multiply the two factors first.
    partly = jax.lax.optimization_barrier(array * _power_of_two(half, array.dtype))
    return partly * _power_of_two(exponent - half, array.dtype)


def spread(cores: Sequence[ArrayT], exponent: Any) -> list[ArrayT]:
    """Multiply a train by ``2**exponent`` in equal shares, so that no partial product overflows."""
    if isinstance(exponent, int) and not exponent:
        return list(cores)
    count = len(cores)
    return [
        times_power_of_two(core, exponent * (k + 1) // count - exponent * k // count)
        for k, core in enumerate(cores)
    ]


def svd(matrix: Float[ArrayT, "m n"]) -> tuple[ArrayT, ArrayT, ArrayT]:
    """The thin SVD. A traced matrix with NaN or infinity gives NaN, where LAPACK might hang."""
    if isinstance(matrix, np.ndarray):
        require_finite([matrix], "an intermediate result, which overflowed")
        return np.linalg.svd(matrix, full_matrices=False)
    finite = jnp.isfinite(matrix).all()
    u, s, vt = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, u, jnp.nan), s, vt


def qr(matrix: Float[ArrayT, "m n"]) -> tuple[Float[ArrayT, "m k"], Float[ArrayT, "k n"]]:
    """The thin QR factorisation. Its derivative covers wide and rank-deficient matrices."""
    return np.linalg.qr(matrix) if isinstance(matrix, np.ndarray) else _qr(matrix)


@jax.custom_jvp
def _qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


@_qr.defjvp
def _qr_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    (matrix,), (change,) = primals, tangents
    q, r = _qr(matrix)
    size = len(r)
    # Columns are scaled first, so that only true dependence counts as rank deficiency.
    lengths = jax.lax.stop_gradient(jnp.abs(r).max(axis=0))
    lengths = jnp.where(lengths > 0, lengths, 1)
    scaled, cutoff = r / lengths, max(matrix.shape) * jnp.finfo(r.dtype).eps
    inside = matmul(q.T, change)
    lower = jnp.tril(
        matmul((inside / lengths)[:, :size], jnp.linalg.pinv(scaled[:, :size], rtol=cutoff)), -1
    )
    rotation = lower - lower.T  # keeps R triangular
    outside = matmul((change - matmul(q, inside)) / lengths, jnp.linalg.pinv(scaled, rtol=cutoff))
    return (q, r), (matmul(q, rotation) + outside, inside - matmul(rotation, r))


def gram_factor(matrix: Float[ArrayT, "m n"]) -> Float[ArrayT, "m k"]:
    """F with F Fᵀ = M Mᵀ and at most m columns.

    The first derivative of F Fᵀ is exact at any rank.
    """
    if matrix.shape[1] <= matrix.shape[0]:
        return matrix
    xp = namespace(matrix)
    if is_traced(matrix):
        return matmul(matrix, xp.linalg.qr(jax.lax.stop_gradient(matrix).T)[0])
    return xp.linalg.qr(matrix.T, mode="r").T


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_subspace(matrix: Float[Array, "m n"], rank: int) -> Float[Array, "m rank"]:
    """Leading left singular vectors. Only their span is differentiated, so values may repeat."""
    return svd(matrix)[0][:, :rank]


@leading_subspace.defjvp
def _leading_subspace_jvp(
    rank: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Any, Any]:
    (matrix,), (change,) = primals, tangents
    u, s, vt = svd(matrix)
    scale = jnp.where(s[0] > 0, s[0], 1)
    s, change = s / scale, change / scale
    noise = max(matrix.shape) * jnp.finfo(s.dtype).eps

    def inverse(values: Array) -> Array:
        return jnp.where(values > noise, 1 / jnp.where(values > noise, values, 1), 0)

    moved = matmul(change, vt.T)
    inside = matmul(u.T, moved)
    kept, dropped = s[None, :rank], s[rank:, None]
    # Where the cut falls between equal values there is no derivative, and the span is held.
    turn = inside[rank:, :rank] * kept + inside[:rank, rank:].T * dropped
    turn *= inverse(kept - dropped) * inverse(kept + dropped)
    outside = (moved[:, :rank] - matmul(u, inside[:, :rank])) * inverse(kept)
    return u[:, :rank], matmul(u[:, rank:], turn) + outside


def first_order_only(message: str) -> Callable[[Any], Any]:
    """An identity whose second derivative raises NotImplementedError with ``message``."""

    @jax.custom_jvp
    def differentiated(tree: Any) -> Any:
        return tree

    @differentiated.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(message)

    @jax.custom_jvp
    def identity(tree: Any) -> Any:
        return tree

    identity.defjvp(lambda primals, tangents: (differentiated(primals[0]), tangents[0]))
    return identity
