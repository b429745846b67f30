"""A function that is dear to call, seen as a tensor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..backend import require_concrete
from ..polynomials import Variables, faint_level, rounding_noise

Indices = Int[np.ndarray, "_ _modes"]

_PROBES = 64  # points that tell the outputs' sizes
_TINY_STEP = 1e-3


class BlackBox:
    """The entries of a black box, remembered. Vector outputs are its first mode.

    With Gauss ``rules``, an entry is the value at a grid point times the root of its weight, and
    each output is in units of its own size.

    Attributes:
        scales: those units.
        is_noise: which outputs are only the rounding errors of larger ones.
    """

    def __init__(
        self, black_box: Callable, sizes: Sequence[int], rules: Sequence[Any], variables: Variables
    ) -> None:
        self.sizes, self._black_box, self._rules = list(sizes), black_box, rules
        self._variables = variables
        self._known: dict[bytes, Any] = {}
        self._key_type = np.min_scalar_type(max(sizes))
        self.calls, self.dtype = 0, np.dtype(float)
        self.outputs: tuple[int, ...] = ()
        self._lowest, self._highest = np.array(np.inf), np.array(-np.inf)
        self._values(np.zeros((1, len(sizes)), dtype=int))
        self.shape = [*self.outputs, *sizes]
        self.scales = np.ones(self.outputs or 1)
        self.is_noise = np.zeros(len(self.scales), dtype=bool)
        if rules and self.outputs:
            self._measure()

    def _measure(self) -> None:
        rng = np.random.default_rng(0)
        indices = np.unique(self.draw(_PROBES, rng)[0][:, 1:], axis=0)
        values = self._values(indices)
        peaks = np.abs(values).max(axis=0)
        largest = peaks.max() or 1.0
        is_faint = peaks < faint_level(self.dtype) * largest
        if (is_faint & (peaks > 0)).any():
            # A true output hardly changes over a tiny step, and noise changes wholly.
            y = self._points(indices)
            nearby = self.call(y + _TINY_STEP * (y[::-1] - y) + _TINY_STEP * (y.mean(axis=0) - y))
            self.is_noise = is_faint & (np.abs(nearby - values).max(axis=0) > 0.3 * peaks)
        sizes = peaks * np.sqrt(((values / np.where(peaks > 0, peaks, 1)) ** 2).mean(axis=0))
        self.scales = np.where(self.is_noise | (peaks == 0), largest, sizes)

    @property
    def is_constant(self) -> Bool[np.ndarray, " outputs"]:
        """Up to rounding, in all values so far."""
        spread = self._highest - self._lowest
        noise = np.where(self.is_noise, self.scales, np.abs(self._highest))
        return spread <= rounding_noise(self.dtype) * noise

    def call(self, rows: np.ndarray) -> Float[np.ndarray, "n *outputs"]:
        values: Any = self._black_box(rows)
        require_concrete(values, "cross", "fit a TT to gathered entries with optax")
        values = np.asarray(values)
        if not self.calls:
            self.outputs = values.shape[1:2]
            self.dtype = values.dtype if values.dtype == np.float32 else self.dtype
        if values.shape != (len(rows), *self.outputs) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The black box must return real values of shape (n,) or (n, outputs). For "
                f"{len(rows)} rows it returned {values.dtype} of shape {values.shape}."
            )
        if not (is_finite := np.isfinite(values.reshape(len(rows), -1)).all(axis=1)).all():
            raise ValueError(
                f"Found NaN or infinity in the values of the black box, at {(~is_finite).sum()} of "
                f"{len(rows)} rows. The first is {rows[~is_finite][0].tolist()}. cross needs every "
                "value that it asks for, but jaxtt.learn can skip runs that fail."
            )
        self.calls += len(rows)
        values = values.astype(float)
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        return values

    def _points(self, indices: Indices) -> np.ndarray:
        columns = [y[at] for (y, _), at in zip(self._rules, indices.T, strict=False)]
        return self._variables.physical(np.column_stack(columns)) if columns else indices

    def _values(self, indices: Indices) -> Float[np.ndarray, "n *outputs"]:
        packed = np.ascontiguousarray(indices, self._key_type)
        keys = packed.view(f"V{packed.strides[0]}").ravel().tolist()
        if fresh := {key: row for row, key in enumerate(keys) if key not in self._known}:
            values = self.call(self._points(indices[list(fresh.values())]))
            self._known.update(zip(fresh, values, strict=True))
        return np.array([self._known[key] for key in keys])

    def rows(self, indices: Indices) -> Float[np.ndarray, "n *outputs"]:
        columns = zip(self._rules, indices.T, strict=False)
        roots = np.prod([np.sqrt(weights[at]) for (_, weights), at in columns], axis=0)
        return ((self._values(indices) / self.scales).T * roots).T

    def __call__(self, indices: Indices) -> Float[np.ndarray, " n"]:
        if not self.outputs:
            return self.rows(indices)
        return self.rows(indices[:, 1:])[np.arange(len(indices)), indices[:, 0]]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, Float[np.ndarray, " n"]]:
        """Random indices, by the Gauss weights if there are any, and their importance factors."""
        indices, factors = rng.integers(self.shape, size=(count, len(self.shape))), np.ones(count)
        for k, (_, weights) in enumerate(self._rules, len(self.outputs)):
            indices[:, k] = rng.choice(len(weights), count, p=weights)
            factors /= np.sqrt(weights[indices[:, k]])
        return indices, factors
