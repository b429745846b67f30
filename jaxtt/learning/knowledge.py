"""What the samples so far tell of all outputs, and where to sample next."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..polynomials import FunctionalTT, Variables
from .designs import christoffel_points
from .exploring import Belief
from .low_rank import LowRank, tried
from .outputs import GroupFit, Outputs
from .posterior import blas_threads

MIN_SAMPLES = 5
_FIRST_BATCH, _LEAST_BATCH = 16, 8
_GROWTH, _LEAST_GROWTH = 0.3, 0.08  # of the samples, in one round
_STALLED = 0.8  # the share of the error that is left after the samples have doubled


class Knowledge:
    """It grows round by round.

    Attributes:
        count: of the samples.
        error: the relative one of all outputs.
    """

    def __init__(self, variables: Variables, metric: Any) -> None:
        self._variables, self._metric = variables, metric
        self._beliefs: dict[Any, Belief] = {}
        self._trials: dict[Any, LowRank | None] = {}
        self._history: list[tuple[int, float]] = []
        self.count, self.error = 0, math.inf

    def update(self, y: Float[np.ndarray, "n variables"], values: np.ndarray) -> None:
        """``y`` is physical, and its first rows are those of the last call."""
        if len(y) > self.count:
            with blas_threads(len(y)):
                self._update(y, values)

    def _update(self, y: Float[np.ndarray, "n variables"], values: np.ndarray) -> None:
        independent, bases = self._variables.independent(y), self._variables.bases
        # The points lean towards the tails, where the values may be far larger than is typical.
        densities = [belief.density(independent) for belief in self._beliefs.values()]
        outputs = Outputs(values, 1 / np.mean(densities or [np.ones(len(y))], axis=0), self._metric)
        beliefs = {
            key: self._beliefs[key].updated(independent, group.values)
            if key in self._beliefs
            else Belief.first(bases, independent, group.values)
            for key, group in outputs.groups.items()
        }
        trials = {key: tried(self._trials.get(key), belief) for key, belief in beliefs.items()}
        best = {key: t if t and t.is_ahead else beliefs[key] for key, t in trials.items()}
        error, errors = outputs.errors({key: found.misses for key, found in best.items()})
        # Nothing changes before here, so that Ctrl-C finds a whole state.
        self._outputs, self._beliefs, self._trials, self._best = outputs, beliefs, trials, best
        self.error, self._errors = error if len(y) >= MIN_SAMPLES else math.inf, errors
        self.count = len(y)
        self._history.append((self.count, self.error))

    def _earlier(self) -> tuple[int, float] | None:
        """The count and the error at about half the samples."""
        before = [pair for pair in self._history if pair[0] <= 0.6 * self.count]
        return before[-1] if before and 0 < before[-1][1] < math.inf else None

    @property
    def has_stalled(self) -> bool:
        return (earlier := self._earlier()) is not None and self.error > _STALLED * earlier[1]

    def _batch(self, goal: float, left: int) -> int:
        """As many points as the error's pace asks for, within bounds. No crumb is left over."""
        growth = _GROWTH if self.error > goal else 0.0
        if growth and (earlier := self._earlier()) and self.error < earlier[1]:
            rate = math.log(earlier[1] / self.error) / math.log(self.count / earlier[0])
            needed = math.expm1(min(math.log(1.1 * self.error / goal) / rate, 1))
            growth = min(max(needed, _LEAST_GROWTH), _GROWTH)
        count = max(round(growth * self.count), _LEAST_BATCH, _FIRST_BATCH - self.count)
        return left if left <= 1.2 * count else min(count, -(-left // 2))

    def proposed(
        self,
        goal: float,
        left: int,
        failed: Float[np.ndarray, "_ variables"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "n variables"]:
        """Physical points. Each group that misses the goal chooses an equal share of them."""
        count, variables = self._batch(goal, left), self._variables
        if self.count < MIN_SAMPLES or not self._outputs.groups:
            constants = np.zeros((count, len(variables)), dtype=int)
            return variables.physical(christoffel_points(variables.bases, constants, rng))
        worst = {
            key: self._errors[group.columns].max() for key, group in self._outputs.groups.items()
        }
        keys = [key for key, error in worst.items() if error >= min(goal, max(worst.values()))]
        taken = variables.independent(failed)
        for key, share in zip(keys, np.array_split(np.arange(count), len(keys)), strict=True):
            if len(share):
                with blas_threads(self.count):
                    taken = np.vstack([taken, self._beliefs[key].proposed(len(share), taken, rng)])
        return variables.physical(taken[len(failed) :])

    def function(
        self, dtype: np.dtype
    ) -> tuple[FunctionalTT, float, Float[np.ndarray, " outputs"]]:
        """Also the error of all outputs, and of each."""
        fits = {key: GroupFit(found.cores, found.misses) for key, found in self._best.items()}
        function = self._outputs.function(fits, self._variables, dtype)[0]
        floor = float(np.finfo(dtype).eps) if self.count >= MIN_SAMPLES else math.inf
        return function, math.hypot(self.error, floor), np.hypot(self._errors, floor)
