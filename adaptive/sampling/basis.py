"""Orthonormal spatial functions that span the solutions at hand."""

import numpy as np
from jaxtyping import Float

from jaxtt.backend import in_blocks

from ..discrete import DiscreteProblem

_BLOCK = 64  # solutions that are taken in together
_NOISE = 1e-13  # relative to a solution, what is smaller is rounding
_RESOLVED = 1e-12  # the share of its largest eigenvalue that a Gram matrix tells from zero


class SpatialBasis:
    """Functions of the free nodes, orthonormal in typical energy. They span solutions less a lift.

    It only ever grows, so coordinates stay valid with zeros added.
    """

    def __init__(self, discrete: DiscreteProblem, tol: float) -> None:
        metric = discrete.residuals.metric
        self._free, self._metric, self._tol = discrete.boundary.free, metric, max(tol, _NOISE)
        self._lift = np.zeros(len(self._free)) if discrete.lift is None else discrete.lift
        self.functions = np.zeros((metric.shape[0], 0))
        self.lift = self._lift - discrete.boundary.level
        """Less a constant, so that differences keep their digits."""
        self.lift_square = discrete.lift_square(discrete.typical)

    def __len__(self) -> int:
        return self.functions.shape[1]

    def include(self, solutions: Float[np.ndarray, "n size"]) -> Float[np.ndarray, "n k"]:
        """Grow until each solution is spanned to the tolerance, and return their coordinates."""
        images = []
        for block in in_blocks(solutions, _BLOCK):
            inner = (block - self._lift)[:, self._free].T
            images.append(self._metric @ inner)
            norms = np.sqrt((inner * images[-1]).sum(axis=0).clip(0) + self.lift_square)
            rest = inner / np.where(norms > 0, norms, 1)
            while len(block) and self._add_directions(rest := self._outside(rest)):
                pass
        return np.vstack([image.T @ self.functions for image in images])

    def nodal(self, coordinates: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "size n"]:
        """The functions with their ``lift``."""
        values = np.tile(self.lift[:, None], len(coordinates))
        values[self._free] += self.functions @ coordinates.T
        return values

    def _outside(self, columns: Float[np.ndarray, "free n"]) -> Float[np.ndarray, "free n"]:
        for _ in range(2):  # The second round removes the rounding of the first.
            columns = columns - self.functions @ (self.functions.T @ (self._metric @ columns))
        return columns

    def _add_directions(self, columns: Float[np.ndarray, "free n"]) -> bool:
        """Those that the Gram matrix resolves. Returns whether others may be left."""
        squares, vectors = np.linalg.eigh(columns.T @ (self._metric @ columns))
        kept = squares > max(self._tol**2, _RESOLVED * squares[-1])
        if kept.any():
            new = self._outside(columns @ (vectors[:, kept] / np.sqrt(squares[kept]))[:, ::-1])
            factor = np.linalg.cholesky(new.T @ (self._metric @ new))
            self.functions = np.hstack([self.functions, new @ np.linalg.inv(factor).T])
        return bool(_RESOLVED * squares[-1] > self._tol**2)
