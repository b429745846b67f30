"""Tensor trains on JAX. Importing it changes no JAX setting, and results keep their dtype."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .learning import fit, learn
    from .polynomials import (
        FunctionalTT,
        Hermite,
        Law,
        Legendre,
        gaussian_copula,
        load,
        plot_density,
        plot_sobol,
    )
    from .solvers import cross, exp, galerkin_sweep, linear_solve
    from .trains import TT, TTOperator, round_product, round_sum

__all__ = [
    "TT",
    "FunctionalTT",
    "Hermite",
    "Law",
    "Legendre",
    "TTOperator",
    "cross",
    "exp",
    "fit",
    "galerkin_sweep",
    "gaussian_copula",
    "learn",
    "linear_solve",
    "load",
    "plot_density",
    "plot_sobol",
    "round_product",
    "round_sum",
]


def __getattr__(name: str) -> Any:
    """Names load on first use, so that a worker can import ``running`` without JAX."""
    for folder in ("trains", "polynomials", "solvers", "learning") if name in __all__ else ():
        if name in (module := importlib.import_module(f".{folder}", __name__)).__all__:
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
