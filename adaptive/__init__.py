"""Adaptive, non-intrusive solution of diffusion problems with many random parameters.

Importing this package turns on 64-bit floats in JAX, as it cannot work without them.
"""

import os

import jax

from fem.solving import available_cores

from .estimators import Estimator, certify, certify_rms, polish
from .goals import BallMean, Expected, Flux, Goal, Integral
from .loop import Settings, solve
from .problems import (
    AffineField,
    LognormalField,
    Modes,
    Problem,
    Random,
    SampledField,
    fourier_modes,
    matern,
    squared_exponential,
)
from .results import Result, Step, load
from .surrogates import Estimate, ReducedModel, coefficient_error, sampled_error
from .verification import Verification

jax.config.update("jax_enable_x64", True)
if available_cores() < max(os.cpu_count() or 1, 2):
    # Left alone, JAX may start more threads than a container's quota feeds. With only one, it
    # would wait for ever in a callback for a copy that needs the same thread.
    os.environ.setdefault("PJRT_NPROC", str(max(available_cores(), 2)))

__all__ = [
    "AffineField",
    "BallMean",
    "Estimate",
    "Estimator",
    "Expected",
    "Flux",
    "Goal",
    "Integral",
    "LognormalField",
    "Modes",
    "Problem",
    "Random",
    "ReducedModel",
    "Result",
    "SampledField",
    "Settings",
    "Step",
    "Verification",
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
