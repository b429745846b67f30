"""Problem data: constants and functions of position."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Data = float | Callable[[np.ndarray], ArrayLike]
"""A constant, or a function of ``x`` with ``x[0]`` and ``x[1]`` the coordinates."""


def evaluate(
    data: Data, x: Float[np.ndarray, "2 *points"], name: str
) -> Float[np.ndarray, "*points"]:
    """The values at ``x``. A wrong shape or a non-finite value is a ValueError on ``name``."""
    values = np.asarray(data(x) if callable(data) else data, dtype=float)
    if values.shape not in ((), x.shape[1:]):
        raise ValueError(
            f"{name} has shape {values.shape} for points x of shape {x.shape}. "
            "Give a number, or a function that returns an array shaped like x[0]."
        )
    values = np.broadcast_to(values, x.shape[1:])
    if not np.isfinite(values).all():
        where = x[:, ~np.isfinite(values)][:, 0]
        raise ValueError(f"{name} is not finite at x = {where}. It must be finite on the domain.")
    return values
