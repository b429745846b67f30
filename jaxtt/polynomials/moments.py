"""Moments of polynomials from their cores. Slice 0 of a core belongs to the constant."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..backend import Array, apply_right, matmul, namespace


def rounding_noise(dtype: np.dtype) -> float:
    """A relative variation below this one may be rounding alone."""
    return float(np.finfo(dtype).eps) ** 0.8


def faint_level(dtype: np.dtype) -> float:
    """An output that is this much smaller than another may be that one's rounding error."""
    return 100 * float(np.finfo(dtype).eps)


def sandwich(
    core: Float[Array, "r n s"], gram: Float[Array, "*batch s s"]
) -> Float[Array, "*batch r r"]:
    """Σ_μ C_μ G C_μᵀ."""
    r, n, s = core.shape
    moved = matmul(core.reshape(r * n, s), gram).reshape(*gram.shape[:-2], r, n * s)
    return matmul(moved, core.reshape(r, n * s).T)


def right_moments(
    cores: Sequence[Array], like: Array
) -> list[tuple[Float[Array, "r 1"], Float[Array, "r r"]]]:
    """For each bond, the mean and covariance of the functions to its right."""
    xp = namespace((cores, like))
    moments = [(xp.ones((1, 1), like.dtype), xp.zeros((1, 1), like.dtype))]
    for core in reversed(cores):
        mean, covariance = moments[-1]
        varying = apply_right(core[:, 1:], mean)[:, :, 0]
        moments.append(
            (matmul(core[:, 0], mean), sandwich(core, covariance) + matmul(varying, varying.T))
        )
    return moments[::-1]


def sobol_indices(
    head: Float[Array, "outputs r"], cores: Sequence[Array]
) -> list[Float[Array, "outputs variables"]]:
    """First-order and total indices. Each is a sum of squares, so small ones do not cancel."""
    xp = namespace((head, cores))
    if not cores:
        return [xp.zeros((len(head), 0), head.dtype)] * 2
    peaks = xp.abs(head).max(axis=1, keepdims=True)
    head = head / xp.where(peaks > 0, peaks, 1)
    moments = right_moments(cores, head)
    firsts, owns, left_mean = [], [], head
    for core, (mean, covariance) in zip(cores, moments[1:], strict=True):
        varying = core[:, 1:]
        firsts.append((matmul(left_mean, apply_right(varying, mean)[:, :, 0]) ** 2).sum(axis=1))
        owns.append(sandwich(varying, covariance + matmul(mean, mean.T)))
        left_mean = matmul(left_mean, core[:, 0])

    totals = (_by_outputs if 2 * len(head) < len(cores) else _by_variables)(head, cores, owns)
    variance = (matmul(head, moments[0][1]) * head).sum(axis=1, keepdims=True)
    # Rounding leaks the mean into the other terms.
    square = variance + matmul(head, moments[0][0]) ** 2
    divisor = xp.where(variance > rounding_noise(head.dtype) ** 2 * square, variance, xp.inf)
    return [(xp.stack(parts, axis=1) / divisor).clip(0, 1) for parts in (firsts, totals)]


def _by_outputs(head: Array, cores: Sequence[Array], owns: Sequence[Array]) -> list[Array]:
    """The total effects, with one Gram matrix for each output carried to the right."""
    totals, grams = [], head[:, :, None] * head[:, None, :]
    for core, own in zip(cores, owns, strict=True):
        totals.append((grams * own).sum(axis=(1, 2)))
        grams = sandwich(core.transpose(2, 1, 0), grams)
    return totals


def _by_variables(head: Array, cores: Sequence[Array], owns: Sequence[Array]) -> list[Array]:
    """The total effects, with one Gram matrix for each variable carried to the left."""
    xp, grams = namespace((head, cores)), owns[-1][None]
    for core, own in zip(cores[-2::-1], owns[-2::-1], strict=True):
        grams = xp.concatenate([own[None], sandwich(core, grams)])
    return [(matmul(head, gram) * head).sum(axis=1) for gram in grams]
