"""Weighted draws that reach the corners and the tails of independent laws."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from .bases import Basis, Hermite
from .variables import stratified_draw

_REACH = 7.0  # the largest normal score of a draw


def far_draws(
    bases: Sequence[Basis], count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "n modes"], Float[np.ndarray, " n"]]:
    """Return three sets of ``count`` draws, and their importance weights.

    A polynomial's error may lie mostly where plain draws seldom go. So in the second set all normal
    scores are wider, and in the third one parameter's is uniform over its whole reach.
    """
    modes = len(bases)
    plain, wide, single = (stratified_draw([Hermite()] * modes, count, rng) for _ in range(3))
    levels, width = modes * (np.arange(count) + rng.random(count)) / count, 1 + modes**-0.5
    single[np.arange(count), levels.astype(int)] = _REACH * (2 * (levels % 1) - 1)
    scores = np.vstack([plain, (width * wide).clip(-_REACH, _REACH), single])
    # The logarithms of the three densities over the laws' own.
    logs = [
        np.zeros(len(scores)),
        (scores**2 * (1 - width**-2) / 2 - math.log(width)).sum(axis=1),
        special.logsumexp(scores**2 / 2, axis=1) + math.log((math.pi / 2) ** 0.5 / _REACH / modes),
    ]
    y = np.column_stack([law.from_scores(each) for law, each in zip(bases, scores.T, strict=True)])
    weights = np.exp(-special.logsumexp(logs, axis=0))
    return y, weights / weights.sum()
