"""Which pairs matter for a given surrogate."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtt.backend import Array

from ...surrogates import Discretisation, Pairs
from .measures import zeta_law
from .pairs import all_pairs, bond_ranks, padded_count, spatial_count
from .parametric import at_points

_MANY, _LENIENCE = 384, 2.5  # the work is cubic, so from this many pairs on more may be dropped


def importance(
    space: Discretisation,
    field_values: Float[Array, "m q s"],
    nodal: Float[Array, "size r"],
    cores: Sequence[Array],
) -> list[Float[np.ndarray, "_ _"]]:
    """At each bond, about the squared norm of each pair's share of the flux.

    Inner products of different pairs are left out, but not the growth of a product's norm in the
    tails of a normal law.
    """
    elements = space.elements
    slopes = (elements.gradients(np.asarray(nodal)) ** 2).sum(axis=1) * elements.weights[..., None]
    spatial = np.tensordot(field_values**2, slopes, axes=((0, 1), (0, 1)))
    squares = []
    for k, (field, core) in enumerate(zip(space.train.cores, cores, strict=True)):
        law, mass = zeta_law(space.test_bases[k], space.laws[k])
        points, weights = law.quadrature(field.shape[1] + core.shape[1] - 1)
        a, w = (
            at_points(basis.values(points, part.shape[1]), part, k == len(cores) - 1) ** 2
            for basis, part in ((space.train.bases[k], field), (space.bases[k], core))
        )
        squares.append((mass * weights[:, None, None] * a, w))
    lefts, rights = [spatial], [np.ones((1, 1))]
    for a, w in squares[:-1]:
        lefts.append((a.transpose(0, 2, 1) @ lefts[-1] @ w).sum(axis=0))
    for a, w in reversed(squares):
        rights.append((a @ rights[-1] @ w.transpose(0, 2, 1)).sum(axis=0))
    return [left * right for left, right in zip(lefts, reversed(rights), strict=False)]


def select_pairs(
    space: Discretisation, cores: Sequence[Array], shares: Sequence[np.ndarray], rtol: float
) -> Pairs:
    """Drop pairs of relative norm ``rtol`` at each bond, but fill the kernels' padding."""
    ranks = bond_ranks(space.train.cores, cores)
    kept: list[np.ndarray] = []
    for bond, share in zip(ranks, shares, strict=True):
        pairs = all_pairs(*bond, lifted=space.lift is not None)
        sizes = share[tuple(pairs)]
        sizes[0] = np.inf
        order = np.argsort(-sizes, kind="stable")
        tails = np.cumsum(sizes[order][::-1])
        needed, least = (int((tails > t**2 * share.sum()).sum()) for t in (rtol, _LENIENCE * rtol))
        needed = min(needed, max(least, _MANY))
        room = (
            padded_count(needed)
            if kept
            else spatial_count(needed, len(space.elements.mesh.triangles))
        )
        kept.append(pairs[:, order[:room]])
    return Pairs(ranks, tuple(kept))


def dropped(pairs: Pairs, shares: Sequence[np.ndarray]) -> float:
    """The largest norm, over the bonds, of what ``pairs`` leaves out."""
    rests = []
    for kept, share in zip(pairs.kept, shares, strict=True):
        rest = share.copy()
        rest[tuple(kept)] = 0
        rests.append(rest.sum())
    return float(np.sqrt(max(rests)))
