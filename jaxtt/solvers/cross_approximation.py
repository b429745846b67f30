"""Cross approximation of a black box."""

import math
import operator
import warnings
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..backend import Array, apply_middle, offloaded, svd
from ..polynomials import FunctionalTT, Laws, Variables, degree_sizes, draw
from ..trains import TT, Truncation, add, entries, norm, reverse, round_cores
from .black_box import BlackBox, Indices

_CHECKS = 1000  # fresh entries that measure the error after each sweep
_EXTRA = 3  # new columns at each bond: so many at the largest errors, and so many at random
_SEARCH = 200_000  # entries that are tried for a first one that is not zero
_PATIENCE = 6


@dataclass(frozen=True, eq=False)
class Cross:
    """The outcome of ``cross``.

    Attributes:
        train: the tensor of the values. For bases, they are those at the Gauss points.
        function: the polynomial through those values, or None if a shape was given.
        error: the relative root mean square error at fresh random entries or points. Of a function
            with several outputs, it is the largest of their own relative errors.
        converged: whether that is within the tolerance.
        evaluations: how many entries or points the black box was asked for.
    """

    train: TT
    function: FunctionalTT | None
    error: float
    converged: bool
    evaluations: int


def cross(
    black_box: Callable[[np.ndarray], ArrayLike],
    domain: Sequence[int] | Laws,
    *,
    degree: int | Sequence[int] | None = None,
    tol: float = 1e-6,
    start: ArrayLike | None = None,
    max_rank: int = 100,
    max_evaluations: int = 5_000_000,
    seed: int = 0,
) -> Cross:
    """A train from few entries of a tensor, or few values of a function.

    Args:
        black_box: from a NumPy array of shape (n, modes) to values of shape (n,) or (n, outputs).
            It is never asked for the same row twice.
        domain: the tensor's shape, and the rows are indices. Or a law for each variable, as
            ``fit`` takes them, and the rows are points.
        degree: for bases, the degree in all variables or in each.
        tol: bound on the relative error. A miss warns, and the result is not ``converged``.
        start: indices of shape (n, modes) that matter, such as a narrow peak that random entries
            would miss. For bases they number the Gauss points.
        max_rank: bound on the ranks.
        max_evaluations: a limit that is checked between sweeps.
        seed: the same seed gives the same result.

    Raises:
        TypeError: if the values are traced.
        ValueError: if they have a wrong shape, or are NaN or infinite.
    """
    is_listed = isinstance(domain, Sized) and len(domain) > 0
    is_law = [not isinstance(entry, Real | np.ndarray | jax.Array) for entry in _entries(domain)]
    if not is_listed or len(set(is_law)) > 1:
        raise ValueError("domain must list one size for each mode, or one basis for each variable.")
    variables = Variables.of(domain if is_law[0] else [])
    bases = variables.bases
    if bool(bases) == (degree is None):
        raise ValueError("degree is needed with bases, and only then.")
    sizes: Any = domain if degree is None else degree_sizes(degree, len(bases))
    if min(map(operator.index, sizes)) < 1:
        raise ValueError(f"Every size must be at least 1, got {sizes}.")
    Truncation(tol, max_rank, 1, np.dtype(float))  # checks both
    rules = [basis.quadrature(size) for basis, size in zip(bases, sizes, strict=False)]
    rng, box = np.random.default_rng(seed), BlackBox(black_box, sizes, rules, variables)

    hints = np.zeros((0, len(sizes)), dtype=int) if start is None else np.atleast_2d(start)
    if (
        hints.shape[1:] != (len(sizes),)
        or hints.dtype.kind not in "iu"
        or ((hints < 0) | (hints >= sizes)).any()
    ):
        raise ValueError(
            f"start must hold indices of shape (n, {len(sizes)}) within {tuple(sizes)}."
        )
    pivots = _first_pivots(box, hints, min(_SEARCH, max_evaluations), rng)
    # Each output of a function must meet the tolerance, even if it has all the error.
    inner = tol / math.sqrt(len(box.scales)) if bases else tol
    cores, error = _approximate(box, pivots, inner, max_rank, max_evaluations, rng)

    dtype, skip = jax.dtypes.canonicalize_dtype(box.dtype), len(box.outputs)
    if skip:
        cores[0] = cores[0] * box.scales[:, None]
    function, advice = None, "tol, max_rank or max_evaluations"
    if bases:
        pairs = list(zip(bases, rules, strict=True))
        # The tensor was weighted, so that its norm is the function's.
        to_coefficients = [b.values(y, len(y)).T * np.sqrt(w) for b, (y, w) in pairs]
        coefficients = [*cores[:skip], *map(apply_middle, to_coefficients, cores[skip:])]
        y = variables.physical(draw(bases, _CHECKS, rng))
        values = box.call(y)
        if skip:
            coefficients = _with_constants(coefficients, values, box.is_constant)
        function = FunctionalTT(TT([core.astype(dtype) for core in coefficients]), variables)
        cores[skip:] = [
            c / np.sqrt(w)[:, None] for c, (_, w) in zip(cores[skip:], rules, strict=True)
        ]
        advice = advice if error > inner else "degree"
        found = np.asarray(function(y.astype(dtype))).reshape(len(y), -1)
        floors = np.where(box.is_noise, box.scales * math.sqrt(len(y)), 0)
        error = max(map(_relative_error, found.T, values.reshape(len(y), -1).T, floors))
        function = function.with_error(np.full(function.output_shape, error), relative=True)
    if error > tol:
        warnings.warn(
            f"cross reached an error of {error:.1e}, not tol={tol:g}. Raise {advice}.", stacklevel=2
        )
    return Cross(
        TT([core.astype(dtype) for core in cores]), function, error, error <= tol, box.calls
    )


