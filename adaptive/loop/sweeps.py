"""Sweeps of ALS on top of a sparse fit."""

from collections.abc import Sequence

import numpy as np

from jaxtt.learning import AlsData, regress_by_als

from . import steering
from .settings import Settings


def swept(
    cores: Sequence[np.ndarray],
    data: AlsData,
    tol: float,
    settings: Settings,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    damping = max(steering.DAMPING, steering.DAMPING_PER_MODE * len(cores))
    return regress_by_als(cores, data, tol=tol, sweeps=settings.sweeps, damping=damping, rng=rng)


def sweep_cost(cores: Sequence[np.ndarray], samples: int, sweeps: int) -> tuple[float, float]:
    """The seconds and the bytes. Each sample carries a matrix of the rank squared."""
    ranks = [1.3 * max(core.shape[::2]) for core in cores]
    operations = sweeps * samples * sum(8 * rank**3 + 300 * rank**2 for rank in ranks)
    return operations / steering.PER_SECOND, 6 * 8 * samples * max(ranks) ** 2
