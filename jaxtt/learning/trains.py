"""From a sparse expansion to a train."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..backend import Array, namespace, offloaded
from ..trains import Truncation
from .terms import Terms

_LARGE = 256  # from this size on, an unfolding's subspace comes from its Gram matrix
_GRAM_TOL = 1e-5  # which resolves no finer a tolerance


def principal_outputs(
    coefficients: Float[np.ndarray, "m outputs"], tol: float
) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "outputs k"]]:
    """The coefficients in as few orthonormal directions as ``tol`` allows, and those directions."""
    directions = np.asarray(Truncation(tol, None, 1, coefficients.dtype).subspace(coefficients.T))
    return coefficients @ directions, directions


def to_cores(
    terms: Terms, coefficients: Float[np.ndarray, "m k"], sizes: Sequence[int], tol: float
) -> list[np.ndarray]:
    """The train of an expansion to the relative error ``tol``. The k outputs are its first rank.

    This is a TT-SVD that keeps one column for each distinct tail of the terms.
    """
    truncation = Truncation(tol, None, len(sizes) - 1, coefficients.dtype)
    cores, tails, carried = [], terms, coefficients.T
    for size in sizes:
        degrees = tails[:, 0]
        tails, column = np.unique(tails[:, 1:], axis=0, return_inverse=True)
        core = np.zeros((len(carried), size, len(tails)), dtype=carried.dtype)
        core[:, degrees, column.ravel()] = carried
        if tails.shape[1]:
            unfolding = core.reshape(-1, len(tails))
            if tol > _GRAM_TOL and min(unfolding.shape) > _LARGE:
                kept = _subspace_by_gram(core, truncation)
            else:
                kept = np.asarray(truncation.subspace(unfolding))
            core, carried = kept.reshape(len(core), size, -1), kept.T @ unfolding
        cores.append(core)
    return cores


@offloaded(lambda rows: rows[0] ** 2 * (rows[1] + 4 * rows[0]))
def principal_rows(rows: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The eigenvalues of their Gram matrix from the largest on, and its eigenvectors."""
    squares, vectors = namespace(rows).linalg.eigh(rows @ rows.T)
    return squares[::-1], vectors[:, ::-1]


def _subspace_by_gram(
    core: Float[np.ndarray, "r d tails"], truncation: Truncation
) -> Float[np.ndarray, "r*d rank"]:
    """Few tails follow a high degree, so each slice first shrinks to the span of its columns."""
    bases = []
    for part in core.swapaxes(0, 1):
        columns = part[:, part.any(axis=0)]
        is_narrow = columns.shape[1] < len(part)
        bases.append(np.linalg.qr(columns)[0] if is_narrow else np.eye(len(part)))
    rows = np.vstack([basis.T @ core[:, k] for k, basis in enumerate(bases)])
    squares, vectors = principal_rows(rows)
    kept = vectors[:, : truncation.rank(np.sqrt(squares.clip(0)))]
    parts = np.split(kept, np.cumsum([basis.shape[1] for basis in bases])[:-1])
    slices = [basis @ part for basis, part in zip(bases, parts, strict=True)]
    return np.stack(slices, axis=1).reshape(-1, kept.shape[1])
