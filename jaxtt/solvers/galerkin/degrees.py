"""The number of Gauss points for each parameter, from solutions along lines in its direction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int

from ...backend import in_blocks, to_host
from ...polynomials import Basis, stratified_draw
from .factors import Factors
from .systems import AffineSystem

MOST_POINTS = 100
"""Of one parameter. The longest line has a third more, or it would not show their error."""
_LINE_POINTS = (3, 5, 8, 14, 24, 40, 64, 136)  # in turn, until a line resolves its parameter
_GAP = 3  # times their weight, is about the error that points without a solution cause
_FIRST_POINTS = 200  # of all parameters together, unless each has only three
_MODES = 64  # whose lines are solved together


@dataclass(frozen=True, eq=False)
class Degrees:
    """Each parameter's Gauss rule and interpolation errors, as mean squares in the energy norm."""

    sizes: Int[np.ndarray, " modes"]
    """The numbers of Gauss points, each one more than a degree."""
    bounds: Float[np.ndarray, "modes 2"]
    """Beyond these the system is not definite, and the solution is continued as a constant."""
    errors: list[Float[np.ndarray, " _"]]
    """For each parameter, those of interpolating in it at 1, 2, ... points."""
    energy: float
    """The solution's own mean square."""

    @property
    def error(self) -> float:
        """The error that the ``sizes`` leave."""
        return sum(each[size - 1] for each, size in zip(self.errors, self.sizes, strict=True))


def choose_degrees(
    system: AffineSystem,
    factors: Factors,
    bases: Sequence[Basis],
    tol: float,
    offset: float,
    rng: np.random.Generator,
) -> Degrees:
    """Return the fewest points whose errors sum to tol² (energy + offset).

    The lines pass through random points, so they show a parameter's interactions too.

    Raises:
        ValueError: if the system is not definite at the parameters' centre.
    """
    centre = factors(np.array([[basis.centre for basis in bases]]))[0]
    try:
        root = np.linalg.cholesky(to_host(system.metric(centre))[: system.size, : system.size])
    except np.linalg.LinAlgError:
        raise ValueError(
            "The system's symmetric part is not positive definite at the parameters' mean, which a "
            "Galerkin method needs. Change its sign, or state the normal equations."
        ) from None
    along = factors.lines(stratified_draw(bases, int(np.clip(1024 // len(bases), 4, 16)), rng))
    errors, energies = [np.zeros(0)] * len(bases), np.zeros(len(bases))
    unresolved, bounds = np.arange(len(bases)), np.tile([-np.inf, np.inf], (len(bases), 1))
    # Few points could step over a narrow feature, so few parameters start with more.
    first = sum(count * len(bases) <= _FIRST_POINTS for count in _LINE_POINTS[1:4])
    for count in _LINE_POINTS[first:]:
        for modes in in_blocks(unresolved, _MODES):
            lines = np.array([along(k, bases[k].quadrature(count)[0]) for k in modes])
            x, *others = system.solutions(lines.reshape(-1, lines.shape[3]))
            own, is_definite = (each.reshape(lines.shape[:3]) for each in others)
            x = (x @ root).reshape(*own.shape, -1)
            for row, k in enumerate(modes):
                at, bounds[k] = _definite_range(bases[k].quadrature(count)[0], is_definite[row])
                line = (each[row][:, at] for each in (x, own, is_definite))
                errors[k], energies[k] = _interpolation_errors(bases[k], *line)
        energy = float(np.median(energies))
        sizes = _cheapest_sizes(errors, tol**2 * (energy + offset))
        # Two further degrees must be known, as an odd or an even function lacks every other one.
        unresolved = np.flatnonzero(sizes > [len(each) - 2 for each in errors])
        if not len(unresolved):
            break
    return Degrees(sizes, bounds, errors, energy)


def _definite_range(
    points: Float[np.ndarray, " n"], is_definite: Bool[np.ndarray, "p n"]
) -> tuple[Int[np.ndarray, " n"], tuple[float, float]]:
    """Return each point's nearest at which most lines are definite, and the range of those."""
    numbers = np.arange(len(points))
    first, last = numbers[is_definite.mean(axis=0) >= min(0.5, is_definite.mean())][[0, -1]]
    lower = points[first] if first > 0 else -np.inf
    upper = points[last] if last < numbers[-1] else np.inf
    return numbers.clip(first, last), (lower, upper)


def _interpolation_errors(
    basis: Basis,
    lines: Float[np.ndarray, "p n k"],
    energies: Float[np.ndarray, "p n"],
    is_definite: Bool[np.ndarray, "p n"],
) -> tuple[Float[np.ndarray, " _"], float]:
    """Return the errors of 1 to n Gauss points, and the energy, for whitened solutions."""
    count = lines.shape[1]
    weights = basis.quadrature(count)[1] / len(lines)
    # Each point's own energy over the typical one, which the solution there tells unless it is 0.
    squares = (lines**2).sum(axis=2)
    ratios = np.where(squares > 0, energies / squares.clip(1e-300), is_definite)
    errors = [
        ((miss @ lines) ** 2).sum(axis=2).ravel() @ (ratios * weights).ravel()
        for miss in _interpolation_misses(basis, count)
    ]
    # No degree makes up for the points without a solution.
    energy, lost = float((energies @ weights).sum()), (~is_definite @ weights).sum()
    return (np.append(errors, 0.0) - _GAP * lost * energy).clip(0)[:MOST_POINTS], energy


@lru_cache(maxsize=32)
def _interpolation_misses(basis: Basis, count: int) -> Float[np.ndarray, "_ count count"]:
    """Return the matrices from values at ``count`` Gauss points to what fewer points miss there."""
    points, weights = basis.quadrature(count)
    table, misses = basis.values(points, count), []
    for size in range(1, count):
        few, shares = basis.quadrature(size)
        at_few = basis.values(few, count)
        aliased = (at_few[:, :size].T * shares) @ at_few[:, size:]
        misses.append((table[:, size:] - table[:, :size] @ aliased) @ (table[:, size:].T * weights))
    return np.array(misses)


def _cheapest_sizes(errors: Sequence[np.ndarray], allowed: float) -> Int[np.ndarray, " modes"]:
    """Return the sizes that minimise error + price · size, at the highest price that suffices."""
    table = np.zeros((len(errors), max(map(len, errors))))
    for row, each in zip(table, errors, strict=True):
        row[: len(each)] = each
    for price in table[:, 0].max() * 2.0 ** -np.arange(-1, 120, 0.5):
        chosen = (table + price * np.arange(table.shape[1])).argmin(axis=1)
        if table[np.arange(len(table)), chosen].sum() <= allowed:
            break
    return chosen + 1
