"""Figures of a function's Sobol indices and of its density."""

from typing import TYPE_CHECKING

import numpy as np

from .functional import FunctionalTT
from .moments import rounding_noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20
_SAMPLES, _CELLS = 2**16, 1024
_TAIL = 5e-4  # the mass at each end that is not shown


def plot_sobol(f: FunctionalTT, *, output: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Bars of the first-order and total indices by name: the 20 largest, from the top.

    Args:
        f: the function.
        output: which one, of a vector-valued function.
        ax: where to draw. By default in a new figure of pyplot.
    """
    at, ax = _output(f, output), _axes(ax)
    shares = f.sobol()
    first, total = (np.asarray(share)[at] for share in shares)
    order = np.argsort(-total, kind="stable")[:_MOST_BARS]
    names = np.array([plain_label(name) for name in shares.by_name()])
    ax.barh(np.arange(len(order)), total[order], color="#9ecae1", label="total")
    ax.barh(np.arange(len(order)), first[order], height=0.45, color="#08519c", label="first order")
    ax.set_yticks(np.arange(len(order)), names[order])
    ax.set(xlabel="share of the variance", title="Sobol indices", ylim=(len(order) - 0.5, -0.5))
    ax.legend(loc="lower right")
    return ax


def plot_density(f: FunctionalTT, *, output: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """The density of f(y) from quasi-random points, with its mean and its central 90% marked.

    The arguments are those of ``plot_sobol``.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import

    at, ax = _output(f, output), _axes(ax)
    values = np.asarray(f.sample(_SAMPLES)).T[at]
    low, left, lower, upper, right, high = np.quantile(
        values.astype(float), [_TAIL, 0.05, 0.25, 0.75, 0.95, 1 - _TAIL]
    )
    if high - low > rounding_noise(values.dtype) * abs(high):
        counts, edges = np.histogram(values, _CELLS, (low, high))
        x, cell = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        width = max(0.5 * (upper - lower) * _SAMPLES**-0.2 / cell, 0.5)
        density = gaussian_filter1d(counts / (_SAMPLES * cell), width)
        ax.plot(x, density, color="#08519c")
        ax.fill_between(x, density, where=(left <= x) & (x <= right), color="#9ecae1", label="90%")
    ax.axvline(float(np.asarray(f.mean())[at]), color="k", linestyle="--", label="mean")
    ax.set(ylabel="density", title="Density", ylim=(0, None))
    ax.legend()
    return ax


def plain_label(name: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return name.replace("$", r"\$")


def _output(f: FunctionalTT, output: int | None) -> tuple[int, ...]:
    if not isinstance(f, FunctionalTT):
        raise TypeError(
            f"Expected a FunctionalTT, got {type(f).__name__}. Pass the attribute function of a "
            "fit, or a surrogate's integral() or at(points)."
        )
    count = (f.output_shape or (1,))[0]
    if (output is None and count > 1) or not -count <= (output or 0) < count:
        raise ValueError(f"The function has {count} outputs. Choose one with output=0 or the like.")
    return (output or 0,) * len(f.output_shape)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import

    return pyplot.subplots(layout="constrained")[1]
