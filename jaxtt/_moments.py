"""Moments of polynomials from their cores. Slice 0 of a core belongs to the constant."""

from collections.abc import Sequence

from jaxtyping import Float

from ._arrays import Array, namespace
from ._linalg import apply_right, matmul


def sandwich(core: Float[Array, "r n s"], gram: Float[Array, "s s"]) -> Float[Array, "r r"]:
    """Σ_μ C_μ G C_μᵀ."""
    size = core.shape[1] * core.shape[2]
    return matmul(apply_right(core, gram).reshape(len(core), size), core.reshape(len(core), size).T)


def right_moments(
    cores: Sequence[Array], like: Array
) -> list[tuple[Float[Array, "r 1"], Float[Array, "r r"]]]:
    """For each bond, the mean and covariance of the functions to its right."""
    xp = namespace((cores, like))
    moments = [(xp.ones((1, 1), like.dtype), xp.zeros((1, 1), like.dtype))]
    for core in reversed(cores):
        mean, covariance = moments[-1]
        varying = apply_right(core[:, 1:], mean)[:, :, 0] if core.shape[1] > 1 else core[:, :0, 0]
        moments.append(
            (matmul(core[:, 0], mean), sandwich(core, covariance) + matmul(varying, varying.T))
        )
    return moments[::-1]
