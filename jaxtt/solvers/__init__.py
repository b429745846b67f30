"""Trains from equations and black boxes: linear systems, cross approximation and ExpTT."""

from .cross_approximation import cross
from .exponential import exp
from .linear_systems import linear_solve

__all__ = ["cross", "exp", "linear_solve"]
