"""What every estimator returns."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Float

from jaxtt.backend import is_traced, namespace


class Estimate(eqx.Module):
    """The error estimate η and its parts, none of them squared, all in the units of the flux.

    Attributes:
        total: η. The exact estimator has η² = (c_det · det + sto + alg)² + alg². The sampled one
            adds c_det · det and alg in squares, and allows for its sampling error.
        det: η_det, the mesh's part, without its weight c_det.
        sto: η_sto, the part of the polynomial degrees.
        alg: η_alg, the part of the fit: the distance from the Galerkin solution. If sampled, from
            the finite element solution at each y, so that it includes what the degrees miss.
        per_triangle: one for each cell. The squares sum to det². Neighbours share a side equally.
        per_mode: shape (count,). η_sto on the next degrees of each mode, active or not.
        flux: the norm of a∇u. η over it estimates the relative energy error, which ``rtol`` bounds.
    """

    total: Float[jax.Array, ""]
    det: Float[jax.Array, ""]
    sto: Float[jax.Array, ""]
    alg: Float[jax.Array, ""]
    per_triangle: Float[jax.Array, " cells"]
    per_mode: Float[jax.Array, " count"]
    flux: Float[jax.Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or self.total.ndim:
            return super().__repr__()
        parts = ", ".join(
            f"{name}={float(getattr(self, name)):.3e}" for name in ("total", "det", "sto", "alg")
        )
        return f"Estimate({parts})"


def root(square: Any) -> Any:
    """The square root, with derivative zero at zero.

    Rounding may leave a square just below zero.
    """
    xp = namespace(square)
    return xp.where(square <= 0, 0.0, xp.sqrt(xp.where(square <= 0, 1.0, square)))
