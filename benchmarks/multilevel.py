"""Multilevel quasi-Monte Carlo after Giles and Waterhouse, on the built-in sample solver."""

import math
import time

import numpy as np
from scipy.stats import qmc

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from adaptive.goals import MEAN_ERRORS, Functionals, Quantity

from .errors import goal_values

_SCRAMBLINGS = 8
_FIRST_POINTS = (16, 2)  # of each scrambling, on the first level and on the others
_BIAS = 1 / 3  # of the last level's mean is left, if errors fall with the mesh size's square


class _Level:
    """The differences between a goal on two meshes."""

    def __init__(self, fine: Functionals, coarse: Functionals | None, rng: np.random.Generator):
        self.fine, self._coarse, self._laws = fine, coarse, fine.discrete.problem.laws
        self._engines = [qmc.Sobol(len(self._laws), seed=rng) for _ in range(_SCRAMBLINGS)]
        self.values = np.zeros((_SCRAMBLINGS, 0))
        self.double()

    def double(self) -> None:
        count = self.values.shape[1] or _FIRST_POINTS[self._coarse is not None]
        levels = np.vstack([engine.random(count) for engine in self._engines]) + 2.0**-31
        y = np.transpose(
            [law.inverse_distribution(levels[:, k]) for k, law in enumerate(self._laws)]
        )
        new = goal_values(self.fine, y) - (goal_values(self._coarse, y) if self._coarse else 0)
        self.values = np.hstack([self.values, new.reshape(_SCRAMBLINGS, count)])

    @property
    def variance(self) -> float:
        """Of the mean."""
        return float(self.values.mean(axis=1).var(ddof=1)) / _SCRAMBLINGS

    @property
    def cost(self) -> int:
        return self.values.size * self.fine.discrete.elements.size


def multilevel_mean(
    problem: adaptive.Problem, quantity: Quantity, rtol: float, degree: int, max_seconds: float
) -> tuple[float, bool]:
    """Also whether it met ``rtol``, with our confidence and relative to the same size."""
    rng, end = np.random.default_rng(0), time.perf_counter() + max_seconds

    def on(mesh: fem.Mesh) -> Functionals:
        return Functionals(DiscreteProblem(problem, fem.Space(mesh, degree)), {"": quantity})

    def finer(level: _Level) -> _Level:
        return _Level(on(level.fine.discrete.elements.mesh.refined()), level.fine, rng)

    levels = [first := _Level(on(problem.mesh), None, rng), finer(first)]
    while True:
        mean = sum(float(level.values.mean()) for level in levels)
        noise = MEAN_ERRORS * math.sqrt(sum(level.variance for level in levels))
        bias = _BIAS * abs(levels[-1].values.mean())
        target = rtol * math.hypot(mean, first.values.std())
        if (is_met := math.hypot(noise, bias) <= target) or time.perf_counter() > end:
            return mean, is_met
        if noise < bias:
            levels.append(finer(levels[-1]))
        else:
            max(levels, key=lambda level: level.variance / level.cost).double()
