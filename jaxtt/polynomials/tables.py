"""Points whose columns have names: DataFrames, their rows, dicts and structured arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend import namespace


def _keys(y: Any) -> list[Any] | None:
    if isinstance(y, np.ndarray | np.void):
        return list(y.dtype.names) if y.dtype.names else None
    if hasattr(y, "columns"):
        return list(getattr(y, "column_names", y.columns))
    return list(y.keys()) if hasattr(y, "keys") else None


def column_labels(y: Any) -> tuple[str, ...] | None:
    """None for a plain array."""
    return None if (keys := _keys(y)) is None else tuple(map(str, keys))


def in_order(y: Any, names: Sequence[str] | None, count: int) -> Any:
    """The columns of these names, along a last axis. Without names on one side, by position."""
    if (keys := _keys(y)) is None:
        return y
    labels, numbers = list(map(str, keys)), list(map(str, range(count)))
    if len(set(labels)) < len(labels):
        raise ValueError(f"Each column of y needs its own name, got {labels}.")
    wanted = next((w for w in (names or numbers, numbers) if set(w) <= set(labels)), None)
    if wanted is None and (names or isinstance(y, Mapping)):
        raise ValueError(
            f"y lacks the variables {[n for n in names or numbers if n not in labels]}; it has "
            f"{labels}. Rename them, or pass an array with the columns in order."
        )
    # Columns that are merely numbered may be too many, which the caller then sees.
    chosen = (
        wanted if wanted is not None and (wanted is not numbers or len(keys) == count) else labels
    )
    columns = [y[keys[labels.index(label)]] for label in chosen]
    xp = namespace(columns)
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, columns)), axis=-1)
