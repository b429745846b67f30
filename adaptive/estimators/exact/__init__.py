"""The estimator that contracts trains.

With a = Σ a_j(x) A_j(y) and w = Σ w_k(x) W_k(y), each of its terms is a quadratic form in the pairs
(j, k). ``parametric`` contracts the y side to Gram matrices of the pairs, and ``spatial`` streams
the cells and facets past them. Both trains get a constant function in front, so that pair (0, 0)
can carry the source.
"""

from .method import ExactEstimator, require_covered, uncovered
from .pairs import bond_ranks

__all__ = ["ExactEstimator", "bond_ranks", "require_covered", "uncovered"]
