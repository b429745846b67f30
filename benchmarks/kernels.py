"""The loop's kernels on random data, and how their cost grows. No peer has them."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import numpy as np

import adaptive
import fem
import jaxtt
from adaptive._estimator import parametric
from adaptive._estimator.pairs import all_pairs, bond_ranks
from adaptive._setup import Setup
from adaptive._space import Space
from adaptive._surrogate import Surrogate
from jaxtt import _als, _sparse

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
    data = _als.Data([jaxtt.Legendre()] * modes, y, values, np.ones(samples))
    return lambda: _als.sweep(cores, data, 0.5), (modes - 1) * samples * rank**2 * (
        26 * _SIZE + 10 + 4 * rank
    )


def _gramian(samples: int, **_: int) -> Work:
    design = np.random.default_rng(0).normal(size=(samples, count := samples // 3))
    return (
        lambda: _sparse.LeastSquares(design, np.ones(samples)).smallest_eigenvalue,
        2 * samples * count**2 + 4 * count**3,
    )


def _surrogate(rank: int, modes: int, triangles: int) -> tuple[Any, Surrogate]:
    mesh = fem.Mesh.unit_square(divisions=round((triangles / 4) ** 0.5))
    problem = adaptive.Problem(mesh, adaptive.AffineField(adaptive.fourier_modes(2, modes)))
    space = Space.of(Setup(problem, fem.Space(mesh, 3)), adaptive.Settings(), 1e-3)
    spatial = np.random.default_rng(2).normal(size=(1, space.elements.size, rank))
    return problem, Surrogate([spatial, *_cores(modes, rank, rank)], space)


def _contraction_flops(u: Surrogate) -> float:
    pairs = [1 + s * r for s, r in bond_ranks(u.space.train.cores, u.cores[1:])]
    return sum(
        2 * (2 * _SIZE + 2) * a * b * (a + b) for a, b in zip(pairs, [*pairs[1:], 1], strict=True)
    )


def _triple_products(rank: int, modes: int, **_: int) -> Work:
    u = _surrogate(rank, modes, 4)[1]
    cores = [np.asarray(core) for core in u.cores[1:]]
    pairs = [all_pairs(*bond, lifted=False) for bond in bond_ranks(u.space.train.cores, cores)]
    return lambda: parametric.contract(u.space, cores, pairs)[0], _contraction_flops(u)


def _estimator(rank: int, modes: int, triangles: int, **_: int) -> Work:
    problem, u = _surrogate(rank := min(rank, 40), modes, triangles)
    estimator, pairs = (
        adaptive.Estimator(problem, u.space, compression=False),
        1 + rank * (modes + 1),
    )
    rows = len(problem.mesh.triangles) * (5 * 16 + 9 + 4.5)
    return lambda: estimator(u), 1.4 * _contraction_flops(u) + 2 * rows * pairs**2


def scaling(name: str) -> dict[str, Any]:
    """The growth of time and memory when ``name`` grows tenfold, at fixed ranks."""
    base = {"samples": 1000, "rank": 20, "modes": 10, "triangles": 1000}
    parts = {"triangles": ["fit", "estimator"], "samples": ["fit"], "modes": ["fit", "estimator"]}
    growth = {}
    for part in parts[name]:
        small, large = (
            run_in_child("kernels.cost", [part, base | {name: k * base[name]}]) for k in (1, 10)
        )
        growth[part] = {key: large[key] / small[key] for key in ("warm", "peak_gb")}
    return {"growth": growth}


def cost(part: str, sizes: dict[str, int]) -> dict[str, Any]:
    """As in the loop: compression keeps a fixed number of pairs, and snapshots are projected."""
    rank, samples = sizes["rank"], sizes["samples"]
    problem, u = _surrogate(rank, sizes["modes"], sizes["triangles"])
    if part == "estimator":
        estimator = adaptive.Estimator(problem, u.space, compression=True)
        return {"warm": timing.warm(lambda: estimator._compress_and_estimate(u, 1.0), budget=3)}
    setup, rng = Setup(problem, u.space.elements), np.random.default_rng(0)
    y = rng.uniform(-1, 1, (samples, sizes["modes"]))
    solutions, expected = np.asarray(u(y)), (0.5 ** np.arange(_SIZE),) * sizes["modes"]
    indices = _sparse.largest_indices(expected, 100)[:100]

    def fit() -> Any:
        least_squares = _sparse.LeastSquares(
            _sparse.design_matrix(u.space.bases, indices, y), np.ones(samples)
        )
        inner = solutions.compress(u.space.free, axis=1)
        coefficients = least_squares.solve(inner, 0.1)
        images = setup.metric @ coefficients.T
        values = inner @ (images @ np.linalg.eigh(coefficients @ images)[1][:, -rank:])
        return _als.sweep(
            jax.device_get(u.cores[1:]), _als.Data(u.space.bases, y, values, np.ones(samples)), 0.5
        )

    return {"warm": timing.warm(fit, budget=3)}


def sobol() -> dict[str, Any]:
    function = jaxtt.FunctionalTT(jaxtt.TT(_cores(100, 20, 1)), jaxtt.Legendre())
    return {"cold": timing.once(function.sobol)[0], "warm": timing.warm(function.sobol)}
