"""The estimator as a pytree and a pure function."""

import operator
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxtt._arrays import Array, is_traced, require_finite, to_host, wrap

from .._problem import Problem
from .._setup import Setup
from .._space import Space
from .._surrogate import Surrogate
from .._verification import field_error
from . import compression as compressing
from .evaluation import Estimate, Fixed, evaluate, factors_of
from .pairs import bond_ranks

# The work at a core grows with the cube of its pairs. Up to here, all of them take about a second.
_AFFORDABLE_WORK = 6e10
_STALE = 0.2  # warn if compression drops this share of η
# An estimator that is made again from the same objects, as inside a loss, keeps its kernels.
_LAST: dict[str, tuple[tuple[Any, ...], Fixed]] = {}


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
    _fixed: Fixed = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        space: Space,
        *,
        compression: bool | None = None,
        field_tol: float | None = None,
    ) -> None:
        setup, given = _matching_setup(problem, space), (problem, space, compression, field_tol)
        known = _LAST.get("made")
        if known and all(map(operator.is_, known[0], given)):
            self._fill(setup, known[1])
            return
        if field_tol is not None:
            space = space.with_field(problem, field_tol)
        elif not (compression or is_traced(problem.field)) and _misses_field(setup, space):
            space = space.with_field(problem, space.field.tol)
        self._fill(setup, _fixed(setup, space, compression))
        if not is_traced(problem):
            _LAST["made"] = (given, self._fixed)

    @classmethod
    def _of(cls, setup: Setup, space: Space) -> "Estimator":
        """The loop's estimator, from what the loop has set up already."""
        return object.__new__(cls)._fill(setup, _fixed(setup, space, True))

    def _fill(self, setup: Setup, fixed: Fixed) -> "Estimator":
        leaves = wrap((setup.problem.field._amplitudes, setup.table.mean, setup.source))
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

        factors = factors_of(fixed, *to_host((self.mean, self.amplitudes, cores)))
        estimate = evaluate(fixed, pairs, self.source, *factors)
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
        factors = factors_of(fixed, *to_host((self.mean, self.amplitudes, surrogate.cores)))
        pairs = compressing.select(space, factors[2], compressing.importance(space, *factors), rtol)
        estimate = evaluate(fixed, pairs, self.source, *factors)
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


def _fixed(setup: Setup, space: Space, compression: bool | None) -> Fixed:
    spatial_core = setup.problem.field._spatial_core(space.field, setup.table)
    return Fixed(space, spatial_core, setup.boundary, setup.riesz, compression)


def _matching_setup(problem: Problem, space: Space) -> Setup:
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
