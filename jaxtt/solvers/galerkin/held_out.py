"""The error of a solution's train at draws that the sweep has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...polynomials import Basis, evaluate
from .factors import Factors
from .systems import AffineSystem


class HeldOut(NamedTuple):
    """Relative root mean squares in the energy norm. Draws without a solution do not count."""

    error: float
    upper: float
    """With two standard errors added to its square."""
    indefinite: float
    """The probability of a system that is not definite."""


def held_out_error(
    system: AffineSystem,
    factors: Factors,
    bases: Sequence[Basis],
    cores: Sequence[np.ndarray],
    y: Float[np.ndarray, "n modes"],
    weights: Float[np.ndarray, " n"],
    offset: float = 0.0,
) -> HeldOut:
    """Measure a train at weighted draws, relative to the solution's energy plus ``offset``."""
    at_draws = factors(y)
    x, energies, is_definite = system.solutions(at_draws)
    errors = system.energies(at_draws, x - np.asarray(evaluate(cores, bases, y)))
    errors = np.where(is_definite, errors.clip(0), 0) / (weights @ energies + offset or 1.0)
    mean = float(weights @ errors)
    upper = mean + 2 * np.linalg.norm(weights * (errors - mean))
    return HeldOut(math.sqrt(mean), math.sqrt(upper), float(weights @ ~is_definite))
