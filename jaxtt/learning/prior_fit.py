"""The start of ALS under the paper's rules: damped least squares on a set chosen beforehand."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from ..backend import bucket, kernel, pad_to, to_host

_INTERACTION = (
    0.75  # mixed terms exceed the product of their factors by this power of a multinomial
)


def largest_indices(
    sizes: Sequence[Float[np.ndarray, " _"]], count: int
) -> Int[np.ndarray, "m modes"]:
    """About ``count`` multi-indices with the largest expected coefficients, the zero index first.

    ``sizes[k][j]`` is the expected size of the term of degree j in variable k alone, relative to
    the constant term. All these terms are in the set, even if they are more than ``count``.
    """
    count = max(count, 1 + sum(len(size) - 1 for size in sizes))
    indices, scores = np.zeros((1, 0), dtype=int), np.zeros(1)
    for size in sizes:
        degrees = np.arange(len(size))
        total = indices.sum(axis=1)[:, None]
        mixing = gammaln(total + degrees + 1) - gammaln(total + 1) - gammaln(degrees + 1)
        grown = scores[:, None] + np.log(np.maximum(size, 1e-300)) + _INTERACTION * mixing
        single = (indices > 0).sum(axis=1)[:, None] + (degrees > 0) <= 1
        best = np.sort(np.argsort(np.where(single, -np.inf, -grown).ravel(), kind="stable")[:count])
        rows, degree = np.divmod(best, len(size))
        indices, scores = np.column_stack([indices[rows], degree]), grown.ravel()[best]
    return indices


@kernel
def gramian_spectrum(
    rows: Float[jax.Array, "m n"], used: Float[jax.Array, " m"]
) -> tuple[Float[jax.Array, " m"], Float[jax.Array, "m m"]]:
    """Eigenvalues and vectors of rows @ rowsᵀ.

    Padding gets the mean eigenvalue, never the least.
    """
    gramian = jnp.matmul(rows, rows.T, precision="highest")
    gramian += jnp.diag((1 - used) * jnp.trace(gramian) / used.sum())
    values, vectors = jnp.linalg.eigh(gramian, symmetrize_input=False)
    return values, vectors


class DampedLeastSquares:
    """Weighted least squares with one design matrix, and the check of its empirical Gramian."""

    def __init__(self, design: Float[np.ndarray, "n m"], weights: Float[np.ndarray, " n"]) -> None:
        count, size = design.shape
        self._roots = np.sqrt(weights / count)
        self._rows = design.T * self._roots
        padded = bucket(size, 128)
        shape = (padded, bucket(count, 4 * padded, fine_from=count))
        values, vectors = gramian_spectrum(
            pad_to(self._rows, shape), pad_to(np.ones(size, design.dtype), [padded])
        )
        self._values, vectors = to_host((values, vectors))
        self._vectors = vectors[:size]
        self.smallest_eigenvalue = float(self._values[0])

    def solve(self, values: Float[np.ndarray, "n k"], floor: float) -> Float[np.ndarray, "m k"]:
        """The coefficients. Directions with an eigenvalue below ``floor`` are damped."""
        inverse = (self._vectors / np.maximum(self._values, floor)) @ self._vectors.T
        projection = (inverse @ self._rows) * self._roots
        # Row 0 is the constant. Taking it out first keeps the damping away from it.
        mean = (self._roots**2 @ values) / (self._roots**2).sum()
        coefficients = projection @ values - np.outer(projection.sum(axis=1), mean)
        coefficients[0] += mean
        return coefficients

    def shrunk(
        self, coefficients: Float[np.ndarray, "m k"], values: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, "m k"]:
        """Each coefficient less the share of it that is likely to be noise, after James and Stein.

        What the index set misses of the values leaks into all coefficients, and at high degrees it
        can be most of them.
        """
        size, count = self._rows.shape
        residual = self._roots[:, None] * values - self._rows.T @ coefficients
        # Sample by sample, since a high degree sees other samples than a low one.
        influence = (self._vectors / self._values.clip(1e-3)) @ self._vectors.T @ self._rows
        noise = influence**2 @ (residual**2).sum(axis=1) * count / max(count - size, 1)
        noise[0] = 0
        squares = (coefficients**2).sum(axis=1)
        return coefficients * (1 - noise / np.maximum(squares, noise + 1e-300))[:, None]
