"""Rounding through Gram matrices: all matrix products, but with half the digits of a QR sweep.

It tracks its own rounding noise, cancellation included, and gives up where that would show.
"""

from collections.abc import Sequence

import numpy as np

from ..backend import normalise, spread
from .rounding import Truncation

_EPSILON = float(np.finfo(float).eps)
_SMALLEST_TOL = 1e-6
_NOISE_SHARE = 0.01  # of the squared error that is allowed, or that is made anyway
_RANGE, _DRIFT = 1e120, 1e12  # of squares: what is safe, and what is left unscaled


def round_by_gram(
    cores: Sequence[np.ndarray], tol: float | None, max_rank: int | None
) -> list[np.ndarray] | None:
    """As ``round_cores``, or None if this way is not accurate enough."""
    lowers_ranks = max_rank is not None and max(map(len, cores)) > max_rank
    if len(cores) == 1 or not (lowers_ranks if tol is None else tol >= _SMALLEST_TOL):
        return None
    truncation = Truncation(tol, max_rank, len(cores) - 1, np.dtype(float))
    truncation.reserve((tol or 0) * np.sqrt(2 * _NOISE_SHARE))
    with np.errstate(all="ignore"):
        rights = _right_grams(cores)
        if rights is None:
            return None
        rounded, carried, exponent, noise, dropped = [], np.ones((1, 1)), 0, 0.0, 0.0
        for core, (gram, sizes, width) in zip(cores[:-1], rights, strict=True):
            unfolding = (carried @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            shift = 4 * _EPSILON * len(gram) * sizes
            gram.flat[:: len(gram) + 1] += shift
            try:
                matrix = unfolding @ np.linalg.cholesky(gram)
                is_wide = len(matrix) <= matrix.shape[1]
                squares, vectors = np.linalg.eigh(
                    matrix @ matrix.T if is_wide else matrix.T @ matrix
                )
            except np.linalg.LinAlgError:
                return None
            squares, total = squares[::-1].clip(0), squares.sum()
            if not 1 / _RANGE < total < _RANGE:
                return None
            rank = len(squares) if truncation.is_fixed else truncation.rank(np.sqrt(squares))
            rank = min(rank, width, max_rank or rank)
            kept = np.ascontiguousarray(vectors[:, ::-1][:, :rank])
            if not is_wide and squares[rank - 1] > 1e-3 * squares[0]:
                kept = matrix @ (kept / np.sqrt(squares[:rank]))
            elif not is_wide:
                kept = np.linalg.qr(matrix @ kept)[0]
            noise += np.einsum("ab,ab->b", unfolding, unfolding) @ shift / total
            dropped += squares[rank:].sum() / total
            rounded.append(kept.reshape(-1, core.shape[1], rank))
            carried = kept.T @ unfolding
            if not 1 / _DRIFT < total < _DRIFT:
                carried, grown = normalise(carried)
                exponent += grown
    if not noise <= _NOISE_SHARE * (dropped if tol is None else tol**2):
        return None
    return spread([*rounded, (carried @ cores[-1][:, :, 0])[:, :, None]], exponent)


def _right_grams(cores: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray, int]] | None:
    """For each bond: the Gram matrix to its right up to scale, what its diagonal would be without
    cancellation, and a bound on its rank. None if squares leave the float range.
    """
    found = [(np.ones((1, 1)), np.ones(1), 1)]
    for core in cores[:0:-1]:
        gram, sizes, width = found[-1]
        flat = core.reshape(len(core), -1)
        sizes = np.einsum("anb,anb->ab", core, core) @ sizes
        if not 1 / _RANGE < sizes.min() <= (largest := sizes.max()) < _RANGE:
            return None
        gram = (core.reshape(-1, len(gram)) @ gram).reshape(flat.shape) @ flat.T
        gram /= largest
        found.append((gram, sizes / largest, min(len(core), width * core.shape[1])))
    return found[:0:-1]
