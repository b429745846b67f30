"""The estimate from the two trains: the y side, the x side, and their combination."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from fem._boundary import Boundary
from jaxtt._arrays import Array, bucket, namespace, require_finite, to_host, unwrap, wrap

from .._fields.base import SpatialCore
from .._riesz import Riesz
from .._space import Pairs, Space
from ..estimators import Estimate, root
from . import parametric, spatial
from .pairs import LEADING, all_pairs, bond_ranks, padded_pairs, padded_rank


@dataclass(frozen=True, eq=False)
class Fixed:
    """What is not differentiated."""

    space: Space
    spatial_core: SpatialCore
    boundary: Boundary
    riesz: Riesz


def factors_of(
    fixed: Fixed, mean: Any, amplitudes: Any, cores: Sequence[Array]
) -> tuple[Float[Array, "m q s"], Float[Array, "size r"], Sequence[Array]]:
    """The a_j and the w_k, each with the constant's function in front, and the W_k's cores."""
    space, values = fixed.space, fixed.spatial_core(mean, amplitudes)
    field = namespace(values).concatenate([np.zeros((len(values), 1)), values], axis=1)
    # Only gradients count, and without its level a constant has exactly none.
    lift = np.zeros(len(space.free)) if space.lift is None else space.lift - fixed.boundary.level
    nodal = namespace(cores[0]).concatenate([lift[:, None], cores[0][0]], axis=1)
    return field.reshape(*space.elements._weights.shape, -1), nodal, cores[1:]


def evaluate(
    fixed: Fixed,
    chosen: Pairs | None,
    source: Array,
    field: Array,
    nodal: Array,
    cores: Sequence[Array],
) -> Estimate:
    space, boundary = fixed.space, fixed.boundary
    elements, rank = space.elements, padded_rank(space.train.cores, cores)
    bonds, lifted = bond_ranks(space.train.cores, cores), space.lift is not None
    pairs = chosen.kept if chosen else [all_pairs(*bond, lifted=lifted) for bond in bonds]
    grams, traces = parametric.contract(space, cores, pairs)

    if len(grams.inside) < LEADING:
        rank = bucket(2 + max(bonds[0]), 16)
    first_pairs = padded_pairs(pairs[0], len(grams.inside), rank)
    tables, first_pairs, inside = wrap((spatial.Tables.of(elements), first_pairs, grams.inside))
    shared = spatial.Shared(tables, first_pairs, inside, field, nodal)
    source = to_host(source) * np.ones_like(elements._weights)
    leading = LEADING if chosen else len(inside)
    flux_gram, volumes, weak = spatial.over_triangles(elements, shared, source, rank, leading)
    jumps = spatial.over_edges(elements, boundary, shared, rank)
    modes = parametric.mode_squares(traces, flux_gram)
    residual_gram = fixed.riesz.gram(weak, -boundary.load[boundary.free])

    parts = to_host((grams, flux_gram, residual_gram, volumes, jumps, modes))
    xp, (grams, flux_gram, residual_gram, volumes, jumps, modes) = unwrap(parts)
    topology = elements.mesh._topology
    triangles = volumes + (jumps / (2 - topology.on_boundary))[topology.edges_of].sum(axis=1)
    det, sto = root(triangles.sum()), root((flux_gram * grams.outside).sum())
    alg = root((residual_gram * (grams.inside if grams.dual is None else grams.dual)).sum())
    total = root((space.mesh_weight * det + sto + alg) ** 2 + alg**2)
    require_finite([total], "the estimate, which overflowed")
    flux = root((flux_gram * grams.whole).sum())
    return wrap(Estimate(total, det, sto, alg, root(triangles), root(xp.asarray(modes)), flux))
