"""Algorithm 3, and the two sets of rules that it can follow."""

from .algorithm import steps
from .request import Request
from .settings import Settings
from .solving import solve
from .verdict import Verdict

__all__ = ["Request", "Settings", "Verdict", "solve", "steps"]
