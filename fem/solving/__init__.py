"""Assembly, many solves on one space, and guaranteed bounds on their error."""

from .assembly import Assembly
from .batches import BuiltIn, Solver, on_worker, solved_rows
from .coefficients import CalledCoefficient, Coefficient, ParametricCoefficient, positive_values
from .hypercircle import Hypercircle, enriched
from .solver import BATCH, SampleSolver, available_cores

__all__ = [
    "BATCH", "Assembly", "BuiltIn", "CalledCoefficient", "Coefficient", "Hypercircle",
    "ParametricCoefficient", "SampleSolver", "Solver", "available_cores", "enriched",
    "on_worker", "positive_values", "solved_rows",
]  # fmt: skip
