"""The exact estimator on one space, with or without compression."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxtt.backend import Array, bucket, is_traced, namespace, require_finite, to_host, unwrap, wrap

from ...discrete import DiscreteProblem, sparse_product
from ...surrogates import Discretisation, Estimate, Pairs, Surrogate, root
from . import parametric, spatial
from .compression import dropped, importance, select_pairs
from .pairs import LEADING, all_pairs, bond_ranks, padded_pairs, padded_rank

# The work at a core grows with the cube of its pairs. Up to here, all of them take about a second.
_AFFORDABLE_WORK = 6e10
_STALE = 0.2  # warn if compression drops this share of η


def uncovered(discrete: DiscreteProblem) -> list[str]:
    """The parts of a problem that only the sampled estimator handles."""
    equation, problem = discrete.equation, discrete.problem
    parts = {
        "anisotropy": equation.tensor is not None,
        "a reaction": equation.reaction is not None,
        "Robin boundaries": equation.boundary.has_film,
        "random data": len(problem.laws) > len(problem.field.laws),
    }
    return [name for name, is_there in parts.items() if is_there]


def require_covered(discrete: DiscreteProblem) -> None:
    if parts := uncovered(discrete):
        raise ValueError(
            f"The exact estimator does not cover {' or '.join(parts)}. Solve with "
            'Settings(estimator="sampled").'
        )


class ExactEstimator:
    """It holds nothing that may be traced."""

    def __init__(
        self, discrete: DiscreteProblem, space: Discretisation, compression: bool | None
    ) -> None:
        self.space, self._compression = space, compression
        self._spatial_core = discrete.problem.field.spatial_core(space.train, discrete.table)
        self._boundary, self._riesz = discrete.boundary, discrete.riesz
        self._scatter = discrete.elements.scatter[discrete.boundary.free]

        def estimate(pairs: Pairs | None, source: Array, *inputs: Any) -> Estimate:
            return self._evaluate(pairs, source, *self._factors(*inputs))

        # Under a transformation the estimate is one kernel, which a second call finds again.
        self._compiled = jax.jit(estimate, static_argnums=0)

    def __call__(self, mean: Any, amplitudes: Any, source: Any, surrogate: Surrogate) -> Estimate:
        space, cores, pairs = self.space, surrogate.cores, surrogate.space.pairs
        wanted = self._compression
        if wanted is None:
            wanted = _work(space, cores[1:]) > _AFFORDABLE_WORK
        if not wanted or (pairs and pairs.ranks != bond_ranks(space.train.cores, cores[1:])):
            pairs = None
        if is_traced((mean, amplitudes, source, cores)):
            return self._compiled(pairs, source, mean, amplitudes, cores)

        factors = self._factors(*to_host((mean, amplitudes, cores)))
        estimate = self._evaluate(pairs, source, *factors)
        if pairs is not None:
            lost = dropped(pairs, importance(space, *factors))
            if lost > _STALE * float(estimate.total):
                warnings.warn(
                    f"Compression drops products of size {lost:.1e}, as the cores have changed "
                    "much since it was chosen. Use Estimator(..., compression=False).",
                    stacklevel=3,
                )
        return estimate

    def compress_and_estimate(
        self, mean: Any, amplitudes: Any, source: Any, surrogate: Surrogate, rtol: float
    ) -> tuple[Surrogate, Estimate]:
        """Keep pairs that give the flux to ``rtol``, record them in the space, and estimate."""
        space = self.space
        factors = self._factors(*to_host((mean, amplitudes, surrogate.cores)))
        pairs = select_pairs(space, factors[2], importance(space, *factors), rtol)
        estimate = self._evaluate(pairs, source, *factors)
        return surrogate.in_space(replace(surrogate.space, pairs=pairs)), estimate

    def _factors(
        self, mean: Any, amplitudes: Any, cores: Sequence[Array]
    ) -> tuple[Float[Array, "m q s"], Float[Array, "size r"], Sequence[Array]]:
        """The a_j and the w_k, each with the constant's function in front, and the W_k's cores."""
        space, values = self.space, self._spatial_core(mean, amplitudes)
        field = namespace(values).concatenate([np.zeros((len(values), 1)), values], axis=1)
        # Only gradients count, and without its level a constant has exactly none.
        level = self._boundary.level
        lift = np.zeros(len(space.free)) if space.lift is None else space.lift - level
        nodal = namespace(cores[0]).concatenate([lift[:, None], cores[0][0]], axis=1)
        return field.reshape(*space.elements.weights.shape, -1), nodal, cores[1:]

    def _evaluate(
        self,
        chosen: Pairs | None,
        source: Array,
        field: Array,
        nodal: Array,
        cores: Sequence[Array],
    ) -> Estimate:
        space, boundary = self.space, self._boundary
        elements, rank = space.elements, padded_rank(space.train.cores, cores)
        bonds, lifted = bond_ranks(space.train.cores, cores), space.lift is not None
        pairs = chosen.kept if chosen else [all_pairs(*bond, lifted=lifted) for bond in bonds]
        grams, traces = parametric.contract(space, cores, pairs)

        if len(grams.inside) < LEADING:
            rank = bucket(2 + max(bonds[0]), 16)
        first_pairs = padded_pairs(pairs[0], len(grams.inside), rank)
        tables, first_pairs, inside = wrap((spatial.Tables.of(elements), first_pairs, grams.inside))
        shared = spatial.Shared(tables, first_pairs, inside, field, nodal)
        source = to_host(source) * np.ones_like(elements.weights)
        leading = LEADING if chosen else len(inside)
        flux_gram, volumes, weak = spatial.over_cells(elements, shared, source, rank, leading)
        jumps = spatial.over_facets(elements, boundary, shared, rank)
        modes = parametric.mode_squares(traces, flux_gram)
        loads = sparse_product(self._scatter, weak.reshape(-1, weak.shape[2]))
        inflow = boundary.load(boundary.inflow(boundary.centre))[boundary.free]
        loads = loads - inflow * (np.arange(loads.shape[1]) == 0)
        residual_gram = loads.T @ self._riesz.solve(loads)

        parts = to_host((grams, flux_gram, residual_gram, volumes, jumps, modes))
        xp, (grams, flux_gram, residual_gram, volumes, jumps, modes) = unwrap(parts)
        topology = elements.mesh.topology
        cells = volumes + (jumps / (2 - topology.on_boundary))[topology.facets.of_cells].sum(axis=1)
        det, sto = root(cells.sum()), root((flux_gram * grams.outside).sum())
        alg = root((residual_gram * (grams.inside if grams.dual is None else grams.dual)).sum())
        total = root((space.mesh_weight * det + sto + alg) ** 2 + alg**2)
        require_finite([total], "the estimate, which overflowed")
        flux = root((flux_gram * grams.whole).sum())
        return wrap(Estimate(total, det, sto, alg, root(cells), root(xp.asarray(modes)), flux))


def _work(space: Discretisation, cores: Sequence[Array]) -> float:
    """About the multiplications of the y side with all pairs."""
    products_per_degree = 4 if space.test_bases == space.laws else 11
    return products_per_degree * sum(
        float(len(field) * len(core)) ** 3 * (core.shape[1] + 1)
        for field, core in zip(space.train.cores, cores, strict=True)
    )
