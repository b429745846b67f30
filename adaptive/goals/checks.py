"""The errors of the goals' functions, at fresh points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxtt.learning import Tails, ValidationPoints
from jaxtt.polynomials import FunctionalTT

from ..estimators import SAFETY, STANDARD_ERRORS
from .mesh_errors import mesh_errors
from .samples import GoalSamples

MEAN_ERRORS = 2.6  # standard errors of a mean, which hold it 99 times in 100
SPREAD_SHARE = 0.1  # of a goal's standard deviation, is the error that Q − E[Q] may have
_ROUNDING = 1e-13  # of a goal's size
_SOLVER_ERROR = 1e-10  # of the solutions' product, is what an iterative solver leaves in a goal
_CONSTANT = 10  # values that vary by so many times their own error may be those of a constant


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
    varying: Float[np.ndarray, " goals"]
    """The mesh's error less its mean."""
    deviations: Float[np.ndarray, " goals"]
    """The standard deviations of the goals themselves. They are 0 for one that is constant."""
    is_expected: Bool[np.ndarray, " goals"]
    tails: Float[np.ndarray, " goals"]
    """What the affine decomposition misses where the samples do without it."""

    @property
    def spread(self) -> Float[np.ndarray, " goals"]:
        """The errors of Q − E[Q]."""
        return np.hypot(self.scatter, self.projection + self.varying) * (self.deviations > 0)

    @property
    def spread_targets(self) -> Float[np.ndarray, " goals"]:
        """The bounds on ``spread``, which are infinite where only the mean counts."""
        counts = (self.deviations > 0) & ~self.is_expected
        return np.where(counts, SPREAD_SHARE * self.deviations, np.inf)

    def excesses(self, targets: Float[np.ndarray, " goals"]) -> Float[np.ndarray, " goals"]:
        """Return the larger of each goal's two errors, in units of their targets."""
        return np.maximum(self.total / targets.clip(1e-150), self.spread / self.spread_targets)

    @property
    def total(self) -> Float[np.ndarray, " goals"]:
        return self.beside(self.fit)

    @property
    def of_model(self) -> Float[np.ndarray, " goals"]:
        """The errors of the reduced model, which has no fit but keeps to its decomposition."""
        return self.beside(0 * self.fit) + self.tails

    def beside(self, fit: Float[np.ndarray, " goals"]) -> Float[np.ndarray, " goals"]:
        """The mesh's and the projection's errors often have one sign, and the fit's has none."""
        return np.hypot(fit, self.projection + self.mesh) + _ROUNDING * self.sizes


