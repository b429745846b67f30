"""Which way is the cheaper. The models count operations, so a seed fixes the choices too.

Their unit is a multiplication in a large matrix product, and their constants are measured ratios.
"""

from collections.abc import Sequence

import fem

_COMPILING = 1e9  # one kernel
_PAIR_PRODUCTS = 6  # of the exact estimator, at each quadrature point
_LEAST_PAIRS, _MOST_PAIRS = 64, 384  # what padding and compression make of them
_SAMPLED_POINT = 900  # at each quadrature point
_SAMPLED_POINTS = 200  # in a typical step
_SOLVE = 400  # times the unknowns to the power 1.5
_PROJECTING = 250  # solves that cost as much as the basis, its checks and its matrices


def exact_estimate(
    elements: fem.Space, ranks: Sequence[tuple[int, int]], sizes: Sequence[int], weighted: bool
) -> tuple[float, float]:
    """The operations and the bytes, for the field's and the surrogate's rank at each bond."""
    pairs = [max(min(s * r, max(_MOST_PAIRS, s * r // 4)), _LEAST_PAIRS) for s, r in ranks]
    cores = list(zip(pairs, sizes, strict=False))
    parametric = (11 if weighted else 4) * sum(float(p) ** 3 * (size + 1) for p, size in cores)
    spatial = _PAIR_PRODUCTS * elements._weights.size * pairs[0] ** 2
    traces = [p**2 * max(2 * size, 8) for p, size in cores]
    entries = sum(traces) + 6 * max(traces, default=0) + 4 * elements._dofs.size * pairs[0]
    return parametric + spatial, 8.0 * entries


def sampled_estimate(elements: fem.Space) -> float:
    """On a tiny mesh it is a block of padding."""
    return float(_SAMPLED_POINTS * _SAMPLED_POINT * max(elements._weights.size, 4096))


def seconds(operations: float) -> float:
    """On a slow core."""
    return operations / 8e9


def projection_pays(samples: float, nodes: float) -> bool:
    """With the built-in solver, for a run that ends with this many samples and nodes."""
    return (samples - _PROJECTING) * _SOLVE * nodes**1.5 > _COMPILING
