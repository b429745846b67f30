"""A function that is dear to call, seen as a tensor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..backend import require_concrete, require_finite

Indices = Int[np.ndarray, "_ _modes"]


class BlackBox:
    """The entries of a black box, remembered. Vector outputs are its first mode.

    With Gauss ``rules``, an entry is the value at a grid point times the root of its weight.
    """

    def __init__(self, black_box: Callable, sizes: Sequence[int], rules: Sequence[Any]) -> None:
        self.sizes, self._black_box, self._rules = list(sizes), black_box, rules
        self._known: dict[bytes, Any] = {}
        self._key_type = np.min_scalar_type(max(sizes))
        self.calls, self.dtype = 0, np.dtype(float)
        self.outputs: tuple[int, ...] = ()
        self.rows(np.zeros((1, len(sizes)), dtype=int))
        self.shape = [*self.outputs, *sizes]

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
        require_finite([values], "the values of the black box")
        self.calls += len(rows)
        return values.astype(float)

    def rows(self, indices: Indices) -> Float[np.ndarray, "n *outputs"]:
        packed = np.ascontiguousarray(indices, self._key_type)
        keys = packed.view(f"V{packed.strides[0]}").ravel().tolist()
        if fresh := {key: row for row, key in enumerate(keys) if key not in self._known}:
            new = indices[list(fresh.values())]
            columns = list(zip(self._rules, new.T, strict=False))
            values = self.call(
                np.column_stack([y[at] for (y, _), at in columns]) if columns else new
            )
            roots = np.prod([np.sqrt(weights[at]) for (_, weights), at in columns], axis=0)
            self._known.update(zip(fresh, (values.T * roots).T, strict=True))
        return np.array([self._known[key] for key in keys])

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
