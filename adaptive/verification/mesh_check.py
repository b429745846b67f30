"""The mesh's error, measured on two finer meshes at a few parameter vectors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

import fem

from ..discrete import DiscreteProblem
from ..estimators import STANDARD_ERRORS
from ..goals import Quantity
from .causes import Cause, main_cause
from .data_errors import data_errors
from .evidence import Evidence, surveyed
from .extrapolation import SLOWEST, Stars, inconsistency_left, remainders
from .levels import FinerLevel, Level, Solutions
from .shapes import STRETCHED, aspect_ratios

SAFETY = 1.25
"""Roache's factor of safety for an extrapolation whose rate is observed."""
BATCH = 4
"""The parameter vectors that are solved at a time."""
# The cells that are halved once, and then twice: by dimension, a share of all and a least number.
_HALVED_ONCE = {2: (1.0, 0), 3: (0.1, 1500)}
_HALVED_TWICE = {2: (0.1, 100), 3: (0.005, 100)}
_MOST_HALVED = 20_000  # beyond so many, a share of the cells stands for the rest
_DATA_RATE = 0.5  # the band of cells that a jump cuts halves with their size
_LAYER_RATE = 0.5  # so does the band that holds a layer thinner than the cells are long


@dataclass(frozen=True, eq=False)
class MeshErrors:
    """Root mean squares over the parameters, for k goals or for the energy norm."""

    likely: Float[np.ndarray, " k"]
    upper: Float[np.ndarray, " k"]
    """With the factor of safety, and an allowance for the chance in the points."""
    lower: Float[np.ndarray, " k"]
    """The least that more points could make of ``upper``."""
    varying: Float[np.ndarray, " k"]
    """Like ``upper``, for the error less its mean."""
    rates: Float[np.ndarray, " k"]
    """The share of the error that halving all cells leaves."""


@dataclass(frozen=True, eq=False)
class _Batch:
    """What was found at some of the evidence's points. For the energy norm, errors are squared."""

    rows: np.ndarray
    coarse: Solutions
    totals: Float[np.ndarray, "k n"]
    """With the sign of the change in each goal."""
    cells: Float[np.ndarray, "k m n"]
    """They are without the data's part."""
    rates: Float[np.ndarray, "k m n"]


