"""Samples that are fitted or held out, and the ridge regression of ALS on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from ..polynomials import Basis
from ..trains import contract_rows

EXACT = 1e-26  # a mean squared error that is rounding noise
_TAIL_ALLOWANCE = 0.25
_OPTIMISM, _FEW = 0.5, 60


@dataclass(frozen=True, eq=False)
class Samples:
    """The first ``fitted`` samples are fitted, and the others are held out."""

    bases: Sequence[Basis]
    y: Float[np.ndarray, "n variables"]
    polynomials: list[Float[np.ndarray, "_ n"]]
    """Each variable's, at the samples."""
    values: Float[np.ndarray, "outputs n"]
    """Times the roots, and scaled to a variance of about 1."""
    roots: Float[np.ndarray, " n"]
    """Of the weights."""
    fitted: int

    @classmethod
    def of(
        cls,
        bases: Sequence[Basis],
        sizes: Sequence[int],
        y: Float[np.ndarray, "n variables"],
        weights: Float[np.ndarray, " n"],
        values: Float[np.ndarray, "n outputs"],
    ) -> "Samples":
        columns, roots = zip(bases, y.T, sizes, strict=True), np.sqrt(weights / weights.mean())
        tables = [basis.values(column, size).T for basis, column, size in columns]
        return cls(bases, y, tables, values.T * roots, roots, len(y))

    def split(self, is_held: Bool[np.ndarray, " n"]) -> "Samples":
        order, fitted = np.argsort(is_held, kind="stable"), int((~is_held).sum())
        polynomials = [np.ascontiguousarray(table[:, order]) for table in self.polynomials]
        values, roots = self.values[:, order], self.roots[order]
        return Samples(self.bases, self.y[order], polynomials, values, roots, fitted)

    def predict(self, cores: Sequence[np.ndarray]) -> Float[np.ndarray, "outputs n"]:
        return contract_rows(cores, [table.T for table in self.polynomials]).T * self.roots

    def held_out_misses(
        self, predicted: Float[np.ndarray, "outputs n"]
    ) -> Float[np.ndarray, "_ outputs"]:
        return (predicted - self.values)[:, self.fitted :].T

    def held_out_square(self, predicted: Float[np.ndarray, "outputs n"]) -> float:
        return float((self.held_out_misses(predicted) ** 2).sum(axis=1).mean())


def error_factor(
    misses: Float[np.ndarray, "n k"], count: int, chosen: float
) -> Float[np.ndarray, "n k"]:
    """Of the error's covariance, from the held-out ones among ``count`` samples.

    It is raised if few samples make most of it. Such errors gather in corners that the held-out
    samples more often miss than hit.
    """
    squares = (misses**2).sum(axis=1)
    kurtosis = max(((squares / (squares.mean() or 1)) ** 2).mean(), 3)  # 3 for normal noise
    # The share chosen of them also chose the model, which flatters it if they are few.
    allowance = (1 + _TAIL_ALLOWANCE * (1 - 3 / kurtosis)) * (
        1 + chosen * _OPTIMISM / (1 + count / _FEW)
    )
    return misses * (allowance / math.sqrt(len(misses)))


def ridge(
    rows: Float[np.ndarray, "k n"], samples: Samples, penalties: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "outputs k"]:
    """The c that minimises ‖c @ rows − values‖² + Σ penalties · c² on the fitted samples."""
    rows, targets = rows[:, : samples.fitted], samples.values[:, : samples.fitted]
    gramian = rows @ rows.T
    # This shift keeps the factorisation safe, and the second round undoes its effect.
    np.fill_diagonal(gramian, gramian.diagonal() * (1 + 1e-13) + penalties)
    factor, failure = lapack.dpotrf(gramian.T, lower=1, clean=0)
    found = np.zeros((len(targets), len(rows)))
    for _ in range(0 if failure else 2):
        residual = (targets - found @ rows) @ rows.T - penalties * found
        found += lapack.dpotrs(factor, residual.T, lower=1)[0].T
    return found
