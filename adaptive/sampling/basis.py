"""Orthonormal spatial functions that span the solutions at hand."""

import numpy as np
from jaxtyping import Float

from jaxtt.backend import in_blocks

from ..discrete import DiscreteProblem

_BLOCK = 64  # solutions that are taken in together
_NOISE = 1e-13  # relative to a solution, what is smaller is rounding
_RESOLVED = 1e-12  # the share of its largest eigenvalue that a Gram matrix tells from zero


class SpatialBasis:
    """Functions of the varying nodes, orthonormal in typical energy, for solutions less a lift.

    It only ever grows, so coordinates stay valid with zeros added.

    Attributes:
        is_lift: which functions extend random Dirichlet values. The others are zero there.
    """

    def __init__(self, discrete: DiscreteProblem, tol: float) -> None:
        self._discrete, self._tol = discrete, max(tol, _NOISE)
        self._varying, self._metric = discrete.boundary.varying, discrete.energy_metric
        self._lift = np.zeros(len(self._varying)) if discrete.lift is None else discrete.lift
        self.functions, self.is_lift = np.zeros((self._metric.shape[0], 0)), np.zeros(0, dtype=bool)
        self.lift = self._lift - discrete.boundary.level
        """Less a constant, so that differences keep their digits."""
        self.lift_square = discrete.lift_square(1)

    def __len__(self) -> int:
        return self.functions.shape[1]

    def include(self, solutions: Float[np.ndarray, "n size"]) -> Float[np.ndarray, "n k"]:
        """Grow until each solution is spanned to the tolerance, and return their coordinates."""
        images = []
        for block in in_blocks(solutions, _BLOCK):
            changes = (block - self._lift).T
            inner = changes[self._varying]
            images.append(self._metric @ inner)
            norms = np.sqrt((inner * images[-1]).sum(axis=0).clip(0) + self.lift_square)
            parts = {False: inner}
            if self._discrete.boundary.given.random and len(block):
                lifts = self._discrete.residuals.extended(changes)[self._varying]
                parts = {True: lifts, False: inner - lifts}
            for is_lift, part in parts.items():
                self._span(part, norms, is_lift)
        return np.vstack([image.T @ self.functions for image in images])

    def include_tests(self, functions: Float[np.ndarray, "size n"]) -> None:
        """The same for functions that are zero on the Dirichlet boundary."""
        for block in in_blocks(functions[self._varying].T, _BLOCK):
            self._span(block.T, np.sqrt((block.T * (self._metric @ block.T)).sum(axis=0)), False)

    def _span(
        self, columns: Float[np.ndarray, "varying n"], norms: Float[np.ndarray, " n"], is_lift: bool
    ) -> None:
        rest = columns / np.where(norms > 0, norms, 1)
        while len(norms) and self._add(rest := self._outside(rest, is_lift), is_lift):
            pass

    def with_lift(self) -> Float[np.ndarray, "size _"]:
        """The ``lift`` and then the functions, at all nodes."""
        columns = np.zeros((len(self.lift), 1 + len(self)))
        columns[:, 0], columns[self._varying, 1:] = self.lift, self.functions
        return columns

    def nodal(self, coordinates: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "size n"]:
        """The functions with their ``lift``."""
        values = np.tile(self.lift[:, None], len(coordinates))
        values[self._varying] += self.functions @ coordinates.T
        return values

    def lift_duals(self) -> Float[np.ndarray, "random k"]:
        """From changes of the random Dirichlet values to coordinates."""
        is_random = ~self._discrete.boundary.free[self._varying]
        return (self._metric[is_random] @ self.functions) * self.is_lift

    def _outside(
        self, columns: Float[np.ndarray, "varying n"], is_lift: bool
    ) -> Float[np.ndarray, "varying n"]:
        # The two kinds are orthogonal by their making.
        is_alike = (self.is_lift == is_lift)[:, None]
        for _ in range(2):  # The second round removes the rounding of the first.
            inside = is_alike * (self.functions.T @ (self._metric @ columns))
            columns = columns - self.functions @ inside
        return columns

    def _add(self, columns: Float[np.ndarray, "varying n"], is_lift: bool) -> bool:
        """The directions that the Gram matrix resolves. Returns whether others may be left."""
        squares, vectors = np.linalg.eigh(columns.T @ (self._metric @ columns))
        kept = squares > max(self._tol**2, _RESOLVED * squares[-1])
        if kept.any():
            new = columns @ (vectors[:, kept] / np.sqrt(squares[kept]))[:, ::-1]
            new = self._outside(new, is_lift)
            factor = np.linalg.cholesky(new.T @ (self._metric @ new))
            self.functions = np.hstack([self.functions, new @ np.linalg.inv(factor).T])
            self.is_lift = np.append(self.is_lift, np.full(kept.sum(), is_lift))
        return bool(_RESOLVED * squares[-1] > self._tol**2)
