"""From indicators to a finer mesh."""

import numpy as np
from jaxtyping import Float, Int

import fem

# A new mesh voids all solves. At this growth, all earlier meshes cost at most twice the last.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 3.0


def doerfler(indicators: Float[np.ndarray, " n"], goal: float) -> Int[np.ndarray, " _"]:
    """A smallest set whose indicators sum to ``goal``, or all if they fall short.

    Indicators that differ by rounding only, as in a symmetric problem, go by their number.
    """
    relative = indicators / max(indicators.max(initial=0.0), np.finfo(float).tiny)
    order = np.argsort(-relative.round(7), kind="stable")
    return np.sort(order[: np.searchsorted(np.cumsum(indicators[order]), goal * (1 - 1e-9)) + 1])


def graded(
    elements: fem.Space, squares: Float[np.ndarray, " m"], factor: float, share: float
) -> tuple[fem.Space, float]:
    """A space in which the error should fall by ``factor``, and the factor that is expected.

    It marks ``share`` of the squared indicators and bisects, again and again, with the indicators
    that the children of a smooth solution would have.
    """
    mesh, start, whole, degree = elements.mesh, len(squares), squares.sum(), elements.degree
    while True:
        growth, rest = len(squares) / start, squares.sum()
        needed = (rest - factor**2 * whole) / (1 - 2.0**-degree)
        if growth >= _MOST_GROWTH or (growth >= _LEAST_GROWTH and needed <= 0):
            return fem.Space(mesh, degree), float(np.sqrt(rest / whole))
        marked = doerfler(squares, min(share * rest, max(needed, share * rest / 4)))
        mesh, parents = mesh._bisect(marked, all_edges=False)
        squares = (squares / np.bincount(parents) ** (degree + 1.0))[parents]