def _entries(domain: Any) -> list[Any]:
    return list(domain) if isinstance(domain, Sequence | np.ndarray | jax.Array) else [domain]


def _with_constants(
    cores: list[np.ndarray], values: Float[np.ndarray, "n outputs"], is_constant: np.ndarray
) -> list[np.ndarray]:
    """Rounding has mixed a little of the other outputs into a constant one."""
    if not is_constant.any():
        return cores
    levels = np.where(is_constant, values.mean(axis=0), 0)[None, :, None]
    constants = [levels, *(np.eye(1, core.shape[1])[:, :, None] for core in cores[1:])]
    return add([[cores[0] * ~is_constant[:, None], *cores[1:]], constants])


def _first_pivots(box: BlackBox, hints: Indices, budget: int, rng: np.random.Generator) -> Indices:
    """The hints and the largest entries found. The search widens while all are zero."""
    if box.outputs:
        hints = np.column_stack(
            [np.abs(box.rows(hints)).argmax(axis=1) if len(hints) else [], hints]
        ).astype(int)
    shape, total = np.array(box.shape), math.prod(box.shape)
    tried = np.rint(np.linspace(0, 1, min(shape.max(), 64))[:, None] * (shape - 1)).astype(int)
    tried, count, spent = np.vstack([hints, tried, box.draw(64, rng)[0]]), 256, 0
    while not (values := np.abs(box(tried))).any() and spent < min(budget, total):
        if total <= budget:
            tried = np.column_stack(
                np.unravel_index(np.arange(spent, min(spent + count, total)), shape)
            )
        else:  # Half lie near corners, where a thresholded function tends to live.
            levels = np.vstack(
                [rng.random((count // 2, len(shape))), rng.beta(0.2, 0.2, (count // 2, len(shape)))]
            )
            tried = np.minimum((levels * shape).astype(int), shape - 1)
        spent, count = spent + len(tried), min(2 * count, 2**15)
    if not values.any() and total > budget:
        warnings.warn(
            f"cross found only zeros in {spent} entries, and returns zero. If there are others, "
            "name one with start=.",
            stacklevel=3,
        )
    return np.vstack([hints, tried[np.argsort(-values)[:_EXTRA]]])


def _relative_error(found: np.ndarray, values: np.ndarray, floor: float = 0.0) -> float:
    difference = math.hypot(*(found - values))
    return difference and difference / (max(math.hypot(*values), floor) or difference)


def _approximate(
    box: BlackBox, pivots: Indices, tol: float, max_rank: int, budget: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], float]:
    """Sweep in turn from both ends, until fresh entries agree with the train."""
    count = len(box.shape)
    tails = [pivots[:0, k + 1 :] for k in range(count)]
    worst, best, errors, rank, idle = pivots, [], [np.inf], 0, 0
    while True:
        flipped = len(errors) % 2 == 0
        order = slice(None, None, -1 if flipped else 1)
        extra = _EXTRA + rank // 4
        probes = np.vstack([pivots, worst, box.draw(extra, rng)[0]])[:, order]
        tensor = (lambda at: box(at[:, ::-1])) if flipped else box
        cores, heads = _sweep(tensor, box.shape[order], tails, probes, tol, max_rank)
        tails = [head[:, ::-1] for head in reversed(heads)]
        cores = round_cores(reverse(cores) if flipped else cores, tol / 8, None)

        error, worst = _check(box, cores, pivots, rng)
        if error < min(errors):
            best = cores
        errors.append(error)
        idle = 0 if error < 0.9 * min(errors[:-1]) or max(map(len, tails)) > rank else idle + 1
        rank = max(rank, *map(len, tails))
        if error <= tol or idle == _PATIENCE or box.calls > budget:
            return best, min(errors)


def _check(
    box: BlackBox, cores: Sequence[np.ndarray], pivots: Indices, rng: np.random.Generator
) -> tuple[float, Indices]:
    """The relative error, and where it is largest."""
    indices, factors = box.draw(_CHECKS, rng)
    found, values = entries(cores, indices) * factors, box(indices) * factors
    # Random entries may all miss a small support, so the pivots' neighbours are checked too.
    near = pivots[rng.integers(len(pivots), size=_CHECKS // 4)]
    near = np.where(rng.random(near.shape) < 2 / near.shape[1], indices[: len(near)], near)
    near = np.unique(np.vstack([pivots, near]), axis=0)
    misses = np.abs(entries(cores, near) - box(near))
    with np.errstate(over="ignore"):
        local = misses.max() and math.hypot(*misses) / max(norm(cores), math.hypot(*box(near)))
    worst = [
        at[np.argsort(-e)[:_EXTRA]] for at, e in ((indices, abs(found - values)), (near, misses))
    ]
    return max(
        _relative_error(np.asarray(found), values) if values.any() else 0.0, float(local)
    ), np.vstack(worst)


def _sweep(
    tensor: Callable[[Indices], np.ndarray],
    shape: Sequence[int],
    tails: Sequence[Indices],
    probes: Indices,
    tol: float,
    max_rank: int,
) -> tuple[list[np.ndarray], list[Indices]]:
    """Interpolate from left to right. Also the chosen indices left of each core."""
    cores, heads = [], [np.zeros((1, 0), dtype=int)]
    for k, size in enumerate(shape):
        rows = np.column_stack(
            [heads[k].repeat(size, axis=0), np.tile(np.arange(size), len(heads[k]))]
        )
        if k == len(shape) - 1:
            cores.append(tensor(rows).reshape(-1, size, 1))
            break
        columns = np.unique(np.vstack([tails[k], probes[:, k + 1 :]]), axis=0)
        indices = np.hstack([rows.repeat(len(columns), axis=0), np.tile(columns, (len(rows), 1))])
        fibres = tensor(indices).reshape(len(rows), -1)
        # Fibres of any size count alike, since a small one may stand for very many.
        peaks = np.abs(fibres).max(axis=0)
        u, s = principal_fibres(fibres / np.where(peaks > 0, peaks, 1))
        cutoff = max(tol / (30 * math.sqrt(len(shape))), 1e-14)
        basis = u[:, : np.clip((s > cutoff * s[0]).sum(), 1, max_rank)]
        chosen, interpolation = _dominant_rows(basis)
        cores.append(interpolation.reshape(-1, size, len(chosen)))
        heads.append(rows[chosen])
    return cores, heads


@offloaded(lambda fibres: 8 * math.prod(fibres) * min(fibres))
def principal_fibres(fibres: Float[Array, "n c"]) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    return svd(fibres)[:2]


def _dominant_rows(
    basis: Float[np.ndarray, "n r"],
) -> tuple[Int[np.ndarray, " r"], Float[np.ndarray, "n r"]]:
    """Rows of nearly maximal volume, and the matrix that gives all rows from them."""
    chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    matrix = np.linalg.solve(basis[chosen].T, basis.T).T
    while True:
        row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        if abs(matrix[row, column]) < 1.05:
            return chosen, matrix
        change = matrix[row] - (np.arange(len(chosen)) == column)
        matrix = matrix - np.outer(matrix[:, column] / matrix[row, column], change)
        chosen[column] = row
