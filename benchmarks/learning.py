"""``learn`` at a fixed budget, against OpenTURNS, PyApprox and chaospy.

All variables are uniform. The clock leaves out the time in the model.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import fem
import jaxtt
from adaptive.discrete import DiscreteProblem
from fem.spaces import integration_weights

from . import functions, problems
from .algebra import optional
from .regression import chaospy_fit

Model = Callable[[np.ndarray], Any]

_FRESH = 5000
_CANDIDATES_PER_SAMPLE = 3  # the most terms that LARS chooses from


class _Timed:
    """A simulator on [−1, 1]^d, with the seconds that it took."""

    def __init__(self, name: str) -> None:
        ranges = [(-0.99, -0.2)] * 8 if name == "cookies" else getattr(functions, name.upper())
        self._function = cookies_integral() if name == "cookies" else getattr(functions, name)
        self._lower, self._upper = np.transpose(ranges)
        self.count, self.seconds = len(ranges), 0.0

    def __call__(self, y: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        values = self._function(self._lower + (y + 1) / 2 * (self._upper - self._lower))
        self.seconds += time.perf_counter() - start
        return values


def cookies_integral() -> Model:
    """The integral of u over the heated square, with quadratic elements on the given mesh."""
    problem = problems.cookies()
    discrete = DiscreteProblem(problem, fem.Space(problem.mesh, 2))
    weights = integration_weights(discrete.elements, "F", 1.0)
    return lambda y: discrete.solve(y) @ weights


def race(name: str, budget: int) -> dict[str, Any]:
    """A peer gets the best of several settings, by the true error, and pays for that one only."""
    model = _Timed(name)
    fresh = functions.uniform([(-1, 1)] * model.count, _FRESH, 1)
    truth = model(fresh)

    def measured(method: Callable[..., Model], *options: Any) -> dict[str, Any]:
        start = time.perf_counter() - model.seconds
        surrogate = method(model, budget, *options)
        seconds = time.perf_counter() - model.seconds - start
        error = functions.relative_error(surrogate(fresh), truth)
        return {"seconds": seconds, "error": error, "setting": options}

    claims = []

    def ours(model: _Timed, budget: int) -> Model:
        found = jaxtt.learn(model, [jaxtt.Legendre()] * model.count, rtol=0, budget=budget)
        claims.append(found.error)
        return found.function

    outcome = measured(ours) | {"claimed": claims[0]}
    sparse = _degrees(model.count, budget / 4, _CANDIDATES_PER_SAMPLE * budget)
    peers: list[tuple[str, Callable[..., Model], list[Any]]] = [
        ("openturns", _openturns, [sparse[0], sparse[len(sparse) // 2], sparse[-1]]),
        # Leja points need far more steps, whose cost grows quickly.
        ("pyapprox", _pyapprox, [0] + [1] * (budget <= 100) + [2] * (100 < budget <= 300)),
        ("chaospy", _chaospy, _degrees(model.count, 0, budget)[-4:]),
    ]
    outcome["peers"] = {
        peer: min((measured(method, s) for s in set(settings)), key=lambda found: found["error"])
        for peer, method, settings in peers
        if optional(peer)
    }
    return outcome


def _degrees(count: int, least: float, most: float) -> list[int]:
    """The total degrees with so many terms."""
    return [p for p in range(1, 25) if least <= math.comb(count + p, p) <= most]


def _openturns(model: _Timed, budget: int, degree: int) -> Model:
    """LARS with the corrected leave-one-out error, on Sobol' points."""
    ot = optional("openturns")
    # Its default, an SVD at each step, takes minutes at 1,000 samples.
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    law = ot.JointDistribution([ot.Uniform(-1, 1)] * model.count)
    y = ot.LowDiscrepancyExperiment(ot.SobolSequence(), law, budget).generate()
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * model.count)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        y,
        ot.Sample(model(np.array(y))[:, None]),
        law,
        ot.FixedStrategy(basis, math.comb(model.count + degree, degree)),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    found = algorithm.getResult().getMetaModel()
    return lambda x: np.array(found(x))[:, 0]


def _pyapprox(model: _Timed, budget: int, growth: int) -> Model:
    """Dimension-adaptive, with ``growth`` more Leja points on each level.

    For 0 it has Clenshaw-Curtis points, as in its tutorial.
    """
    grids, indices = (
        optional(f"pyapprox.surrogates.{m}") for m in ("sparsegrids", "affine.indices")
    )
    backend = optional("pyapprox.util.backends.numpy").NumpyBkd()
    laws = [optional("pyapprox.probability").UniformMarginal(-1.0, 1.0, backend)] * model.count
    factory = grids.TensorProductSubspaceFactory(
        backend,
        grids.create_basis_factories(laws, backend, "leja" if growth else "clenshaw_curtis"),
        indices.LinearGrowthRule(growth, 1) if growth else indices.ClenshawCurtisGrowthRule(),
    )
    fitter = grids.SingleFidelityAdaptiveSparseGridFitter(
        backend, factory, indices.MaxLevelCriteria(20, 1.0, backend)
    )
    spent = 0
    # The step that passes the budget is granted.
    while spent < budget and (y := fitter.step_samples()) is not None:
        fitter.step_values(model(y.T)[None])
        spent += y.shape[1]
    found = fitter.result().surrogate
    return lambda x: found(x.T)[0]


def _chaospy(model: _Timed, budget: int, degree: int) -> Model:
    """Point collocation on Sobol' points. The polynomial is never formed, which is quicker."""
    chaospy = optional("chaospy")
    y = chaospy.Iid(chaospy.Uniform(-1, 1), model.count).sample(budget, rule="sobol").T
    return chaospy_fit(y, model(y), degree)
