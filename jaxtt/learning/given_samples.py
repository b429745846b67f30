"""Checks of the samples that users bring, and of what their points can tell."""

import math
import warnings
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from ..polynomials import Laws, Variables, column_labels, in_order

_SAME = 1e-3  # points closer than this, over their number, are one
_LEVEL = 1e-3  # values of a variable that are closer than this, in its width, are one level
_CHANCE = 1e-3  # of a warning about points that do follow their law
# Smaller departures from the law do little harm: of the distribution function, of the mass beyond
# the points, and of the correlation.
_SHIFT, _BEYOND, _CORRELATION = 0.15, 0.05, 0.2


@dataclass(frozen=True, eq=False)
class GivenSamples:
    """Finite samples with positive weights. ``y`` is physical."""

    variables: Variables
    y: Float[np.ndarray, "n variables"]
    values: Float[np.ndarray, "n *outputs"]
    weights: Float[np.ndarray, " n"] | None

    @classmethod
    def of(
        cls, y: Any, values: Any, laws: Laws, weights: ArrayLike | None, skip_failed: bool
    ) -> "GivenSamples":
        variables = Variables.of(laws, None if isinstance(laws, Sized) else _width(y)).named_after(
            y
        )
        points = _real(variables.arranged(y), "y")
        is_table = hasattr(values, "columns") or isinstance(values, dict)
        targets = _real(
            in_order(values, column_labels(values), 0) if is_table else values, "values"
        )
        if (
            points.ndim != 2
            or targets.ndim not in (1, 2)
            or len(targets) != len(points)
            or not (points.size and targets.size)
        ):
            raise ValueError(
                "y must have shape (n, variables) and values (n,) or (n, outputs), got "
                f"{points.shape} and {targets.shape}."
            )
        variables = Variables.of(variables, points.shape[1])
        shares = np.ones(len(points)) if weights is None else np.asarray(weights, float)
        if shares.shape != (len(points),) or not ((shares >= 0) & (shares < np.inf)).all():
            raise ValueError(
                f"weights must have shape ({len(points)},), and be finite and not negative."
            )
        is_failed = ~np.isfinite(np.column_stack([points, targets])).all(axis=1)
        if is_failed.any() and not skip_failed:
            raise ValueError(
                f"Found NaN or infinity in {_rows_named(np.flatnonzero(is_failed))} of y or "
                "values, counted from 0. Mend them, or leave them out with skip_failed=True."
            )
        kept = ~is_failed & (shares > 0)
        if kept.any():
            variables.require_within(points[kept])
        return cls(
            variables, points[kept], targets[kept], None if weights is None else shares[kept]
        )

    def merged(self) -> tuple["GivenSamples", Float[np.ndarray, "_ outputs"]]:
        """One sample for each distinct point, and a factor of the covariance between repeats.

        A point that was both fitted and held out would flatter the error. Repeats tell nothing
        about the law, so they weigh as one unless the samples have weights.
        """
        table = self.values.reshape(len(self.y), -1)
        cells = (self._standard() * (len(self.y) / _SAME) + 0.3).round()
        _, firsts, groups = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        if len(firsts) == len(self.y):
            return self, table[:0]
        groups = groups.ravel()
        weights = 1 / np.bincount(groups)[groups] if self.weights is None else self.weights
        totals = np.bincount(groups, weights)

        def means(rows: np.ndarray) -> np.ndarray:
            found = rows[firsts]
            np.add.at(found, groups, (rows - found[groups]) * (weights / totals[groups])[:, None])
            return found

        merged = means(table)
        values = merged.reshape(-1, *self.values.shape[1:])
        found = GivenSamples(self.variables, means(self.y), values, totals)
        return found, (table - merged[groups]) * np.sqrt(weights / weights.sum())[:, None]

    def _standard(self) -> Float[np.ndarray, "n variables"]:
        pairs = zip(self.variables.laws, self.y.T, strict=True)
        return np.column_stack([law.standard(column) for law, column in pairs])

    def telling_sizes(self, sizes: Sequence[int]) -> list[int]:
        """As many polynomials as the points can tell. It warns of what they cannot."""
        variables, count = self.variables, len(self.y)
        levels = np.array([_levels(column) for column in self._standard().T])
        is_fixed, is_coarse = levels == 1, (levels <= sizes) & (levels <= count / 2)
        is_used = np.greater(sizes, 1)
        if (is_fixed & is_used).any():
            _warn(
                f"The samples never vary {self._named(is_fixed & is_used)}, so the fit is constant "
                "in it and its Sobol indices are zero. Vary it to learn its effect."
            )
        if (is_coarse := is_coarse & is_used & ~is_fixed).any():
            _warn(
                f"The points take only {levels[is_coarse].max()} or fewer values in "
                f"{self._named(is_coarse)}. They cannot tell degree {levels[is_coarse].max()} or "
                "more, nor the error between those values, which may be far above the one "
                "reported. Add points between them, or let jaxtt.learn choose them."
            )
        self._check_law(~is_fixed & ~is_coarse, ~is_fixed)
        return np.where(variables.is_joined, sizes, np.minimum(sizes, levels)).tolist()

    def _check_law(self, is_spread: np.ndarray, varies: np.ndarray) -> None:
        variables = self.variables
        shares = np.ones(len(self.y)) if self.weights is None else self.weights
        shares = shares / shares.sum()
        count, rarity = 1 / (shares @ shares), math.log(6 * len(variables) / _CHANCE)
        pairs = zip(variables.laws, self.y.T, strict=True)
        levels = special.ndtr([law.scores(column) for law, column in pairs])
        order = levels.argsort(axis=1)
        rising, below = np.take_along_axis(levels, order, 1), shares[order].cumsum(axis=1)
        shifts = np.maximum(below - rising, rising - below + shares[order]).max(axis=1)
        is_off = shifts > max(math.sqrt(rarity / (2 * count)), _SHIFT)
        is_off |= 1 - np.ptp(levels, axis=1) > max(1 - math.exp(-1.2 * rarity / count), _BEYOND)
        advice = "Moments, Sobol indices and values far from the points may be wrong."
        if (is_off := is_off & is_spread).any():
            k = int(is_off.argmax())
            _warn(
                f"The points do not follow the law in {self._named(is_off)}: that of "
                f"{variables.label(k)} is {variables.laws[k]}, but they range from "
                f"{self.y[:, k].min():.4g} to {self.y[:, k].max():.4g} with the median "
                f"{np.median(self.y[:, k]):.4g}. {advice} Give their own law, or weights."
            )
        elif varies.sum() > 1:
            columns = zip(variables.bases, variables.independent(self.y).T, strict=True)
            ranks = special.ndtr([basis.scores(column) for basis, column in columns])[varies]
            covariance = np.cov(ranks, aweights=shares)
            scales = np.sqrt(covariance.diagonal()).clip(1e-300)
            strengths = np.abs(np.triu(covariance / np.outer(scales, scales), 1))
            limit = math.sqrt(2 * (rarity + math.log(len(ranks))) / max(count - 3, 1))
            if strengths.max() > max(math.tanh(limit), _CORRELATION):
                pair = np.flatnonzero(varies)[list(divmod(strengths.argmax(), len(ranks)))]
                _warn(
                    f"The points do not follow the law: variables {variables.label(pair[0])} and "
                    f"{variables.label(pair[1])} are more correlated than it allows. {advice} "
                    "State their dependence with jaxtt.gaussian_copula."
                )

    def _named(self, which: np.ndarray) -> str:
        labels = [self.variables.label(k) for k in np.flatnonzero(which).tolist()]
        return f"variable{'s' * (len(labels) > 1)} {', '.join(labels)}"


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _levels(standard: Float[np.ndarray, " n"]) -> int:
    """How many values a variable takes. A dense run of them counts by its length."""
    gaps = np.diff(np.sort(standard))
    return 1 + int((gaps > _LEVEL).sum() + gaps[gaps <= _LEVEL].sum() / (10 * _LEVEL))


def _width(y: Any) -> int:
    labels = column_labels(y)
    return len(labels) if labels is not None else (np.shape(y) or (1,))[-1]


def _real(array: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(array):
            raise TypeError("they are complex")
        return np.ma.filled(np.ma.asarray(array, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error


def _rows_named(rows: np.ndarray) -> str:
    shown = ", ".join(map(str, rows[:20])) + (f" and {len(rows) - 20} more" * (len(rows) > 20))
    return f"row{'s' * (len(rows) > 1)} {shown}"
