"""Regression on 2,000 samples at degree 6, against tensap, teneva and chaospy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxtt

from . import functions, timing
from .algebra import optional
from .processes import peak_gigabytes

Model = Callable[[np.ndarray], Any]

_SAMPLES, _DEGREE = 2000, 6


def race(name: str, with_tensap: bool) -> dict[str, Any]:
    """A peer gets the best of several sizes, and pays for that one only."""
    lower, upper = np.transpose(getattr(functions, name.upper()))
    y, fresh = np.split(functions.uniform([(-1, 1)] * len(lower), 6 * _SAMPLES, 0), [_SAMPLES])
    values, truth = (
        getattr(functions, name)(lower + (x + 1) / 2 * (upper - lower)) for x in (y, fresh)
    )

    def measured(method: Callable[..., Model], *options: int) -> dict[str, Any]:
        seconds, model = timing.once(lambda: method(y, values, *options))
        return {
            "warm": seconds,
            "error": functions.relative_error(model(fresh), truth),
            "size": options,
        }

    cold = measured(_ours)["warm"]
    outcome = measured(_ours) | {"cold": cold, "peak_gb": peak_gigabytes()}
    peers: list[tuple[str, Callable[..., Model], tuple[int, ...]]] = [
        ("teneva", _teneva, (2, 3, 4, 5)),
        ("chaospy", chaospy_fit, (3, 4, 5)),
    ]
    outcome["peers"] = {
        peer: min((measured(method, size) for size in sizes), key=lambda found: found["error"])
        for peer, method, sizes in peers + [("tensap", _tensap, (5, 12))] * with_tensap
        if optional(peer)
    }
    return outcome


def wide() -> dict[str, Any]:
    """600 samples of 1 / (1 + Σ y_k / 2k²) in 39 variables, at the default degree."""
    y, fresh = np.split(functions.uniform([(-1, 1)] * 39, 10_600, 0), [600])
    values, truth = (1 / (1 + x @ (0.5 / np.arange(1, 40) ** 2)) for x in (y, fresh))
    cold, found = timing.once(lambda: jaxtt.fit(y, values, jaxtt.Legendre()))
    error = functions.relative_error(found.function(fresh), truth)
    return {"cold": cold, "error": error, "claimed_error": found.error}


def _ours(y: np.ndarray, values: np.ndarray) -> Model:
    return jaxtt.fit(y, values, jaxtt.Legendre(), degree=_DEGREE).function


def _teneva(y: np.ndarray, values: np.ndarray, rank: int) -> Model:
    teneva, scale = optional("teneva"), values.std()
    additive = teneva.anova_func(y, values / scale, _DEGREE + 1)
    noise = teneva.rand_norm([_DEGREE + 1] * y.shape[1], rank, s=0.05, seed=0)
    start = teneva.truncate(teneva.add(additive, noise), 1e-14, rank)
    cores = teneva.als_func(y, values / scale, start, nswp=50, lamb=1e-7)
    return lambda x: scale * teneva.func_get(x, cores, -1, 1)


def chaospy_fit(y: np.ndarray, values: np.ndarray, total_degree: int) -> Model:
    """Its quickest way: the expansion is evaluated, and the fitted polynomial is never formed."""
    chaospy = optional("chaospy")
    table = functools.partial(
        _chaospy_table,
        chaospy.generate_expansion(total_degree, chaospy.Uniform(-1, 1), normed=True),
    )
    indices = chaospy.glexindex(total_degree + 1, dimensions=y.shape[1], cross_truncation=1.0)
    coefficients = np.linalg.lstsq(table(indices, y), values)[0]
    return lambda x: table(indices, x) @ coefficients


def _chaospy_table(polynomials: Any, indices: np.ndarray, y: np.ndarray) -> np.ndarray:
    columns = zip(indices.T, y.T, strict=True)
    return functools.reduce(np.multiply, (polynomials(x)[degrees] for degrees, x in columns)).T


def _tensap(y: np.ndarray, values: np.ndarray, iterations: int) -> Model:
    tensap, order = optional("tensap"), y.shape[1]
    polynomials = tensap.UniformRandomVariable(-1, 1).orthonormal_polynomials()
    basis = tensap.PolynomialFunctionalBasis(polynomials, range(_DEGREE + 1))
    solver = tensap.TreeBasedTensorLearning.tensor_train(order, tensap.SquareLossFunction())
    solver.bases = tensap.FunctionalBases([basis] * order)
    solver.bases_eval, solver.training_data = solver.bases.eval(y), [None, values]
    solver.initialization_type, solver.rank_adaptation, solver.display = "canonical", True, False
    solver.rank_adaptation_options |= {
        "max_iterations": iterations,
        "theta": 0.8,
        "early_stopping": True,
    }
    solver.alternating_minimization_parameters |= {"stagnation": 1e-6, "max_iterations": 10}
    solver.linear_model_learning.error_estimation = True
    solver.linear_model_learning.basis_adaptation = True  # Without it, it overfits.
    solver.model_selection, solver.model_selection_options["type"] = True, "cv_error"
    return solver.solve()[0]
