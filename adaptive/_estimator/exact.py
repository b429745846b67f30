"""The exact estimator on one space, with or without compression."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax

from jaxtt._arrays import Array, is_traced, to_host

from .._setup import Setup
from .._space import Pairs, Space
from .._surrogate import Surrogate
from ..estimators import Estimate
from . import compression as compressing
from .evaluation import Fixed, evaluate, factors_of
from .pairs import bond_ranks

# The work at a core grows with the cube of its pairs. Up to here, all of them take about a second.
_AFFORDABLE_WORK = 6e10
_STALE = 0.2  # warn if compression drops this share of η


class ExactEstimator:
    """It holds nothing that may be traced."""

    def __init__(self, setup: Setup, space: Space, compression: bool | None) -> None:
        spatial_core = setup.problem.field._spatial_core(space.train, setup.table)
        self.space, self._compression = space, compression
        self._fixed = fixed = Fixed(space, spatial_core, setup.boundary, setup.riesz)

        def estimate(
            pairs: Pairs | None, mean: Any, amplitudes: Any, source: Any, cores: Any
        ) -> Any:
            return evaluate(fixed, pairs, source, *factors_of(fixed, mean, amplitudes, cores))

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
            return self._compiled(pairs, mean, amplitudes, source, cores)

        factors = factors_of(self._fixed, *to_host((mean, amplitudes, cores)))
        estimate = evaluate(self._fixed, pairs, source, *factors)
        if pairs is not None:
            lost = compressing.dropped(pairs, compressing.importance(space, *factors))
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
        factors = factors_of(self._fixed, *to_host((mean, amplitudes, surrogate.cores)))
        pairs = compressing.select(space, factors[2], compressing.importance(space, *factors), rtol)
        estimate = evaluate(self._fixed, pairs, source, *factors)
        return surrogate._in(replace(surrogate.space, pairs=pairs)), estimate


def _work(space: Space, cores: Sequence[Array]) -> float:
    """About the multiplications of the y side with all pairs."""
    products_per_degree = 4 if space.test_bases == space.laws else 11
    return products_per_degree * sum(
        float(len(field) * len(core)) ** 3 * (core.shape[1] + 1)
        for field, core in zip(space.train.cores, cores, strict=True)
    )
