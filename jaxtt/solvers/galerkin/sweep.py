"""One Galerkin sweep over the parameters, from the first to the last.

It follows Dolgov and Scheichl, *A hybrid alternating least squares–TT-cross algorithm for
parametric PDEs*, with random draws in place of their pivots. At each parameter:

1. The system is solved at its Gauss points, for each of some draws of the later parameters.
2. The leading left singular vectors of these solutions, in the energy norm, are its core.
3. The system is projected onto that core, which averages the parameter out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...backend import apply_middle
from ...polynomials import Basis, stratified_draw
from .bond import Bond
from .degrees import Degrees, choose_degrees
from .draws import TailDraws
from .factors import Factors, Grid
from .held_out import held_out_error
from .systems import BLOCK, AffineSystem, padded_count, padded_size

_DEGREE_SHARE = 0.4  # of the tolerance; a degree costs far less than a rank
_FACTOR_SHARE = 0.2  # of the tolerance, is the relative error of the factors' train
_HELD_OUT = 512  # draws that measure the error
_GRAM_TOL = 1e-6  # a Gram matrix resolves no finer a tolerance


@dataclass(frozen=True, eq=False)
class Sweep:
    """The solution's train. Errors are relative root mean squares in the energy norm.

    Attributes:
        cores: of the coefficients in the bases. The first core's left rank numbers the unknowns.
        error: at draws that the sweep has not seen.
        is_capped: whether a rank met its limit.
    """

    cores: list[np.ndarray]
    error: float
    degrees: Degrees
    is_capped: bool


def sweep(
    system: AffineSystem,
    factors: Factors,
    bases: Sequence[Basis],
    tol: float,
    max_rank: int,
    rng: np.random.Generator,
    *,
    offset: float = 0.0,
    rank_after_cap: int | None = None,
) -> Sweep:
    """Sweep once, aiming at a mean square error of tol² (energy + offset).

    Once ``max_rank`` is not enough, ``rank_after_cap`` may bound the rest, which ends it soon.
    """
    degrees = choose_degrees(system, factors, bases, _DEGREE_SHARE * tol, offset, rng)
    sizes = degrees.sizes.copy()
    if (sizes == 1).all():
        sizes[0] = 2  # Some core must hold the solution.
    grid = Grid(tuple(bases), tuple(sizes.tolist()), degrees.bounds)
    modes = np.flatnonzero(sizes > 1).tolist()
    train = factors.train(grid, _FACTOR_SHARE * tol)
    weights = [grid.rule(mode)[1] for mode in modes]
    draws = TailDraws(train, weights, rng)

    # Where the degrees miss their share, finer ranks could not make up for that.
    budget = tol**2 * (degrees.energy + offset)
    allowed = max(budget - degrees.error, (1 - _DEGREE_SHARE**2) * budget)
    shares = _bond_shares(np.array([degrees.errors[mode][0] for mode in modes]))
    is_factored = allowed * shares.min(initial=1) < _GRAM_TOL**2 * degrees.energy
    reduced, values, is_capped = system, [], False
    for k, (core, each) in enumerate(zip(train[:-1], weights, strict=False)):
        room = min(max_rank, reduced.size * len(each), math.prod(map(len, weights[k + 1 : k + 12])))
        bond = Bond(reduced, core, each, is_factored)
        rank, error = bond.truncate(draws, k, allowed * shares[k], room)
        is_capped |= rank == max_rank and error > allowed * shares[k]
        allowed -= min(error, allowed * shares[k])
        if is_capped and rank_after_cap:
            rank, max_rank = min(rank, rank_after_cap), rank_after_cap
        reduced, at_points = bond.projected(rank)
        values.append(at_points)
    values.append(reduced.solutions(train[-1][:, :, 0].T)[0].T[:, :, None])

    cores = _coefficients(grid, dict(zip(modes, values, strict=True)), system.size)
    fresh = stratified_draw(bases, _HELD_OUT, rng), np.full(_HELD_OUT, 1 / _HELD_OUT)
    error = held_out_error(system, factors, bases, cores, *fresh, offset).error
    return Sweep(cores, error, degrees, is_capped)


def _bond_shares(effects: Float[np.ndarray, " modes"]) -> Float[np.ndarray, " bonds"]:
    """Return each bond's share of the error that is still allowed when the sweep reaches it.

    It follows the variance of the later parameters. So the early bonds, whose ranks are the dearest
    and whose truncation lowers all later ones, get the most.
    """
    later = np.cumsum(effects[::-1])[::-1][1:] + 1e-300
    return later / np.cumsum(later[::-1])[::-1]


def sweep_bytes(terms: int, rank: int) -> int:
    """Return about the most memory that a sweep takes, with these terms and this largest rank."""
    return 8 * padded_size(rank) ** 2 * (5 * padded_count(terms) + 4 * BLOCK)


def _coefficients(grid: Grid, values: dict[int, np.ndarray], size: int) -> list[np.ndarray]:
    """Return the cores in the polynomial bases. A parameter without values has the degree 0."""
    cores = []
    for mode, basis in enumerate(grid.bases):
        points, weights = basis.quadrature(grid.sizes[mode])
        core = values[mode] if mode in values else np.eye(size)[:, None]
        cores.append(apply_middle(basis.values(points, len(points)).T * weights, core))
        size = core.shape[2]
    return cores
