"""Adaptive, non-intrusive solution of diffusion problems with many random parameters.

Importing this package turns on 64-bit floats in JAX, as it cannot work without them.
"""

import jax

from ._certificate import certify, certify_rms
from ._covariance import matern, squared_exponential
from ._estimator import Estimator
from ._fields import AffineField, LognormalField, SampledField
from ._modes import Modes, fourier_modes
from ._polishing import polish
from ._problem import Problem
from ._result import Result, Step
from ._settings import Settings
from ._storage import load
from ._verification import coefficient_error, sampled_error
from .estimators import Estimate
from .loop import solve

jax.config.update("jax_enable_x64", True)

__all__ = [
    "AffineField",
    "Estimate",
    "Estimator",
    "LognormalField",
    "Modes",
    "Problem",
    "Result",
    "SampledField",
    "Settings",
    "Step",
    "certify",
    "certify_rms",
    "coefficient_error",
    "fourier_modes",
    "load",
    "matern",
    "polish",
    "sampled_error",
    "solve",
    "squared_exponential",
]
