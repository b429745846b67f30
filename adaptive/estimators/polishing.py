"""Minimising the estimator over the surrogate's cores."""

import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxtt.learning import ValidationPoints

from ..discrete import POINTS
from ..problems import Problem
from ..surrogates import Estimate, Surrogate
from .coordinates import Coordinates
from .estimator import matching_discrete, method_for
from .exact import ExactEstimator

_PARTS = ("total", "det", "sto", "alg")
_COMPRESSION = 0.005  # of η; the optimiser would exploit anything coarser
_OVERSAMPLING = 4  # values at the drawn parameters, for each unknown of the parameters' cores
_DRAWS = (256, 4096)
_JUDGED = 5  # every so many steps
_HALVINGS = 12
_STALL_STEPS, _STALL_GAIN = 5, 0.002

Judge = Callable[[Surrogate], tuple[Surrogate, Estimate]]
Path = Iterator[tuple[np.ndarray, float]]
"""An optimiser's points and values, from its start."""


@dataclass(frozen=True, eq=False)
class Polished:
    """The outcome of ``polish``.

    Attributes:
        surrogate: the best one met, with the mesh, degrees and boundary values of the given one.
        estimate: its estimate.
        history: the minimised part at the start and after each step. A sampled one is from other
            draws than ``estimate``.
    """

    surrogate: Surrogate
    estimate: Estimate
    history: Float[np.ndarray, " steps"]


def polish(
    problem: Problem,
    surrogate: Surrogate,
    *,
    part: str = "alg",
    optimiser: Any = None,
    steps: int = 50,
) -> Polished:
    """Minimise the estimate over the cores, at fixed ranks and without a call to the solver.

    A sampled estimate is minimised on fresh draws, and the surrogate's own draws judge the outcome.

    Args:
        problem: the equation.
        surrogate: where to start.
        part: "alg", "total", "det" or "sto". The least "alg" is the Galerkin solution's, so it
            lowers the true error best. The others can trade that for a smaller figure.
        optimiser: any optax optimiser. It sees the part's square, scaled to start at 1, in
            coordinates where a step of length 1 changes the flux by about that part. So
            ``optax.sgd(0.2)`` and ``optax.adam(1e-3)`` suit any problem. The default is L-BFGS,
            which ends early once it stalls.
        steps: the most that are taken.

    Raises:
        ValueError: for an unknown part, or if the optimiser runs into NaN before it gains anything.
    """
    if part not in _PARTS:
        raise ValueError(f"part must be one of {_PARTS}, got {part!r}.")
    if operator.index(steps) < 0:
        raise ValueError(f"steps must not be negative, got {steps}.")
    if not isinstance(surrogate, Surrogate):
        raise TypeError(f"Expected a surrogate, such as result.surrogate, got {type(surrogate)}.")
    if optimiser is not None and not hasattr(optimiser, "update"):
        raise TypeError("optimiser must be an optax optimiser, such as optax.adam(1e-3).")

    with threadpool_limits(1):
        minimised, judge = _estimators(problem, surrogate)
        coordinates = Coordinates(problem, surrogate, float(getattr(judge(surrogate)[1], part)))
        found = [judge(coordinates.origin)]
        start, before = found[0]
        size = float(getattr(before, part))
        if size <= 1e-12 * float(before.flux) or not steps:
            return Polished(start, before, np.array([size]))

        def square(u: Surrogate) -> jax.Array:
            return (getattr(minimised(u), part) / size) ** 2

        objective, origin = _Objective(square, coordinates, start), np.zeros(coordinates.size)
        follow = _lbfgs if optimiser is None else partial(_follow, optimiser)
        path, squares = itertools.islice(follow(objective, origin), steps + 1), []
        while stretch := list(itertools.islice(path, _JUDGED)):
            squares += [value for _, value in stretch]
            found.append(judge(objective.surrogate(min(stretch, key=lambda point: point[1])[0])))
            found = [min(found, key=lambda pair: float(getattr(pair[1], part)))]
    return Polished(*found[0], size * np.sqrt(squares))


