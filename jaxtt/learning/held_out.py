"""Samples that are fitted or held out, and the ridge regression of ALS on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend import bucket, kernel, pad_to
from ..polynomials import Basis
from ..trains import contract_rows

EXACT = 1e-26  # a mean squared error that is rounding noise


@dataclass(frozen=True, eq=False)
class Samples:
    """The first ``fitted`` samples are fitted, and the others are held out."""

    bases: Sequence[Basis]
    y: Float[np.ndarray, "n variables"]
    polynomials: list[Float[np.ndarray, "_ n"]]
    """Each variable's, at the samples."""
    values: Float[np.ndarray, "outputs n"]
    """Times the roots, and scaled to a mean square of about 1."""
    roots: Float[np.ndarray, " n"]
    """Of the weights."""
    fitted: int

    def split(self, order: np.ndarray, fitted: int) -> "Samples":
        polynomials = [np.ascontiguousarray(table[:, order]) for table in self.polynomials]
        values, roots = self.values[:, order], self.roots[order]
        return Samples(self.bases, self.y[order], polynomials, values, roots, fitted)

    def predict(self, cores: Sequence[np.ndarray]) -> Float[np.ndarray, "outputs n"]:
        return contract_rows(cores, [table.T for table in self.polynomials]).T * self.roots

    def held_out_squares(
        self, predicted: Float[np.ndarray, "outputs n"]
    ) -> Float[np.ndarray, " _"]:
        return ((predicted - self.values)[:, self.fitted :] ** 2).sum(axis=0)

    def held_out_square(self, predicted: Float[np.ndarray, "outputs n"]) -> float:
        return float(self.held_out_squares(predicted).mean())


@kernel
def ridge_step(
    rows: Float[Array, "k n"], targets: Float[Array, "outputs n"], penalties: Float[Array, " k"]
) -> Float[Array, "outputs k"]:
    """The c that minimises ‖c @ rows − targets‖² + Σ penalties · c²."""
    gramian = rows @ rows.T
    # This shift keeps the factorisation safe, and the second round undoes its effect.
    shifted = gramian + jnp.diag(penalties + 1e-13 * jnp.diag(gramian))
    factor = (jnp.linalg.cholesky(shifted, symmetrize_input=False), True)

    def improve(_: int, found: Array) -> Array:
        residual = (targets - found @ rows) @ rows.T - penalties * found
        return found + jax.scipy.linalg.cho_solve(factor, residual.T).T

    return jax.lax.fori_loop(0, 2, improve, jnp.zeros((len(targets), len(rows))))


def ridge(
    rows: Float[np.ndarray, "k n"], samples: Samples, penalties: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "outputs k"]:
    """``ridge_step`` on the fitted samples, in float64 whatever JAX's setting."""
    size, count = bucket(len(rows), 32), bucket(samples.fitted, 256)
    targets = samples.values[:, : samples.fitted]
    with jax.enable_x64(True):
        found = ridge_step(
            pad_to(rows[:, : samples.fitted], (size, count)),
            pad_to(targets, (bucket(len(targets), 1), count)),
            pad_to(penalties, [size], fill=1),
        )
    return np.asarray(found)[: len(targets), : len(rows)]
