"""Regression on given samples, which need not suit any particular set of polynomials.

``learning`` finds a sparse expansion, ``refinement`` improves a train by ALS with learned priors,
and ``validation`` lets held-out samples judge them.
"""

from .validation import fit

__all__ = ["fit"]
