"""The estimate, and the estimator that averages it over drawn parameters."""

from .estimate import Estimate, root
from .residuals import POINTS, Residuals
from .sampled import SAFETY, SampledEstimator

__all__ = ["POINTS", "SAFETY", "Estimate", "Residuals", "SampledEstimator", "root"]
