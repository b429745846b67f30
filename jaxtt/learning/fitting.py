"""The public fit: checks, folds and the error estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..backend import apply_left, as_floats, gram_factor, require_concrete, svd
from ..polynomials import Basis, FunctionalTT, Legendre, degree_sizes, per_variable
from ..trains import TT, Truncation, add, round_cores
from .designs import design_matrix
from .growth import Growth, grow_on_given_samples
from .held_out import EXACT, Samples
from .least_squares import Expansion
from .refinement import Refinement
from .trains import to_cores

_MIN_SAMPLES = 5
_HELD_OUT = 500  # so many held-out samples give the error well enough
_TAIL_ALLOWANCE = 0.25
_OPTIMISM, _FEW = 0.5, 60
_MAX_FOLDS = 8
_MAX_ITERATIONS = 40
_PATIENCE = 3
_HORIZON = 8
_MAX_TERMS, _IDLE_ROUNDS = 1500, 5
_TRIAL = 6  # iterations after which the two starts are compared


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of ``fit``.

    Attributes:
        function: the fitted ``FunctionalTT``.
        error: its relative root mean square error, estimated on samples that were held out. Noise
            in the values counts as error, so this is what fresh samples of the same kind show.
    """

    function: FunctionalTT
    error: float


def fit(
    y: ArrayLike,
    values: ArrayLike,
    bases: Basis | Sequence[Basis],
    *,
    degree: int | Sequence[int] = 4,
    weights: ArrayLike | None = None,
    tol: float = 0.0,
    max_rank: int = 100,
    seed: int = 0,
) -> Fit:
    """Fit a polynomial in the train format to samples. Ranks follow from the data.

    Args:
        y: the points, of shape (n, variables).
        values: of shape (n,), or (n, outputs).
        bases: one for all variables, or one each. They should match the points' law.
        degree: the highest degree, in all variables or in each. Too high a one does little harm.
        weights: of shape (n,), for points that were not drawn from the bases' laws.
        tol: stop once the estimated error is this small. By default it goes on while that falls.
        max_rank: bound on the ranks.
        seed: picks the samples that are held out.

    Raises:
        TypeError: under jit, vmap or grad.
        ValueError: for wrong shapes, NaN or infinity, fewer than 5 samples, negative weights, or
            points outside a Legendre basis's interval.
    """
    require_concrete((y, values, weights), "fit", "minimise a FunctionalTT's loss with optax")
    given = as_floats([y, values], "y and values")
    dtype = given[0].dtype
    points, targets = (np.asarray(array, float) for array in (y, values))
    if (
        points.ndim != 2
        or not points.size
        or targets.ndim not in (1, 2)
        or len(targets) != len(points)
        or not targets.size
    ):
        raise ValueError(
            f"y must have shape (n, variables) and values (n,) or (n, outputs), got {points.shape} "
            f"and {targets.shape}."
        )
    laws, sizes = per_variable(bases, points.shape[1]), degree_sizes(degree, points.shape[1])
    Truncation(tol, max_rank, 1, np.dtype(float))  # checks both
    _check_range(points, laws)
    shares = _checked_weights(weights, len(points))

    points, targets, shares, scatter = _merged(*(a[shares > 0] for a in (points, targets, shares)))
    samples, head = _prepare(points, targets, shares, laws, sizes)
    with threadpool_limits(1):  # Idle BLAS threads would spin against XLA's.
        cores, error = _cross_validate(samples, tol, max_rank, np.random.default_rng(seed))
    error = math.sqrt(error**2 * (1 - scatter) + scatter)
    cores = [(head @ cores[0][0])[None], *cores[1:]]
    if targets.ndim == 1:
        cores = [apply_left(cores[0][0], cores[1]), *cores[2:]]
    function = FunctionalTT(TT([core.astype(dtype) for core in cores]), laws)
    return Fit(function, max(error, float(np.finfo(dtype).eps)))


def _check_range(points: Float[np.ndarray, "n variables"], bases: Sequence[Basis]) -> None:
    for k, (basis, column) in enumerate(zip(bases, points.T, strict=True)):
        reach = 1.01 if isinstance(basis, Legendre) else 100
        if np.abs(column - basis.centre).max() > reach * basis.width:
            raise ValueError(
                f"Variable {k} ranges from {column.min():.4g} to {column.max():.4g}, outside the "
                f"range of {basis}. Give each variable a basis that matches its law."
            )


def _checked_weights(weights: ArrayLike | None, count: int) -> Float[np.ndarray, " count"]:
    shares = np.ones(count) if weights is None else np.asarray(weights, float)
    if shares.shape != (count,) or not ((shares >= 0) & (shares < np.inf)).all():
        raise ValueError(f"weights must have shape ({count},), and be finite and not negative.")
    return shares


