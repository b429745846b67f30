"""Sweeps of ALS on top of a sparse fit."""

from collections.abc import Sequence

import numpy as np

from jaxtt import _als

from .._settings import Settings
from . import costs

_DAMPING, _DAMPING_PER_MODE = 0.5, 0.125  # each core fits a share of the noise


def swept(
    cores: Sequence[np.ndarray],
    data: _als.Data,
    tol: float,
    settings: Settings,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    damping = max(_DAMPING, _DAMPING_PER_MODE * len(cores))
    return _als.regress(cores, data, tol=tol, sweeps=settings.sweeps, damping=damping, rng=rng)


def sweep_cost(cores: Sequence[np.ndarray], samples: int, sweeps: int) -> tuple[float, float]:
    """The seconds and the bytes. Each sample carries a matrix of the rank squared."""
    ranks = [1.3 * max(core.shape[::2]) for core in cores]
    operations = sweeps * samples * sum(8 * rank**3 + 300 * rank**2 for rank in ranks)
    return costs.seconds(operations), 6 * 8 * samples * max(ranks) ** 2
