"""Randomised rounding of sums and products, whose large cores are never formed.

The method is randomise-then-orthogonalise, by Al Daas, Ballard, Cazeaux, Hallman, Międlar, Pasha,
Reid and Saibaba, with one more sweep that projects the large train itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..backend import (
    Array,
    ArrayT,
    apply_left,
    matmul,
    namespace,
    normalise,
    offloaded,
    qr,
    require_finite,
    unwrap,
)
from .rounding import Truncation, once_differentiable, truncate
from .train import TT, Trusted, common_cores

Site = Sequence[Array]
"""The operands' cores for one mode."""
Left = Callable[[Float[Array, "a r"], Site], Float[Array, "a n s"]]
"""Multiplies the large core of a site by a matrix from the left."""

_OVERSAMPLING = 10
_HELD_OUT = 8  # columns of a sketch that only measure what the others miss
_BLOCK_ENTRIES = 2**21


def round_sum(
    trains: Sequence[TT], *, tol: float | None = None, max_rank: int | None = None, seed: int = 0
) -> TT:
    """``sum(trains).round(...)``, at a cost that is linear in the number of trains.

    The options and errors are those of ``TT.round``, but ``tol`` holds with high probability only.
    With ``max_rank`` the error is close to that of ``round``.
    """
    if isinstance(trains, TT) or not len(trains := list(trains)):
        raise ValueError("round_sum takes a list of at least one train.")
    widest = max(trains, key=lambda train: train.dtype.itemsize)
    sites = list(zip(*(common_cores(widest, train)[1] for train in trains), strict=True))
    return TT(
        Trusted(_round(_left_of_sum, sites, len(trains), sum, tol, max_rank, seed, "round_sum"))
    )


def round_product(
    first: TT, second: TT, *, tol: float | None = None, max_rank: int | None = None, seed: int = 0
) -> TT:
    """``(first * second).round(...)``, without the cores of squared ranks. See ``round_sum``."""
    return TT(Trusted(product_cores(*common_cores(first, second), tol, max_rank, seed)))


def product_cores(
    first: Sequence[ArrayT],
    second: Sequence[ArrayT],
    tol: float | None,
    max_rank: int | None,
    seed: int,
) -> list[ArrayT]:
    sites = list(zip(first, second, strict=True))
    return _round(_left_of_product, sites, 1, math.prod, tol, max_rank, seed, "round_product")


def _left_of_sum(matrix: Array, site: Site) -> Array:
    xp, (matrix, site) = unwrap((matrix, site))
    blocks = xp.split(matrix, np.cumsum([len(core) for core in site])[:-1].tolist(), axis=1)
    return xp.concatenate(list(map(apply_left, blocks, site)), axis=2)


def _left_of_product(matrix: Array, site: Site) -> Array:
    _, (matrix, (a, b)) = unwrap((matrix, site))
    return product_step(matrix.reshape(-1, len(a), len(b)), a, b).reshape(
        len(matrix), a.shape[1], -1
    )


@offloaded(lambda matrix, a, b: math.prod(matrix) * b[1] * b[2])
def product_step(
    matrix: Float[Array, "c r p"], a: Float[Array, "r n s"], b: Float[Array, "p n q"]
) -> Float[Array, "c n s q"]:
    rows, count = matrix.reshape(-1, len(b)), len(matrix)
    step = max(1, _BLOCK_ENTRIES // (len(rows) * b.shape[2]))
    parts = []
    for start in range(0, a.shape[1], step):
        own, other = (core[:, start : start + step].transpose(1, 0, 2) for core in (a, b))
        half = matmul(rows, other).reshape(len(own), count, len(a), -1)
        parts.append(matmul(own.transpose(0, 2, 1)[:, None], half).swapaxes(0, 1))
    return namespace(parts).concatenate(parts, axis=1)


def _round(
    left: Left,
    sites: Sequence[Site],
    ends: int,
    rank_of: Callable[[list[int]], int],
    tol: float | None,
    max_rank: int | None,
    seed: int,
    name: str,
) -> list[Any]:
    """Sketch with growing ranks until ``tol`` holds. ``ends`` is the large train's outer rank."""
    truncation = Truncation(tol, max_rank, len(sites) - 1, sites[0][0].dtype)
    truncation.check_traceable(sites, name)
    require_finite([core for site in sites for core in site], "the cores")
    _, sites = unwrap(once_differentiable(sites))
    full = max(rank_of([len(core) for core in site]) for site in sites)
    limit = min(full, max_rank + max(_OVERSAMPLING, max_rank // 2) if max_rank else full)
    rank = max(len(core) for site in sites for core in site) + _OVERSAMPLING
    rng = np.random.default_rng(seed)
    ones = np.ones((1, ends), sites[0][0].dtype)
    while True:
        rank = limit if truncation.is_fixed else min(rank, limit)
        factors, _, missed = sketched_factors(left, sites, ones, rank, rank < limit, rng)
        if rank == limit or missed <= max((tol or 0) / 3, 100 * np.finfo(ones.dtype).eps):
            truncation.reserve(2 * missed)
            return truncate(left, sites, ones, factors, truncation)
        rank = 3 * rank // 2


def sketched_factors(
    left: Left,
    sites: Sequence[Site],
    ones: Array,
    rank: int,
    measure: bool,
    rng: np.random.Generator,
) -> tuple[list[Array], Any, float]:
    """Of a projection of this rank: ``right_factors`` after the first core, the power of two that
    the first of them lacks, and its relative error if ``measure``.
    """
    width, sketches = rank + _HELD_OUT * measure, [ones]
    for site in sites[:-1]:
        core = left(sketches[-1], site)
        # Uniform numbers are far quicker to draw than normal ones, and mix as well.
        test = rng.random((width, core.shape[0] * core.shape[1]), ones.dtype) - 0.5
        sketches.append(normalise(matmul(test, core.reshape(-1, core.shape[2])))[0])

    carried, squares, exponent = [ones], 0.0, 0
    for site in sites[:0:-1]:
        core = left(carried[-1], [part.swapaxes(0, -1) for part in site])
        unfolding = core.reshape(-1, core.shape[2])
        image = normalise(matmul(unfolding, sketches.pop().T))[0]
        basis = qr(image[:, : min(rank, core.shape[2])])[0]
        if measure and (size := float((image**2).sum()) / width):
            rest = image[:, rank:] - matmul(basis, matmul(basis.T, image[:, rank:]))
            squares += float((rest**2).sum()) / _HELD_OUT / size
        factor, grown = normalise(matmul(basis.T, unfolding))
        carried, exponent = [*carried, factor], exponent + grown
    return [matrix.T for matrix in reversed(carried)], exponent, math.sqrt(squares)
