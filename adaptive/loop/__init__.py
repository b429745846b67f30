"""Algorithm 3, and the two sets of rules that it can follow."""

from .solve import solve

__all__ = ["solve"]
