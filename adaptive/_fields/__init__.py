"""Random coefficients, and their trains a(x, y) ≈ Σ_j a_j(x) A_j(y)."""

from .affine import AffineField
from .base import Field, FieldTrain, Table, as_data, tabulate
from .lognormal import LognormalField
from .sampled import SampledField

__all__ = [
    "AffineField",
    "Field",
    "FieldTrain",
    "LognormalField",
    "SampledField",
    "Table",
    "as_data",
    "tabulate",
]
