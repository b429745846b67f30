"""The loop's kernels on random data, and how their cost grows. No peer has them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

import adaptive
import fem
import jaxtt
from adaptive.estimators import bond_ranks
from adaptive.surrogates import Surrogate
from jaxtt.backend import pad_to, wrap
from jaxtt.learning import AlsData, LeastSquares, als_sweep, largest_indices, to_cores
from jaxtt.solvers import DRAWS_PER_RANK, AffineSystem

from . import timing
from .processes import peak_gigabytes, run_in_child

Work = tuple[Callable[[], Any], float]
"""A call, and the operations in its matrix products without any padding."""

SIZES = {
    "small": {"samples": 250, "rank": 10, "modes": 5, "triangles": 250},
    "medium": {"samples": 2000, "rank": 25, "modes": 10, "triangles": 2500},
    "large": {"samples": 8000, "rank": 60, "modes": 15, "triangles": 10_000},
}
_SIZE = 6  # polynomials in each mode


def measure(name: str, size: str) -> dict[str, Any]:
    call, flops = globals()[f"_{name}"](**SIZES[size])
    cold = timing.once(call)[0]
    seconds, peak = timing.warm(call), peak_gigabytes()
    return {
        "cold": cold,
        "warm": seconds,
        "peak_gb": peak,
        "share": flops / seconds / 1e9 / timing.matrix_product_rate(),
    }


def _cores(modes: int, rank: int, first: int) -> list[np.ndarray]:
    rng, ranks = np.random.default_rng(0), [first, *[rank] * (modes - 1), 1]
    return [rng.normal(0, (r * _SIZE) ** -0.5, (r, _SIZE, s)) for r, s in pairwise(ranks)]


def _als_sweep(samples: int, rank: int, modes: int, **_: int) -> Work:
    rng, cores = np.random.default_rng(1), _cores(modes, rank, rank)
    y, values = rng.uniform(-1, 1, (samples, modes)), rng.normal(size=(samples, rank))
    data = AlsData([jaxtt.Legendre()] * modes, y, values, np.ones(samples))
    return lambda: als_sweep(cores, data, 0.5), (modes - 1) * samples * rank**2 * (
        26 * _SIZE + 10 + 4 * rank
    )


def _terms(modes: int, count: int) -> np.ndarray:
    return largest_indices((0.5 ** np.arange(_SIZE),) * modes, count)[:count]


def _fit(samples: int, rank: int, modes: int, **_: int) -> Work:
    """One round of the learned fit: the Gramian and its check, leverages and coefficients."""
    rng = np.random.default_rng(0)
    y, values = rng.uniform(-1, 1, (samples, modes)), rng.normal(size=(samples, rank))
    bases, terms = [jaxtt.Legendre()] * modes, _terms(modes, count := samples // 3)
    return (
        lambda: LeastSquares(bases, terms, y, np.ones(samples)).fit(values).coefficients,
        (samples + min(samples, 4096)) * count**2 + 2 / 3 * count**3 + 4 * samples * count * rank,
    )


def _projection(samples: int, rank: int, modes: int, **_: int) -> Work:
    """The basis has twice the rank, and the coefficient is a sum of ten terms for each mode."""
    rng, j, k = np.random.default_rng(0), 10 * modes, 2 * rank
    roots, factors = rng.normal(size=(j, k, k)), rng.random((samples, j))
    system = AffineSystem.of(roots @ roots.mT, rng.normal(size=(j, k)))
    return lambda: system.solve(factors), samples * (2 * j * k**2 + k**3 / 3 + 2 * k**2)


def _galerkin_sweep(rank: int, modes: int, **_: int) -> Work:
    """One bond at four times the rank, with four Gauss points and eight terms for each mode."""
    rng, j, r, n = np.random.default_rng(0), 8 * modes, 4 * rank, 4
    roots, draws = rng.normal(size=(j, r, r)), DRAWS_PER_RANK * r
    system = AffineSystem.of(roots @ roots.mT, rng.normal(size=(j, r)))
    factors, mixing = rng.random((draws, j)), rng.random((j, j))
    core = wrap(pad_to(rng.normal(size=(r, r)), system.terms.matrices.shape[1:]))

    def bond() -> Any:
        solved = [system.solve(factors) for _ in range(n)]
        return solved, system.projected([(mixing, core)] * n, j, r).terms

    return bond, n * (draws * (2 * j * r**2 + r**3 / 3) + 2 * j**2 * r**2 + 4 * j * r**3)


def _surrogate(
    rank: int, modes: int, triangles: int, estimator: str = "exact"
) -> tuple[Any, Surrogate]:
    mesh = fem.Mesh.unit_square(divisions=round((triangles / 4) ** 0.5))
    problem = adaptive.Problem(mesh, adaptive.AffineField(adaptive.fourier_modes(2, modes)))
    settings = adaptive.Settings(estimator=cast(Any, estimator), field_tol=1e-3, max_steps=1)
    space = replace(
        adaptive.solve(problem, tol=1e-12, settings=settings).surrogate.space, pairs=None
    )
    spatial = np.random.default_rng(2).normal(size=(1, space.elements.size, rank))
    return problem, Surrogate([spatial, *_cores(modes, rank, rank)], space)


def _contraction_flops(u: Surrogate) -> float:
    pairs = [1 + s * r for s, r in bond_ranks(u.space.train.cores, u.cores[1:])]
    return sum(
        2 * (2 * _SIZE + 2) * a * b * (a + b) for a, b in zip(pairs, [*pairs[1:], 1], strict=True)
    )


def _sampled_estimator(rank: int, modes: int, triangles: int, **_: int) -> Work:
    """The sparse solves count in the time, but not in the operations."""
    problem, u = _surrogate(rank, modes, triangles, "sampled")
    estimator, elements = adaptive.Estimator(problem, u.space), u.space.elements
    assert u.space.draws is not None
    (cells, points), local, tests = elements.weights.shape, 10, 21
    # Gradients of four functions, the weak form of three, the field and its misfit.
    on_a_cell = 2 * points * (4 * 2 * local + 3 * 2 * tests + modes + points)
    draws = len(u.space.draws.points.y)
    return lambda: estimator(u), draws * (cells * on_a_cell + 2 * elements.size * rank)


def _exact_estimator(rank: int, modes: int, triangles: int, **_: int) -> Work:
    problem, u = _surrogate(rank := min(rank, 40), modes, triangles)
    estimator, pairs = (
        adaptive.Estimator(problem, u.space, compression=False),
        1 + rank * (modes + 1),
    )
    rows = len(problem.mesh.triangles) * (5 * 16 + 9 + 4.5)
    return lambda: estimator(u), 1.4 * _contraction_flops(u) + 2 * rows * pairs**2


def scaling(name: str) -> dict[str, Any]:
    """The growth of time and memory when ``name`` grows tenfold."""
    base = {"samples": 1000, "rank": 20, "modes": 10, "triangles": 1000}
    parts = {"triangles": ["estimator"], "samples": ["fit"]}.get(name, ["fit", "estimator"])
    growth = {}
    for part in parts:
        small, large = (
            run_in_child("kernels.cost", [part, base | {name: k * base[name]}]) for k in (1, 10)
        )
        growth[part] = {key: large[key] / small[key] for key in ("warm", "peak_gb")}
    return {"growth": growth}


def cost(part: str, sizes: dict[str, int]) -> dict[str, Any]:
    """As in the loop: the estimate is sampled, and the fit is in a spatial basis of the rank."""
    rank, samples, modes = sizes["rank"], sizes["samples"], sizes["modes"]
    problem, u = _surrogate(rank, modes, sizes["triangles"], "sampled")
    rng, terms, bases = np.random.default_rng(0), _terms(modes, 100), u.space.bases
    if part == "estimator":
        estimator = adaptive.Estimator(problem, u.space)
        return {"warm": timing.warm(lambda: estimator(u), budget=3)}
    y, values = rng.uniform(-1, 1, (samples, modes)), rng.normal(size=(samples, rank))

    def fit() -> Any:
        expansion = LeastSquares(bases, terms, y, np.ones(samples)).fit(values)
        return to_cores(terms, expansion.coefficients, [_SIZE] * modes, 0.01)

    return {"warm": timing.warm(fit, budget=3)}


def sobol() -> dict[str, Any]:
    function = jaxtt.FunctionalTT(jaxtt.TT(_cores(100, 20, 1)), jaxtt.Legendre())
    return {"cold": timing.once(function.sobol)[0], "warm": timing.warm(function.sobol)}
