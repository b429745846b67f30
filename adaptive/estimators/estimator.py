"""The estimator as a pytree and a pure function."""

import operator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxtt.backend import is_traced, require_finite, wrap

from ..discrete import DiscreteProblem, Residuals
from ..problems import Problem
from ..surrogates import Discretisation, Estimate, Surrogate, field_error
from .exact import ExactEstimator, require_covered
from .sampled import SampledEstimator

Method = ExactEstimator | SampledEstimator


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
        space: Discretisation,
        *,
        compression: bool | None = None,
        field_tol: float | None = None,
    ) -> None:
        discrete, given = matching_discrete(problem, space), (problem, compression, field_tol)
        self.mean, self.amplitudes, self.source = wrap(discrete.leaves)
        known = [method for made, method in space.methods if all(map(operator.is_, made, given))]
        self._method = known[0] if known else method_for(discrete, space, compression, field_tol)
        if not is_traced(problem):
            space.methods[:] = [(given, self._method)]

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
    discrete: DiscreteProblem,
    space: Discretisation,
    compression: bool | None,
    field_tol: float | None,
) -> Method:
    if space.estimator == "sampled":
        assert space.draws is not None
        return SampledEstimator(
            discrete,
            space,
            Residuals(discrete.equation, discrete.assembly, space.draws.typical),
        )
    require_covered(discrete)
    problem = discrete.problem
    if field_tol is not None:
        space = space.with_field(problem, field_tol)
    elif not (compression or is_traced(problem.field)) and _misses_field(discrete, space):
        space = space.with_field(problem, space.train.tol)
    return ExactEstimator(discrete, space, compression)


def matching_discrete(problem: Problem, space: Discretisation) -> DiscreteProblem:
    """Raises ValueError if a surrogate in ``space`` cannot be a solution of ``problem``."""
    if not (isinstance(problem, Problem) and isinstance(space, Discretisation)):
        raise TypeError(
            "Expected a problem and the .space of a surrogate, got "
            f"{type(problem).__name__} and {type(space).__name__}."
        )
    space.check_serves(problem)
    discrete = DiscreteProblem(problem, space.elements)
    values, fixed = discrete.boundary.values, ~discrete.boundary.varying
    own = np.zeros_like(values) if space.lift is None else space.lift
    defect = abs(own - values)[fixed].max(initial=0)
    if (space.free == fixed).any() or defect > 1e-9 * abs(values).max():
        raise ValueError(
            "The surrogate was made for other Dirichlet conditions than the problem's."
        )
    return discrete


def _misses_field(discrete: DiscreteProblem, space: Discretisation) -> bool:
    """Whether the train in ``space`` was built for quite another field."""
    return field_error(discrete, space.train, 8, 0) > 30 * space.train.tol + 1e-12
