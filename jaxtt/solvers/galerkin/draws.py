"""Random points of a Gauss grid, and the coefficients' train contracted with them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float


class TailDraws:
    """Draws of the parameters after each bond. All bonds share them, and more are made on demand.

    A high degree lives on outer Gauss points of little weight. So a share of each parameter's draws
    is uniform over its points, and importance weights make up for that.

    Args:
        cores: the train of the factors on the grid.
        weights: each core's Gauss weights.
    """

    def __init__(
        self, cores: Sequence[np.ndarray], weights: Sequence[np.ndarray], rng: np.random.Generator
    ) -> None:
        self._cores, self._weights, self._rng = cores, weights, rng
        outer = np.array([len(each) - 2 for each in weights])
        shares = np.minimum(outer / np.cumsum(outer[::-1])[::-1].clip(1), 0.5)
        self._densities = [(1 - a) * w + a / len(w) for a, w in zip(shares, weights, strict=True)]
        self._factors = [np.zeros((0, core.shape[2])) for core in cores]
        self._ratios = [np.zeros(0)] * len(cores)
        self.means = [np.ones(1)]
        """The mean of the factors after each core."""
        for core, each in zip(cores[:0:-1], weights[:0:-1], strict=True):
            self.means.insert(0, core @ self.means[0] @ each)

    def after(
        self, mode: int, count: int
    ) -> tuple[Float[np.ndarray, "count s"], Float[np.ndarray, " count"]]:
        """Return the factors after a core at the first ``count`` draws, and the draws' weights."""
        if (missing := count - len(self._ratios[mode])) > 0:
            self._draw(mode, missing)
        ratios = self._ratios[mode][:count]
        return self._factors[mode][:count], ratios / ratios.sum()

    def _draw(self, first: int, count: int) -> None:
        factors, ratios = np.ones((count, 1)), np.ones(count)
        for mode in range(len(self._cores) - 1, first - 1, -1):
            self._factors[mode] = np.vstack([self._factors[mode], factors])
            self._ratios[mode] = np.append(self._ratios[mode], ratios)
            core, density = self._cores[mode], self._densities[mode]
            levels = (self._rng.permutation(count) + self._rng.random(count)) / count
            points = np.searchsorted(np.cumsum(density)[:-1], levels)
            ratios = ratios * (self._weights[mode] / density)[points]
            later, factors = factors, np.empty((count, len(core)))
            for point in np.unique(points):
                factors[points == point] = later[points == point] @ core[:, point].T
