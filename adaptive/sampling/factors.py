"""The factors θ_j(y) of fields that are products in their parameters."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxtt.solvers import ProductFactors


class AffineFactors(ProductFactors):
    """The constant 1, and then each of the first ``count`` parameters."""

    def __init__(self, count: int) -> None:
        self.count, self.mixing = count, np.eye(1 + count)

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return np.insert(y[:, : self.count], 0, 1.0, axis=1)

    def f(self, mode: int, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n products"]:
        return np.where(np.arange(1 + self.count) == 1 + mode, y[:, None], 1.0)


@dataclass(frozen=True, eq=False)
class ExponentialFactors(ProductFactors):
    """Combinations of a lognormal field's values exp(rates @ y) at some points."""

    rates: Float[np.ndarray, "products count"]
    mixing: Float[np.ndarray, "terms products"]

    def __call__(self, y: Float[np.ndarray, "n modes"]) -> Float[np.ndarray, "n terms"]:
        return np.exp(y[:, : self.rates.shape[1]] @ self.rates.T) @ self.mixing.T

    def f(self, mode: int, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n products"]:
        return np.exp(np.outer(y, self.rates[:, mode : mode + 1].sum(axis=1)))