class MeshCheck:
    """Measures the error of the finite element solutions on one mesh, batch by batch.

    The first finer mesh halves all cells, or on a large mesh those with the largest errors. The
    second halves again where the first changed the most, which shows the rates. The points are
    drawn from the evidence's by importance, and a ratio estimator carries the errors over to all.

    Args:
        tolerances: errors far below these do not draw points.
        room: the most cells that memory allows the two finer meshes together.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        quantities: Mapping[str, Quantity],
        evidence: Evidence,
        tolerances: Float[np.ndarray, " k"],
        room: float,
        rng: np.random.Generator,
    ) -> None:
        self._coarse, self._rng = Level(discrete, quantities), rng
        self._evidence = evidence = surveyed(self._coarse, evidence, tolerances)
        self._stars, self._batches = Stars(discrete.elements.mesh), list[_Batch]()
        self._power = 2 if quantities else 1  # From a total to a squared error.

        # Where the estimator sees nothing, the sizes of the quantities stand in for its errors.
        sizes = _normalised(evidence.sizes**2, evidence.weights)
        self._guesses = _normalised(
            evidence.errors**2 + (0.1 * tolerances[:, None]) ** 2 * sizes, evidence.weights
        )
        self._densities = self._guesses.mean(axis=0)

        self._indicators = _normalised(evidence.cells, np.ones(len(self._coarse.ancestors)))
        # An estimator's indicators are the less reliable, the more stretched a cell is.
        ratios = aspect_ratios(discrete.equation)
        priorities, is_stretched = self._indicators.sum(axis=0) * ratios, ratios > STRETCHED
        # A stretched cell is locked by its neighbours until they are halved too. So the first mesh
        # halves them all, and the second, which halves a few, cannot show that their rate is fast.
        once, self._count_twice = _halved_counts(discrete.elements.mesh, is_stretched.sum(), room)
        self._least_rates = _LAYER_RATE * is_stretched[:, None]
        self._is_halved = self._stars.largest(priorities, once)
        self._first = FinerLevel(self._coarse, self._is_halved)
        self._second: FinerLevel | None = None

    @property
    def num_points(self) -> int:
        return sum(len(batch.rows) for batch in self._batches)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(level.discrete.elements.size for level in (self._first, self._second) if level)

    def add_points(self) -> None:
        """Solve on all three meshes at one more batch of points."""
        rows = self._drawn()
        y = self._evidence.y[rows]
        coarse, middle = self._coarse.solved(y), self._first.solved(y)
        first = self._first.changes(y, coarse, middle)
        if self._second is None:
            changed = _normalised(np.abs(first).swapaxes(1, 2), np.ones(first.shape[1])).mean(1)
            priorities = self._is_halved * (changed + self._indicators / 2).sum(axis=0)
            self._is_halved_twice = self._stars.largest(priorities, self._count_twice)
            self._is_halved_twice &= self._is_halved
            self._second = FinerLevel(self._first, self._is_halved_twice)
        fine = self._second.solved(y)
        second = self._second.changes(y, middle, fine)

        direct, unexplained = self._whole_changes(y, (coarse, middle, fine), (first, second))
        each = map(self._extrapolated, direct, first, second, self._indicators)
        totals, cells, rates = map(np.array, zip(*each, strict=True))
        totals += inconsistency_left(*unexplained)
        # While an error is as large as the solution, its changes fall like 1/k² and not like rᵏ.
        sizes = self._evidence.sizes[:, rows] ** (2 / self._power)
        totals *= 1 + totals / np.maximum(sizes, totals + 1e-300)
        unresolved = data_errors(self._second, y, fine).totals
        if self._coarse.quantities:
            totals += unresolved
        else:
            totals = (np.sqrt(totals) + np.sqrt(unresolved)) ** 2
        signed = np.where(direct < 0, -1, 1) * totals
        self._batches.append(_Batch(rows, coarse, signed, cells, rates))

    def _whole_changes(
        self,
        y: Float[np.ndarray, "n count"],
        solutions: tuple[Solutions, Solutions, Solutions],
        changes: tuple[np.ndarray, np.ndarray],
    ) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, "2 k n"]]:
        """Return the change over both halvings, and what the cells' parts leave of each one's."""
        assert self._second is not None
        (coarse, _, fine), explained = solutions, np.sum(changes, axis=2)
        if self._coarse.quantities:
            each = np.diff(np.array([found.values for found in solutions]), axis=0)
            return each.sum(axis=0), each - explained
        difference = fine.primal - self._second.prolonged(self._first.prolonged(coarse.primal))
        direct = (difference * self._second.images(y, difference)).sum(axis=0, keepdims=True)
        return direct, np.array([direct - explained.sum(axis=0), 0 * direct])

    def _drawn(self) -> np.ndarray:
        """Draw one point from each stratum of the evidence, from the best points to the worst."""
        if len(self._evidence.y) == 1:
            return np.zeros(1, dtype=int)
        order = np.argsort(self._densities)
        masses = np.cumsum((self._evidence.weights * self._densities)[order])
        levels = (np.arange(BATCH) + self._rng.random(BATCH)) / BATCH
        return order[np.searchsorted(masses, levels * masses[-1])]

    def _extrapolated(
        self,
        direct: Float[np.ndarray, " n"],
        first: Float[np.ndarray, "m n"],
        second: Float[np.ndarray, "m n"],
        indicators: Float[np.ndarray, " m"],
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "m n"], Float[np.ndarray, "m n"]]:
        """Return one quantity's error, each cell's part of it, and the cells' rates."""
        assert self._second is not None
        changes, is_halved = first + second, self._is_halved[:, None]
        rates = self._stars.rates(first, second, self._is_halved_twice).clip(self._least_rates)
        left = is_halved * remainders(changes, rates, self._second.depths.clip(1))

        # Cells that were not halved have the same ratio of error to indicator as those that were.
        seen = is_halved * changes
        known = np.hypot(seen.sum(axis=0), np.linalg.norm(seen, axis=0)) + left.sum(axis=0)
        guessed = np.outer(indicators, known / (indicators @ self._is_halved))
        left += ~is_halved * np.maximum(guessed - np.abs(changes), 0)
        # Changes that do not fall yet count in full, but must not draw all of the refinement.
        is_unsettled = is_halved & (rates >= SLOWEST)
        cells = np.abs(changes) + np.where(is_unsettled, np.abs(changes), left)
        return np.abs(direct) + left.sum(axis=0), cells, np.where(is_unsettled, 0.5, rates)

    def errors(self) -> MeshErrors:
        """Return the root mean squares that the points so far show."""
        rows = np.concatenate([batch.rows for batch in self._batches])
        totals = np.hstack([batch.totals for batch in self._batches])
        shares, count = 1 / self._densities[rows], len(rows)
        squares, guesses = np.abs(totals) ** self._power * shares, self._guesses[:, rows] * shares
        mean = squares.sum(axis=1) / guesses.sum(axis=1)
        misses = np.linalg.norm(squares - mean[:, None] * guesses, axis=1) / guesses.sum(axis=1)
        freedom = max(count - 1, 1)
        upper = SAFETY * np.sqrt(mean + STANDARD_ERRORS * misses * np.sqrt(count / freedom))

        centred = totals - (totals @ shares)[:, None] / shares.sum()
        varying = (centred**2 @ shares) / (totals**2 @ shares).clip(1e-300) * count / freedom
        varying *= 1 + STANDARD_ERRORS * np.sqrt(2 / freedom)
        left = sum((batch.cells * batch.rates).sum(axis=(1, 2)) for batch in self._batches)
        whole = sum(batch.cells.sum(axis=(1, 2)) for batch in self._batches)
        return MeshErrors(
            likely=np.sqrt(mean),
            upper=upper,
            lower=SAFETY * np.sqrt(np.maximum(mean - misses, 0)),
            varying=upper * np.sqrt(varying.clip(0, 1)),
            rates=left / np.maximum(whole, 1e-300),
        )

    def located(self) -> list[Cause]:
        """Return where each quantity's error sits, how fast it falls there, and why."""
        cells, remaining, data = 0.0, 0.0, dict[str, np.ndarray]()
        for batch in self._batches:
            totals = np.abs(batch.totals)
            weights = totals ** (self._power - 1) / self._densities[batch.rows]
            unresolved = data_errors(self._coarse, self._evidence.y[batch.rows], batch.coarse)
            whole = batch.cells.sum(axis=1) + unresolved.totals
            weights = (weights * totals / whole.clip(1e-300))[:, :, None]
            cells += (batch.cells @ weights)[:, :, 0]
            remaining += ((batch.cells * batch.rates) @ weights)[:, :, 0]
            for name, part in unresolved.cells.items():
                data[name] = data.get(name, 0.0) + (part @ weights)[:, :, 0]
        of_data = sum(data.values(), np.zeros(np.shape(cells)))
        whole = cells + of_data
        rates = (remaining + _DATA_RATE * of_data) / whole.clip(1e-300)
        equation = self._coarse.discrete.equation
        return [
            main_cause(equation, whole[k], rates[k], {name: data[name][k] for name in data})
            for k in range(len(whole))
        ]


def _halved_counts(mesh: fem.Mesh, stretched: int, room: float) -> tuple[float, float]:
    """Return how many cells are halved once, and how many twice, within ``room`` cells in all."""
    count, children = len(mesh.cells), 2**mesh.dimension
    share, least = _HALVED_ONCE[mesh.dimension]
    once = min(max(share * count, least) + stretched, count, _MOST_HALVED)
    share, least = _HALVED_TWICE[mesh.dimension]
    twice = min(max(share * count, least), count, _MOST_HALVED / 10)
    # Keeping the mesh conforming about doubles the new cells of a partial refinement.
    needed = 2 * (2 * children * once + children**2 * twice)
    afforded = float(np.clip((room - 2 * count) / needed, 0, 1))
    return afforded * once, afforded * twice


def _normalised(values: np.ndarray, weights: Float[np.ndarray, " last"]) -> np.ndarray:
    """Scale positive values so that their weighted sum over the last axis is 1."""
    values = values / values.max(axis=-1, keepdims=True).clip(1e-300) + 1e-30
    return values / (values @ weights)[..., None]
