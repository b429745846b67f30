"""Cores of special polynomials, and of products. A first core without a basis numbers outputs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..backend import Array, ArrayT, apply_left, unwrap
from ..trains import kronecker
from .bases import Basis


def additive(constant: Array, terms: Sequence[Float[Array, "*outputs size"]]) -> list[Array]:
    """The cores of a sum of univariate terms."""
    xp, (constant, terms) = unwrap((constant, terms))
    constant = constant + sum(term[..., 0] for term in terms)
    dtype = terms[0].dtype
    if constant.ndim:
        spatial = xp.concatenate([constant[:, None], *(term[:, 1:] for term in terms)], axis=1)
        return [spatial[None], *selection([term.shape[1] for term in terms], dtype)]
    # Right of each bond stand two functions: the sum of the terms to come, and 1.
    cores = []
    for term in terms:
        one = np.eye(len(term), dtype=dtype)[0]
        rows = [xp.stack([one, term * (1 - one)], axis=1), np.stack([0 * one, one], axis=1)]
        cores.append(xp.stack(rows))
    cores[0] = apply_left(xp.stack([xp.ones_like(constant), constant])[None], cores[0])
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def selection(sizes: Sequence[int], dtype: np.dtype) -> list[np.ndarray]:
    """Cores whose first left rank numbers 1 and then each P_j(y_k) with j > 0.

    The paper's cores also pass a term on at degree 0 of its own variable, which adds it to the
    mean.
    """
    cores, later = [], sum(sizes) - len(sizes)
    for size in sizes:
        later -= size - 1
        core = np.zeros((size + later, size, 1 + later), dtype)
        core[:size, :, 0] = np.eye(size)
        core[size:, 0, 1:] = np.eye(later)
        cores.append(core)
    return cores


def product(
    first: Sequence[ArrayT], second: Sequence[ArrayT], bases: Sequence[Basis]
) -> list[ArrayT]:
    """The cores of a product, through triple products. Degrees add and ranks multiply."""
    xp, (first, second) = unwrap((first, second))
    start = len(first) - len(bases)
    cores = list(map(kronecker, first[:start], second[:start]))
    for a, b, basis in zip(first[start:], second[start:], bases, strict=True):
        m, n = a.shape[1], b.shape[1]
        triples = basis.triple_products(m, n, m + n - 1).astype(a.dtype)
        exact = {} if xp is np else {"precision": "highest"}
        core = xp.tensordot(xp.tensordot(a, triples, (1, 0), **exact), b, (2, 1), **exact)
        cores.append(core.transpose(0, 3, 2, 1, 4).reshape(len(a) * len(b), m + n - 1, -1))
    return cores