def _estimators(
    problem: Problem, surrogate: Surrogate
) -> tuple[Callable[[Surrogate], Estimate], Judge]:
    """What is minimised, and what tells the estimate of an outcome."""
    space = surrogate.space
    discrete = matching_discrete(problem, space)
    method = method_for(discrete, space, None, None)
    if isinstance(method, ExactEstimator):
        method = ExactEstimator(discrete, method.space, True)
        judge = partial(method.compress_and_estimate, *discrete.leaves)
        rough = judge(surrogate, rtol=1e-4)[1]
        rtol = _COMPRESSION * float(rough.total) / (float(rough.flux) or 1.0)
        return partial(method, *discrete.leaves), partial(judge, rtol=rtol)

    assert space.draws is not None
    unknowns = sum(core.size for core in surrogate.cores[1:]) / surrogate.cores[0].shape[2]
    count = int(np.clip(_OVERSAMPLING * unknowns, *_DRAWS)) // POINTS * POINTS
    points = ValidationPoints.drawn(
        space.laws, space.bases, space.draws.points.terms, count, np.random.default_rng(0)
    )
    fresh = method_for(
        discrete, replace(space, draws=replace(space.draws, points=points)), None, None
    )
    return partial(fresh, *discrete.leaves), lambda u: (u, method(*discrete.leaves, u))


class _Objective:
    """A function of the surrogate, as one of the coordinates."""

    def __init__(self, function: Callable, coordinates: Coordinates, start: Surrogate) -> None:
        self._function, self._coordinates = function, coordinates
        self._structure = jax.tree.structure(start)
        self._compiled = jax.jit(jax.value_and_grad(function))

    def surrogate(self, z: Any) -> Surrogate:
        return jax.tree.unflatten(self._structure, self._coordinates.cores(z))

    def __call__(self, z: Any) -> jax.Array:
        """For optimisers that search along a line."""
        return self._function(self.surrogate(z))

    def value_and_grad(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._compiled(self.surrogate(z))
        return float(value), self._coordinates.gradient(jax.device_get(gradient.cores))


def _lbfgs(objective: _Objective, z: np.ndarray) -> Path:
    """optax's directions. Its own line search would compile the estimator again."""
    import optax  # slow to import

    method = optax.scale_by_lbfgs(memory_size=20)
    state, update = method.init(z), jax.jit(method.update)
    value, gradient = objective.value_and_grad(z)
    values = [value]
    while True:
        yield z, value
        if len(values) > _STALL_STEPS and value > (1 - _STALL_GAIN) * values[-1 - _STALL_STEPS]:
            return
        direction, state = update(gradient, state, z)
        step = -np.sign(gradient @ np.asarray(direction)) * np.asarray(direction)
        for _ in range(_HALVINGS):
            value, slope = objective.value_and_grad(z + step)
            if value < values[-1] + 1e-4 * (gradient @ step):
                break
            step = step / 2
        else:
            return
        z, gradient = z + step, slope
        values.append(value)


def _follow(optimiser: Any, objective: _Objective, z: np.ndarray) -> Path:
    import optax

    method = optax.with_extra_args_support(optimiser)

    @jax.jit
    def update(z: Any, state: Any, value: Any, gradient: Any) -> Any:
        return method.update(gradient, state, z, value=value, grad=gradient, value_fn=objective)

    state = method.init(jax.device_put(z))
    value, gradient = objective.value_and_grad(z)
    first = least = value
    while np.isfinite(value):
        yield z, value
        least = min(least, value)
        change, state = update(z, state, value, gradient)
        z = z + np.asarray(change)
        value, gradient = objective.value_and_grad(z)
    if least == first:
        raise ValueError("The optimiser ran into NaN or infinity. Lower its step size.")