class Check:
    """The goals' errors, from batches of points at which the primal and dual problems are solved.

    Args:
        left_out, mean_noise: the fit's own estimates of each function's error, and of its mean's.
        tails: what the points follow there.
    """

    def __init__(
        self,
        samples: GoalSamples,
        functions: Sequence[FunctionalTT],
        left_out: Float[np.ndarray, " goals"],
        mean_noise: Float[np.ndarray, " goals"],
        tails: Tails | None,
    ) -> None:
        self._tails = tails
        self._samples, self.functions = samples, list(functions)
        self._left_out, self._mean_noise = left_out, mean_noise
        self._is_expected = samples.functionals.is_expected
        self._batches: list[tuple[np.ndarray, ...]] = []
        self._tail_errors = np.zeros(len(self.functions))
        self._cells: np.ndarray | float = 0.0
        self._validation: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def validate(self, points: ValidationPoints) -> None:
        """Measure the fit at many points, if they are cheap. Expected quantities get their mean
        from them, with the function as a control variate.
        """
        if (found := self._samples.projected(points.y)) is None:
            return
        projected, decomposed = found
        self._tail_errors = SAFETY * _rms(points.weights, decomposed - projected, STANDARD_ERRORS)
        misses = _values(self.functions, points.y) - projected
        shifts = points.weights @ misses
        for k in np.flatnonzero(self._is_expected):
            self.functions[k] = self.functions[k] - shifts[k]
        self._validation = points.y, points.weights, projected
        self._misses = misses - self._is_expected * shifts
        self._mean_noise = np.linalg.norm(points.weights[:, None] * (misses - shifts), axis=0)

    def add(self, points: ValidationPoints) -> None:
        functionals, y = self._samples.functionals, points.y
        solutions = functionals.solved(y, with_primal=True)
        exact, projected = functionals.of_solutions(y, solutions[0]), self._samples.projected(y)
        cells, products = mesh_errors(functionals, y, solutions, exact)
        mesh, sampled = cells.sum(axis=1), exact if projected is None else projected[0]
        self._cells = self._cells + (cells @ (points.weights * mesh)[:, :, None])[:, :, 0]
        self._batches.append((y, points.weights, sampled, exact, mesh.T, products.T))

    def errors(self, standard_errors: float = STANDARD_ERRORS) -> GoalErrors:
        y, weights, sampled, exact, mesh, products = self._gathered()
        rms = partial(_rms, standard_errors=standard_errors)
        at, shares, _ = self._validation or (y, weights, sampled)
        misses = self._misses if self._validation else _values(self.functions, y) - sampled
        far = np.hypot(rms(shares, misses), self._beyond(at, shares, misses, 2))
        scatter = SAFETY * np.maximum(far, self._left_out)
        in_mean = MEAN_ERRORS * self._mean_noise + SAFETY * self._beyond(at, shares, misses, 1)
        in_mean = np.minimum(scatter, in_mean)
        cells, whole = np.asarray(self._cells), SAFETY * rms(weights, mesh)
        projection = SAFETY * rms(weights, sampled - exact)
        sizes, products = _rms(weights, exact), _rms(weights, products)

        # The many projections may have met an event that the few exact solves have not.
        noise = _CONSTANT * (_ROUNDING * sizes + _SOLVER_ERROR * products)
        deviations = _deviations(weights, exact)
        is_constant = deviations <= noise
        if self._validation:
            deviations = _deviations(*self._validation[1:])
            is_constant &= deviations <= noise + _CONSTANT * projection
        return GoalErrors(
            scatter=scatter,
            fit=np.where(self._is_expected, in_mean, scatter),
            projection=projection,
            mesh=whole,
            cells=cells * (whole / cells.sum(axis=1).clip(1e-300))[:, None],
            sizes=sizes,
            products=products,
            varying=SAFETY * rms(weights, mesh - weights @ mesh),
            deviations=np.where(is_constant, 0.0, np.maximum(deviations, noise)),
            is_expected=self._is_expected,
            tails=self._tail_errors,
        )

    def misses(self, functions: Sequence[FunctionalTT]) -> Float[np.ndarray, " goals"]:
        """Return how far other functions are from the samples at these points."""
        y, weights, sampled = self._validation or self._gathered()[:3]
        return _rms(weights, _values(functions, y) - sampled)

    def mesh_estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the points, their weights, and each goal's mesh errors and ``products`` there."""
        y, weights, _, _, mesh, products = self._gathered()
        return y, weights, mesh.T, products.T

    def _beyond(
        self,
        y: Float[np.ndarray, "n count"],
        weights: Float[np.ndarray, " n"],
        misses: Float[np.ndarray, "n goals"],
        power: int,
    ) -> Float[np.ndarray, " goals"]:
        """Return the norm of this power of the misses beyond the points' reach."""
        units = np.abs(misses).max(axis=0) + 1e-300
        if self._tails is None:
            return 0 * units
        terms = weights[:, None] * np.abs(misses / units) ** power
        laws = self._samples.functionals.discrete.problem.laws
        return units * self._tails.beyond(laws, y, terms) ** (1 / power)

    def _gathered(self) -> tuple[np.ndarray, ...]:
        y, weights, *parts = map(np.concatenate, zip(*self._batches, strict=True))
        return y, weights / weights.sum(), *parts


def _values(
    functions: Sequence[FunctionalTT], y: Float[np.ndarray, "n count"]
) -> Float[np.ndarray, "n goals"]:
    return np.column_stack([function(y) for function in functions])


def _rms(
    weights: Float[np.ndarray, " n"], values: Float[np.ndarray, "n k"], standard_errors: float = 0
) -> Float[np.ndarray, " k"]:
    """Return the root of the mean square, to which so many of its standard errors are added."""
    units = np.abs(values).max(axis=0) + 1e-300
    squares = (values / units) ** 2
    mean = weights @ squares
    return units * np.sqrt(mean + standard_errors * np.sqrt(weights**2 @ (squares - mean) ** 2))


def _deviations(
    weights: Float[np.ndarray, " n"], values: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, " k"]:
    return _rms(weights, values - weights @ values)
