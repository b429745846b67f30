"""A sparse expansion, grown by the terms that correlate best with the residual."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .samples import Samples, ridge

_GROWTH = 0.4
_MAX_TERMS = 1500
_PATIENCE = 4
_DIRECTIONS = 4  # principal components of a vector-valued residual that pick the terms
_SIGNIFICANT = 1.5  # a term stays if it is so many standard errors from zero
EXACT = 1e-26  # a mean squared error that is rounding noise


@dataclass(frozen=True, eq=False)
class Expansion:
    indices: Int[np.ndarray, "m modes"]
    coefficients: Float[np.ndarray, "m outputs"]
    square: float
    """The held-out mean squared error."""


def greedy(samples: Samples) -> Expansion:
    """The expansion along the way that predicts the held-out samples best."""
    count = samples.fitted
    indices, rows = np.zeros((1, len(samples.polynomials)), dtype=int), samples.roots[None]
    best, idle, grown = Expansion(indices, np.zeros((1, len(samples.values))), np.inf), 0, 0
    while True:
        coefficients = ridge(rows, samples, np.full(len(rows), 1e-12 * count))
        predicted = coefficients @ rows
        square = samples.held_out_square(predicted)
        idle = 0 if square < 0.97 * best.square else idle + 1
        if square < best.square:
            best = Expansion(indices, coefficients.T, square)
        if idle >= _PATIENCE + 2 * (len(rows) < count // 20) or square < EXACT:
            return best

        residual = (samples.values - predicted)[:, :count]
        noise = (residual**2).sum() / max(count - len(rows), 1)
        effects = (coefficients**2).sum(axis=0) * (rows[:, :count] ** 2).sum(axis=1)
        kept = effects > _SIGNIFICANT**2 * noise
        kept[0] = True
        grown = max(2, int(_GROWTH * max(kept.sum(), 2 * grown * (idle == 0))))
        room = min(int(0.6 * count), _MAX_TERMS) - kept.sum()
        new, new_rows = _candidates(samples, indices, rows, residual, min(grown, room))
        if not len(new):
            return best
        indices, rows = np.vstack([indices[kept], new]), np.vstack([rows[kept], new_rows])


def _candidates(
    samples: Samples, indices: np.ndarray, rows: np.ndarray, residual: np.ndarray, wanted: int
) -> tuple[Int[np.ndarray, "new modes"], Float[np.ndarray, "new n"]]:
    """The best products of a known term and one polynomial of a variable that it lacks."""
    count, tables = samples.fitted, samples.polynomials
    factors = np.vstack([table[1:] for table in tables])
    variables = np.repeat(np.arange(len(tables)), [len(table) - 1 for table in tables])
    degrees = np.concatenate([np.arange(1, len(table)) for table in tables])
    parents, parent_rows = _with_parents(samples, indices, rows)
    known, own = parent_rows[:, :count], factors[:, :count]
    if len(residual) > _DIRECTIONS:
        residual = np.linalg.eigh(residual @ residual.T)[1][:, -_DIRECTIONS:].T @ residual
    scores = sum((known @ (own * direction).T) ** 2 for direction in residual)
    scores = scores / np.maximum(known**2 @ (own**2).T, 1e-300)
    # Among thousands of high degrees, some would win by chance.
    scores /= 1 + 0.25 * (parents.sum(axis=1)[:, None] + degrees)
    scores[parents[:, variables] > 0] = -1

    seen = {index.tobytes() for index in indices}
    new: list[np.ndarray] = []
    new_rows = []
    for flat in np.argsort(-scores, axis=None):
        parent, factor = divmod(flat, len(factors))
        if len(new) >= wanted or scores[parent, factor] < 0:
            break
        index = parents[parent].copy()
        index[variables[factor]] = degrees[factor]
        if index.tobytes() not in seen:
            seen.add(index.tobytes())
            new.append(index)
            new_rows.append(parent_rows[parent] * factors[factor])
    return np.array(new), np.array(new_rows)


def _with_parents(
    samples: Samples, indices: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The terms, and each variable's linear term, which finds products that have no main effect."""
    tables = samples.polynomials
    varying = [k for k, table in enumerate(tables) if len(table) > 1]
    linear = np.array([tables[k][1] * samples.roots for k in varying]).reshape(-1, rows.shape[1])
    return np.vstack([indices, np.eye(len(tables), dtype=int)[varying]]), np.vstack([rows, linear])
