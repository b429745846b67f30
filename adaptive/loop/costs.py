"""Which way is the cheaper. The models count operations, so a seed fixes the choices too."""

from collections.abc import Sequence

import fem

from . import steering


def exact_estimate(
    elements: fem.Space, ranks: Sequence[tuple[int, int]], sizes: Sequence[int], weighted: bool
) -> tuple[float, float]:
    """The operations and the bytes, for the field's and the surrogate's rank at each bond."""
    least, most = steering.PAIRS
    pairs = [max(min(s * r, max(most, s * r // 4)), least) for s, r in ranks]
    cores = list(zip(pairs, sizes, strict=False))
    parametric = (11 if weighted else 4) * sum(float(p) ** 3 * (size + 1) for p, size in cores)
    spatial = steering.PAIR_PRODUCTS * elements.weights.size * pairs[0] ** 2
    traces = [p**2 * max(2 * size, 8) for p, size in cores]
    entries = sum(traces) + 6 * max(traces, default=0) + 4 * elements.dofs.size * pairs[0]
    return parametric + spatial, 8.0 * entries


def sampled_estimate(elements: fem.Space) -> float:
    """On a tiny mesh it is a block of padding."""
    return float(steering.SAMPLED_COST * max(elements.weights.size, 4096))


def projection_pays(samples: float, nodes: float, dimension: int) -> bool:
    """With the built-in solver, for a run that ends with this many samples and nodes."""
    factor, power = steering.SOLVE_COSTS[dimension]
    saved = (samples - steering.PROJECTION_COST) * factor * nodes**power
    return saved > steering.KERNEL_COST
