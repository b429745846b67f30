"""The exact and the sampled estimator, their minimisation, and certificates."""

from .certificate import (
    CONFIDENCE,
    NUM_SAMPLES,
    Certifier,
    RmsCertificate,
    certify,
    certify_rms,
    require_certifiable,
)
from .estimator import Estimator
from .exact import ExactEstimator, all_pairs, bond_ranks, contract, require_covered, uncovered
from .polishing import polish
from .sampled import MESH_WEIGHTS, SAFETY, SampledEstimator

__all__ = [
    "CONFIDENCE", "MESH_WEIGHTS", "NUM_SAMPLES", "SAFETY", "Certifier", "Estimator",
    "ExactEstimator", "RmsCertificate", "SampledEstimator", "all_pairs", "bond_ranks", "certify",
    "certify_rms", "contract", "polish", "require_certifiable", "require_covered", "uncovered",
]  # fmt: skip
