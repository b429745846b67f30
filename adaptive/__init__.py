"""Adaptive, non-intrusive solution of diffusion problems with many random parameters.

Importing this package turns on 64-bit floats in JAX, as it cannot work without them.
"""

import jax

from ._estimator import Estimate, Estimator
from ._fields import AffineField, LognormalField
from ._loop import solve
from ._modes import Modes, fourier_modes
from ._problem import Problem
from ._result import Result, Step
from ._settings import Settings
from ._storage import load
from ._verification import coefficient_error, sampled_error

jax.config.update("jax_enable_x64", True)

__all__ = [
    "AffineField",
    "Estimate",
    "Estimator",
    "LognormalField",
    "Modes",
    "Problem",
    "Result",
    "Settings",
    "Step",
    "coefficient_error",
    "fourier_modes",
    "load",
    "sampled_error",
    "solve",
]
