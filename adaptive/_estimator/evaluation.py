"""The estimate from the two trains: the y side, the x side, and their combination."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from fem._boundary import Boundary
from jaxtt._arrays import Array, bucket, is_traced, namespace, require_finite, to_host, unwrap, wrap

from .._fields.base import SpatialCore
from .._riesz import Riesz
from .._space import Pairs, Space
from . import parametric, spatial
from .pairs import LEADING, all_pairs, bond_ranks, padded_pairs, padded_rank


class Estimate(eqx.Module):
    """The error estimate η and its parts, none of them squared.

    Attributes:
        total: η, with η² = (c_det · det + sto + alg)² + alg².
        det: η_det, the mesh's part, without its weight c_det.
        sto: η_sto, the part of the polynomial degrees.
        alg: η_alg, the part of the fit: the distance from the Galerkin solution.
        per_triangle: shape (triangles,). The squares sum to det². Neighbours share an edge equally.
        per_mode: shape (count,). η_sto on the next degrees of each mode, active or not.
        flux: the norm of a∇u, in the norm of η_sto. ``rtol`` is relative to it.
    """

    total: Float[jax.Array, ""]
    det: Float[jax.Array, ""]
    sto: Float[jax.Array, ""]
    alg: Float[jax.Array, ""]
    per_triangle: Float[jax.Array, " triangles"]
    per_mode: Float[jax.Array, " count"]
    flux: Float[jax.Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or self.total.ndim:
            return super().__repr__()
        parts = ", ".join(
            f"{name}={float(getattr(self, name)):.3e}" for name in ("total", "det", "sto", "alg")
        )
        return f"Estimate({parts})"


@dataclass(frozen=True, eq=False)
class Fixed:
    """What is not differentiated."""

    space: Space
    spatial_core: SpatialCore
    boundary: Boundary
    riesz: Riesz
    compression: bool | None

    @cached_property
    def compiled(self) -> Callable[..., Estimate]:
        """Under a transformation the estimate is one kernel, which a second call finds again."""
        return jax.jit(partial(_estimate, self), static_argnums=0)


def _estimate(
    fixed: Fixed, pairs: Pairs | None, mean: Any, amplitudes: Any, source: Any, cores: Any
) -> Estimate:
    return evaluate(fixed, pairs, source, *factors_of(fixed, mean, amplitudes, cores))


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
    elements, rank = space.elements, padded_rank(space.field.cores, cores)
    bonds, lifted = bond_ranks(space.field.cores, cores), space.lift is not None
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
    det, sto = _root(triangles.sum()), _root((flux_gram * grams.outside).sum())
    alg = _root((residual_gram * (grams.inside if grams.dual is None else grams.dual)).sum())
    total = _root((space.mesh_weight * det + sto + alg) ** 2 + alg**2)
    require_finite([total], "the estimate, which overflowed")
    flux = _root((flux_gram * grams.whole).sum())
    return wrap(Estimate(total, det, sto, alg, _root(triangles), _root(xp.asarray(modes)), flux))


def _root(square: Any) -> Any:
    """The square root, with derivative zero at zero.

    Rounding may leave a square just below zero.
    """
    xp = namespace(square)
    return xp.where(square <= 0, 0.0, xp.sqrt(xp.where(square <= 0, 1.0, square)))
