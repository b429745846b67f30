"""The errors of the goals' functions, at fresh points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxtt.learning import ValidationPoints
from jaxtt.polynomials import FunctionalTT

from ..estimators import SAFETY, STANDARD_ERRORS
from .mesh_errors import mesh_errors
from .samples import GoalSamples

MEAN_ERRORS = 2.6  # standard errors of a mean, which hold it 99 times in 100
_ROUNDING = 1e-13  # of a goal's size


@dataclass(frozen=True, eq=False)
class GoalErrors:
    """Absolute root mean squares, with their allowance for chance."""

    scatter: Float[np.ndarray, " goals"]
    """Of the functions about their samples."""
    fit: Float[np.ndarray, " goals"]
    """The same, or for an expected quantity what that leaves in the mean."""
    projection: Float[np.ndarray, " goals"]
    mesh: Float[np.ndarray, " goals"]
    cells: Float[np.ndarray, "goals m"]
    """They sum to ``mesh``."""
    sizes: Float[np.ndarray, " goals"]
    """Of the goals themselves."""
    products: Float[np.ndarray, " goals"]
    """Of the primal and the dual solution's energy norms."""

    @property
    def total(self) -> Float[np.ndarray, " goals"]:
        return self.beside(self.fit)

    def beside(self, fit: Float[np.ndarray, " goals"]) -> Float[np.ndarray, " goals"]:
        """The mesh's and the projection's errors often have one sign, and the fit's has none."""
        return np.hypot(fit, self.projection + self.mesh) + _ROUNDING * self.sizes


class Check:
    """It gathers batches of points at which the primal and the dual problems are solved.

    Args:
        left_out, mean_noise: the fit's own estimates of each function's error, and of its mean's.
    """

    def __init__(
        self,
        samples: GoalSamples,
        functions: Sequence[FunctionalTT],
        left_out: Float[np.ndarray, " goals"],
        mean_noise: Float[np.ndarray, " goals"],
    ) -> None:
        self._samples, self.functions = samples, list(functions)
        self._left_out, self._mean_noise = left_out, mean_noise
        self._is_expected = samples.functionals.is_expected
        self._batches: list[tuple[np.ndarray, ...]] = []
        self._cells: np.ndarray | float = 0.0
        self._validation: tuple[np.ndarray, np.ndarray] | None = None

    def validate(self, points: ValidationPoints) -> None:
        """Measure the fit at many points, if they are cheap. Expected quantities get their mean
        from them, with the function as a control variate.
        """
        if (projected := self._samples.projected(points.y)) is None:
            return
        misses = self._fitted(points.y) - projected
        shifts = points.weights @ misses
        for k in np.flatnonzero(self._is_expected):
            self.functions[k] = self.functions[k] - shifts[k]
        self._validation = points.weights, misses - self._is_expected * shifts
        self._mean_noise = np.linalg.norm(points.weights[:, None] * (misses - shifts), axis=0)

    def add(self, points: ValidationPoints) -> None:
        functionals, y = self._samples.functionals, points.y
        solutions = functionals.solved(y, with_primal=True)
        exact, projected = functionals.of_solutions(y, solutions[0]), self._samples.projected(y)
        cells, products = mesh_errors(functionals, y, solutions, exact)
        mesh, sampled = cells.sum(axis=1), exact if projected is None else projected
        self._cells = self._cells + (cells @ (points.weights * mesh)[:, :, None])[:, :, 0]
        parts = (self._fitted(y) - sampled, sampled - exact, mesh.T, exact, products.T)
        self._batches.append((points.weights, *parts))

    def errors(self, standard_errors: float = STANDARD_ERRORS) -> GoalErrors:
        weights, misses, projection, mesh, exact, products = (
            np.concatenate(part) for part in zip(*self._batches, strict=True)
        )

        def rms(
            weights: np.ndarray, values: np.ndarray, more: float = standard_errors
        ) -> np.ndarray:
            units = np.abs(values).max(axis=0) + 1e-300
            shares, squares = weights / weights.sum(), (values / units) ** 2
            mean = shares @ squares
            return units * np.sqrt(mean + more * np.sqrt(shares**2 @ (squares - mean) ** 2))

        scatter = SAFETY * np.maximum(rms(*self._validation or (weights, misses)), self._left_out)
        in_mean = np.minimum(scatter, MEAN_ERRORS * self._mean_noise)
        cells, mesh = np.asarray(self._cells), SAFETY * rms(weights, mesh)
        return GoalErrors(
            scatter,
            np.where(self._is_expected, in_mean, scatter),
            SAFETY * rms(weights, projection),
            mesh,
            cells * (mesh / cells.sum(axis=1).clip(1e-300))[:, None],
            rms(weights, exact, 0),
            rms(weights, products, 0),
        )

    def _fitted(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n goals"]:
        return np.column_stack([function(y) for function in self.functions])
