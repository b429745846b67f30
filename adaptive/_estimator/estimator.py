"""The estimator as a pytree and a pure function."""

import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxtt._arrays import is_traced, require_finite, wrap

from .._problem import Problem
from .._setup import Setup
from .._space import Space
from .._surrogate import Surrogate
from .._verification import field_error
from ..estimators import Estimate, Residuals, SampledEstimator
from .exact import ExactEstimator

Method = ExactEstimator | SampledEstimator
# An estimator that is made again from the same objects, as inside a loss, keeps its kernels.
_LAST: dict[str, tuple[tuple[Any, ...], Method]] = {}


class Estimator(eqx.Module):
    """The residual error estimator: ``Estimator(problem, u.space)(u)`` is an ``Estimate``.

    The call works under jit, vmap, grad and jvp, in the surrogate and in this pytree's leaves.
    The mesh, the ranks, the bases and all else in ``space`` are held fixed. It is the exact or the
    sampled estimator, whichever ``solve`` used on that space, and with the same draws.

    Args:
        problem: the equation. Its amplitudes, mean and source may be traced.
        space: the ``space`` of the surrogates to be estimated.
        compression: whether to leave out the products of the field's and the surrogate's functions
            that ``solve`` found negligible. By default, only where keeping all would be slow.
        field_tol: build a lognormal field's train anew, to this relative error. The sampled
            estimator needs neither this nor compression, and ignores both.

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
    _method: Method = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        space: Space,
        *,
        compression: bool | None = None,
        field_tol: float | None = None,
    ) -> None:
        setup, given = matching_setup(problem, space), (problem, space, compression, field_tol)
        self.mean, self.amplitudes, self.source = wrap(setup.leaves)
        known = _LAST.get("made")
        if known and all(map(operator.is_, known[0], given)):
            self._method = known[1]
            return
        self._method = method_for(setup, space, compression, field_tol)
        if not is_traced(problem):
            _LAST["made"] = (given, self._method)

    def __hash__(self) -> int:
        return id(self)  # so that jax.jit(estimator) works

    def __call__(self, surrogate: Surrogate) -> Estimate:
        """Estimate the error of ``surrogate``. Raises ValueError for NaN in concrete input."""
        return self._method(self.mean, self.amplitudes, self.source, self._checked(surrogate))

    def _checked(self, surrogate: Surrogate) -> Surrogate:
        if not isinstance(surrogate, Surrogate):
            raise TypeError(
                f"Expected a surrogate, such as result.surrogate, got {type(surrogate).__name__}."
            )
        own, other = self._method.space, surrogate.space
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
        return surrogate


def method_for(
    setup: Setup, space: Space, compression: bool | None, field_tol: float | None
) -> Method:
    if space.estimator == "sampled":
        assert space.draws is not None
        return SampledEstimator(setup, space, Residuals(setup, space.draws.typical))
    problem = setup.problem
    if field_tol is not None:
        space = space.with_field(problem, field_tol)
    elif not (compression or is_traced(problem.field)) and _misses_field(setup, space):
        space = space.with_field(problem, space.train.tol)
    return ExactEstimator(setup, space, compression)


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


def _misses_field(setup: Setup, space: Space) -> bool:
    """Whether the train in ``space`` was built for quite another field."""
    return field_error(setup, space.train, 8, 0) > 30 * space.train.tol + 1e-12
