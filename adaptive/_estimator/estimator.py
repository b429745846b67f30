"""The estimator as a pytree and a pure function."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from fem._boundary import Boundary
from jaxtt._arrays import Array, bucket, is_traced, namespace, require_finite, to_host, unwrap, wrap

from .._fields.base import SpatialCore
from .._problem import Problem
from .._riesz import Riesz
from .._setup import Setup
from .._space import Pairs, Space
from .._surrogate import Surrogate
from .._verification import field_error
from . import compression as compressing
from . import parametric, spatial
from .pairs import LEADING, all_pairs, bond_ranks, padded_pairs, padded_rank

# The work at a core grows with the cube of its pairs. Up to here, all of them take about a second.
_AFFORDABLE_WORK = 6e10
_STALE = 0.2  # warn if compression drops this share of η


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
class _Fixed:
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


class Estimator(eqx.Module):
    """The residual error estimator: ``Estimator(problem, u.space)(u)`` is an ``Estimate``.

    The call works under jit, vmap, grad and jvp, in the surrogate and in this pytree's leaves.
    The mesh, the ranks, the bases and all else in ``space`` are held fixed.

    Args:
        problem: the equation. Its amplitudes, mean and source may be traced.
        space: the ``space`` of the surrogates to be estimated.
        compression: whether to leave out the products of the field's and the surrogate's functions
            that ``solve`` found negligible. By default, only where keeping all would be slow.
        field_tol: build a lognormal field's train anew, to this relative error.

    Attributes:
        amplitudes: those of the field's modes, of shape (count,).
        mean, source: a number, or a function's values at the quadrature points. For a
            ``SampledField``, ``amplitudes`` and ``mean`` are None.

    Raises:
        ValueError: if the problem, the space and the surrogate do not belong together.
    """

    amplitudes: Float[jax.Array, " count"] | None
    mean: Float[jax.Array, "*points"] | None
    source: Float[jax.Array, "*points"]
    _fixed: _Fixed = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        space: Space,
        *,
        compression: bool | None = None,
        field_tol: float | None = None,
    ) -> None:
        setup = matching_setup(problem, space)
        if field_tol is not None:
            space = space.with_field(problem, field_tol)
        elif not (compression or is_traced(problem.field)) and _misses_field(setup, space):
            space = space.with_field(problem, space.field.tol)
        self._fill(setup, space, compression)

    @classmethod
    def _of(cls, setup: Setup, space: Space) -> "Estimator":
        """The loop's estimator, from what the loop has set up already."""
        return object.__new__(cls)._fill(setup, space, True)

    def _fill(self, setup: Setup, space: Space, compression: bool | None) -> "Estimator":
        field = setup.problem.field
        spatial_core = field._spatial_core(space.field, setup.table)
        fixed = _Fixed(space, spatial_core, setup.boundary, setup.riesz, compression)
        leaves = wrap((field._amplitudes, setup.table.mean, setup.source))
        for name, value in zip(self.__dataclass_fields__, (*leaves, fixed), strict=True):
            object.__setattr__(self, name, value)
        return self

    def _compressing(self) -> "Estimator":
        """The same estimator with compression on."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _fixed=replace(self._fixed, compression=True))
        return copy

    def __hash__(self) -> int:
        return id(self)  # so that jax.jit(estimator) works

    def __call__(self, surrogate: Surrogate) -> Estimate:
        """Estimate the error of ``surrogate``. Raises ValueError for NaN in concrete input."""
        fixed, space = self._fixed, self._fixed.space
        cores, pairs = self._checked(surrogate), surrogate.space.pairs
        wanted = fixed.compression
        if wanted is None:
            wanted = _work(space, cores[1:]) > _AFFORDABLE_WORK
        if not wanted or (pairs and pairs.ranks != bond_ranks(space.field.cores, cores[1:])):
            pairs = None
        leaves = (self.mean, self.amplitudes, self.source)
        if is_traced((leaves, cores)):
            return fixed.compiled(pairs, *leaves, cores)

        factors = _factors(fixed, *to_host((self.mean, self.amplitudes, cores)))
        estimate = _evaluate(fixed, pairs, self.source, *factors)
        if pairs is not None:
            lost = compressing.dropped(pairs, compressing.importance(space, *factors))
            if lost > _STALE * float(estimate.total):
                warnings.warn(
                    f"Compression drops products of size {lost:.1e}, as the cores have changed "
                    "much since it was chosen. Use Estimator(..., compression=False).",
                    stacklevel=2,
                )
        return estimate

    def _compress_and_estimate(
        self, surrogate: Surrogate, rtol: float
    ) -> tuple[Surrogate, Estimate]:
        """Keep pairs that give the flux to ``rtol``, record them in the space, and estimate."""
        fixed, space = self._fixed, self._fixed.space
        factors = _factors(fixed, *to_host((self.mean, self.amplitudes, surrogate.cores)))
        pairs = compressing.select(space, factors[2], compressing.importance(space, *factors), rtol)
        estimate = _evaluate(fixed, pairs, self.source, *factors)
        return surrogate._in(replace(surrogate.space, pairs=pairs)), estimate

    def _checked(self, surrogate: Surrogate) -> tuple[Array, ...]:
        if not isinstance(surrogate, Surrogate):
            raise TypeError(
                f"Expected a surrogate, such as result.surrogate, got {type(surrogate).__name__}."
            )
        own, other = self._fixed.space, surrogate.space
        if (
            own.bases != other.bases
            or not np.array_equal(own.elements.nodes, other.elements.nodes)
            or not np.array_equal(own.lift, other.lift)  # type: ignore[arg-type]
        ):
            raise ValueError(
                "The surrogate has another space. Use Estimator(problem, surrogate.space)."
            )
        require_finite(surrogate.cores, "the surrogate's cores")
        require_finite(jax.tree.leaves(self), "the field and the source")
        return surrogate.cores


def matching_setup(problem: Problem, space: Space) -> Setup:
    """Raises ValueError if a surrogate in ``space`` cannot be a solution of ``problem``."""
    if not (isinstance(problem, Problem) and isinstance(space, Space)):
        raise TypeError(
            "Expected a problem and the .space of a surrogate, got "
            f"{type(problem).__name__} and {type(space).__name__}."
        )
    space.check_serves(problem)
    setup = Setup(problem, space.elements)
    values, fixed = setup.boundary.values, ~setup.boundary.free
    own = np.zeros_like(values) if space.lift is None else space.lift
    if (space.free == fixed).any() or abs(own - values)[fixed].max() > 1e-9 * abs(values).max():
        raise ValueError(
            "The surrogate was made for other Dirichlet conditions than the problem's."
        )
    return setup


def _estimate(
    fixed: _Fixed, pairs: Pairs | None, mean: Any, amplitudes: Any, source: Any, cores: Any
) -> Estimate:
    return _evaluate(fixed, pairs, source, *_factors(fixed, mean, amplitudes, cores))


def _factors(
    fixed: _Fixed, mean: Any, amplitudes: Any, cores: Sequence[Array]
) -> tuple[Float[Array, "m q s"], Float[Array, "size r"], Sequence[Array]]:
    """The a_j and the w_k, each with the constant's function in front, and the W_k's cores."""
    space, values = fixed.space, fixed.spatial_core(mean, amplitudes)
    field = namespace(values).concatenate([np.zeros((len(values), 1)), values], axis=1)
    # Only gradients count, and without its level a constant has exactly none.
    lift = np.zeros(len(space.free)) if space.lift is None else space.lift - fixed.boundary.level
    nodal = namespace(cores[0]).concatenate([lift[:, None], cores[0][0]], axis=1)
    return field.reshape(*space.elements._weights.shape, -1), nodal, cores[1:]


def _evaluate(
    fixed: _Fixed,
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


def _work(space: Space, cores: Sequence[Array]) -> float:
    """About the multiplications of the y side with all pairs."""
    products_per_degree = 4 if space.test_bases == space.laws else 11
    return products_per_degree * sum(
        float(len(field) * len(core)) ** 3 * (core.shape[1] + 1)
        for field, core in zip(space.field.cores, cores, strict=True)
    )


def _misses_field(setup: Setup, space: Space) -> bool:
    """Whether the train in ``space`` was built for quite another field."""
    return field_error(setup, space.field, 8, 0) > 30 * space.field.tol + 1e-12
