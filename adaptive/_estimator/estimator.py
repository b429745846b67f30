"""The estimator as a pytree and a pure function."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from fem._boundary import Boundary
from jaxtt._arrays import Array, is_traced, namespace, require_finite, to_host, unwrap, wrap

from .._fields import Field, tabulate
from .._problem import Problem
from .._space import Space
from .._surrogate import Surrogate
from .._verification import coefficient_error
from . import compression as compressing
from . import parametric, spatial
from .pairs import all_pairs, bond_ranks, padded_pairs, padded_rank
from .riesz import Riesz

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
    field_type: type[Field]
    shapes: Float[np.ndarray, "m q count"]
    boundary: Boundary
    riesz: Riesz
    compression: bool | None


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
        mean, source: a number, or a function's values at the quadrature points.

    Raises:
        ValueError: if the problem, the space and the surrogate do not belong together.
    """

    amplitudes: Float[jax.Array, " count"]
    mean: Float[jax.Array, "*points"]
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
        field = problem.field
        if not isinstance(space, Space):
            raise TypeError(f"space must be the .space of a surrogate, got {type(space).__name__}.")
        if field._laws != space.laws:
            raise ValueError(
                f"The parameters of {field} differ in number or law from those of {space}."
            )
        if field_tol is not None:
            space = space.with_field(problem, field_tol)
        elif not (compression or is_traced(field)) and _misses_field(problem, space):
            space = space.with_field(problem, space.field_tol)
        mesh, x = space.elements.mesh, space.elements._points
        self.amplitudes = field.modes.amplitudes
        self.mean = wrap(tabulate(field.mean, mesh, x, "The mean"))
        self.source = wrap(tabulate(problem.source, mesh, x, "The source"))
        boundary = problem._boundary(space.elements)
        riesz = Riesz(space.elements, boundary.free)
        self._fixed = _Fixed(
            space, type(field), field.modes._shapes(mesh, x), boundary, riesz, compression
        )

    def __hash__(self) -> int:
        return id(self)  # so that jax.jit(estimator) works

    def __call__(self, surrogate: Surrogate) -> Estimate:
        """Estimate the error of ``surrogate``. Raises ValueError for NaN in concrete input."""
        space = self._fixed.space
        nodal, cores = self._unpack(surrogate)
        field = self._field_values()
        ranks = bond_ranks(space.field_cores, cores)
        pairs = surrogate.space.pairs
        if self._fixed.compression is None:
            wanted = _work(space, cores) > _AFFORDABLE_WORK
        else:
            wanted = self._fixed.compression
        if not wanted or pairs is None or pairs.ranks != ranks:
            return self._evaluate(field, nodal, cores, [all_pairs(*bond) for bond in ranks])

        estimate = self._evaluate(field, nodal, cores, pairs.kept)
        if not is_traced(estimate):
            lost = compressing.dropped(pairs, self._importance(field, nodal, cores))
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
        space, field = self._fixed.space, self._field_values()
        nodal, cores = self._unpack(surrogate)
        pairs = compressing.select(space, cores, self._importance(field, nodal, cores), rtol)
        return Surrogate(surrogate.cores, replace(space, pairs=pairs)), self._evaluate(
            field, nodal, cores, pairs.kept
        )

    def _unpack(self, surrogate: Surrogate) -> tuple[Float[Array, "size r"], list[Any]]:
        """The spatial functions with the constant's in front, and the parameters' cores."""
        if not isinstance(surrogate, Surrogate):
            raise TypeError(
                f"Expected a surrogate, such as result.surrogate, got {type(surrogate).__name__}."
            )
        own, other = self._fixed.space, surrogate.space
        if own.bases != other.bases or not np.array_equal(own.elements.nodes, other.elements.nodes):
            raise ValueError(
                "The surrogate has another space. Use Estimator(problem, surrogate.space)."
            )
        require_finite(surrogate.cores, "the surrogate's cores")
        first, *cores = to_host(surrogate.cores)
        return namespace(first).concatenate(
            [np.zeros((first.shape[1], 1)), first[0]], axis=1
        ), cores

    def _field_values(self) -> Float[Array, "m q s"]:
        """The functions a_j at the quadrature points, with a zero for the constant in front."""
        fixed, space = self._fixed, self._fixed.space
        xp, (mean, amplitudes) = unwrap(to_host((self.mean, self.amplitudes)))
        require_finite([mean, amplitudes], "the field")
        m, q, count = fixed.shapes.shape
        mean, modes = (
            xp.broadcast_to(mean, (m, q)).ravel(),
            fixed.shapes.reshape(m * q, count) * amplitudes,
        )
        values = fixed.field_type._spatial_core(space.field_cores, space.bases, mean, modes)
        return xp.concatenate([xp.zeros((m * q, 1)), values], axis=1).reshape(m, q, -1)

    def _importance(self, field: Any, nodal: Any, cores: Sequence[np.ndarray]) -> list[np.ndarray]:
        elements = self._fixed.space.elements
        slopes = (elements._gradients(nodal) ** 2).sum(axis=1) * elements._weights[..., None]
        return compressing.importance(
            self._fixed.space, cores, np.tensordot(field**2, slopes, axes=((0, 1), (0, 1)))
        )

    def _evaluate(
        self, field: Array, nodal: Array, cores: Sequence[Array], pairs: Sequence[np.ndarray]
    ) -> Estimate:
        space, boundary = self._fixed.space, self._fixed.boundary
        elements, rank = space.elements, padded_rank(space.field_cores, cores)
        grams, traces = parametric.contract(space, cores, pairs)

        first_pairs = padded_pairs(pairs[0], len(grams.inside), rank)
        tables, first_pairs, inside = wrap((spatial.Tables.of(elements), first_pairs, grams.inside))
        shared = spatial.Shared(tables, first_pairs, inside, field, nodal)
        source = to_host(self.source) * np.ones_like(elements._weights)
        flux_gram, volumes, weak = spatial.over_triangles(elements, shared, source, rank)
        jumps = spatial.over_edges(elements, boundary, shared, rank)
        modes = parametric.mode_squares(traces, flux_gram)
        residual_gram = self._fixed.riesz.gram(weak, -boundary.load[boundary.free])

        parts = to_host((grams, flux_gram, residual_gram, volumes, jumps, modes))
        xp, (grams, flux_gram, residual_gram, volumes, jumps, modes) = unwrap(parts)
        topology = elements.mesh._topology
        triangles = volumes + (jumps / (2 - topology.on_boundary))[topology.edges_of].sum(axis=1)
        det, sto = _root(triangles.sum()), _root((flux_gram * grams.outside).sum())
        alg = _root((residual_gram * (grams.inside if grams.dual is None else grams.dual)).sum())
        total = _root((space.mesh_weight * det + sto + alg) ** 2 + alg**2)
        require_finite([total], "the estimate, which overflowed")
        flux = _root((flux_gram * grams.whole).sum())
        return wrap(
            Estimate(total, det, sto, alg, _root(triangles), _root(xp.asarray(modes)), flux)
        )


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
        for field, core in zip(space.field_cores, cores, strict=True)
    )


def _misses_field(problem: Problem, space: Space) -> bool:
    """Whether the train in ``space`` was built for quite another field."""
    return coefficient_error(problem, space, num_samples=8) > 30 * space.field_tol + 1e-12