def _merged(
    y: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """One sample for each distinct point, and the share of the values' square that this loses.

    A point that was both fitted and held out would flatter the error.
    """
    distinct, groups = np.unique(y, axis=0, return_inverse=True)
    if len(distinct) == len(y):
        return y, values, weights, 0.0
    totals, means = np.bincount(groups, weights), np.zeros((len(distinct), *values.shape[1:]))
    np.add.at(means, groups, (values.T * (weights / totals[groups])).T)
    peak = np.abs(values).max() or 1.0
    lost, whole = (((a.T / peak) ** 2 * weights).sum() for a in (values - means[groups], values))
    return distinct, means, totals, lost / (whole or 1.0)


def _prepare(
    y: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    bases: Sequence[Basis],
    sizes: Sequence[int],
) -> tuple[Samples, Float[np.ndarray, "outputs k"]]:
    """Samples of the values' k principal components, and the matrix back to the values."""
    if len(y) < _MIN_SAMPLES:
        raise ValueError(
            f"fit needs at least {_MIN_SAMPLES} distinct points with positive weight, got {len(y)}."
        )
    roots = np.sqrt(weights / weights.mean())
    peak = np.abs(values).max() or 1.0
    weighted = values.reshape(len(y), -1).T * roots / peak
    directions, spectrum, _ = svd(gram_factor(weighted))
    directions = directions[:, : max(1, (spectrum > 1e-13 * spectrum[0]).sum())]
    size = np.linalg.norm(spectrum) / math.sqrt(len(y)) or 1.0
    columns = zip(bases, y.T, sizes, strict=True)
    tables = [basis.values(column, count).T for basis, column, count in columns]
    samples = Samples(bases, y, tables, directions.T @ weighted / size, roots, len(y))
    return samples, directions * (size * peak)


def _cross_validate(
    samples: Samples, tol: float, max_rank: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], float]:
    """The mean of the fits of as many folds as a sound error estimate takes, and that estimate."""
    folds = min(_MAX_FOLDS, samples.fitted)
    labels = rng.permutation(samples.fitted) % folds
    trains, squares = [], []
    for fold in range(min(folds, max(1, round(_HELD_OUT * folds / samples.fitted)))):
        held = labels == fold
        split = samples.split(np.argsort(held, kind="stable"), (~held).sum())
        cores = _fit_fold(split, max(tol**2, EXACT), max_rank)
        trains.append([np.eye(len(cores[0]))[None], *cores])
        squares.append(split.held_out_squares(split.predict(cores)))
    # The held-out samples also chose the model, which flatters it if they are few.
    error = _estimate(np.concatenate(squares)) * (1 + _OPTIMISM / (1 + samples.fitted / _FEW))
    first, *others = round_cores(add(trains), max(error / 10, 1e-14), max_rank)
    return [first / len(trains), *others], error


def _estimate(squares: Float[np.ndarray, " n"]) -> float:
    """The root mean square, raised if few samples make most of it.

    Such errors gather in corners that the held-out samples more often miss than hit.
    """
    mean = float(squares.mean())
    if not mean:
        return 0.0
    kurtosis = float(((squares / mean) ** 2).mean())  # 3 for normal noise
    return math.sqrt(mean) * (1 + _TAIL_ALLOWANCE * max(1 - 3 / kurtosis, 0))


def _best_expansion(samples: Samples, sizes: Sequence[int]) -> tuple[Expansion, float]:
    """The one along the way that predicts the held-out samples best, and its squared error.

    The terms were chosen on the fitted samples, which flatters their leave-one-out error.
    """
    (y, held), roots = np.split(samples.y, [samples.fitted]), samples.roots[: samples.fitted]
    values = (samples.values[:, : samples.fitted] / roots).T
    truth, held_roots = samples.values[:, samples.fitted :].T, samples.roots[samples.fitted :, None]
    growth, idle = Growth(max_degrees=np.subtract(sizes, 1)), 0
    path: list[tuple[Expansion, float]] = []
    for expansion in grow_on_given_samples(samples.bases, y, roots**2, values, growth, _MAX_TERMS):
        found = design_matrix(samples.bases, expansion.terms, held) @ expansion.coefficients
        square = float(((held_roots * found - truth) ** 2).sum(axis=1).mean())
        idle = 0 if all(square < 0.97 * earlier for _, earlier in path) else idle + 1
        path.append((expansion, square))
        if idle >= _IDLE_ROUNDS or square < EXACT:
            break
    return min(path, key=lambda pair: pair[1])


def _fit_fold(samples: Samples, goal: float, max_rank: int) -> list[np.ndarray]:
    """Refine a sparse expansion, and its constant for functions that have low rank instead."""
    sizes = [len(table) for table in samples.polynomials]
    expansion, square = _best_expansion(samples, sizes)
    precision = max(math.sqrt(square) / 10, 1e-14)
    sparse = to_cores(expansion.terms, expansion.coefficients, sizes, precision)
    if max(map(len, sparse[1:]), default=1) > max_rank:
        sparse = round_cores(sparse, None, max_rank)
    starts = [sparse]
    if len(samples.values) == 1:
        starts.append(to_cores(expansion.terms[:1], expansion.coefficients[:1], sizes, 0.0))
    runs = [Refinement(cores, samples, max_rank) for cores in starts]
    for iteration in range(_MAX_ITERATIONS):
        least = min(run.square for run in runs)
        # After a trial, a run goes on only if its pace would soon give it the lead.
        going = [
            run
            for run in runs
            if run.idle < _PATIENCE
            and (iteration < _TRIAL or run.square * min(run.gain, 1) ** _HORIZON <= 2 * least)
        ]
        if least <= goal or not going:
            break
        for run in going:
            run.iterate()
    return min(runs, key=lambda run: run.square).cores
