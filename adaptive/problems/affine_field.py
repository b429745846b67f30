"""Fields that are linear in uniform parameters."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fem.meshes import NamedData
from jaxtt.backend import Array, namespace
from jaxtt.polynomials import Basis, Legendre, selection

from .field import MAX_CONTRAST, FieldTrain, ModalField, Table, as_data
from .modes import Modes


class AffineField(ModalField):
    """a(x, y) = mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ, with independent uniform y_ℓ.

    Args:
        modes: the functions γ_ℓ.
        mean: a number, a function of x, or a dict of those by subdomain. ``Problem`` checks that a
            stays positive.
        bounds: the interval (lower, upper) of all parameters, or one for each.
    """

    _exponential = False

    def __init__(
        self, modes: Modes, mean: NamedData = 1.0, *, bounds: ArrayLike = (-1.0, 1.0)
    ) -> None:
        self.modes, self.mean = modes, as_data(mean, "mean")
        intervals, count = np.asarray(bounds, dtype=float), len(modes)
        if intervals.shape not in ((2,), (count, 2)):
            raise ValueError(f"bounds must have shape (2,) or ({count}, 2), got {intervals.shape}.")
        self.laws = tuple(Legendre(*pair) for pair in np.broadcast_to(intervals, (count, 2)))

    def _centre_and_swings(self, cloud: Table) -> tuple[np.ndarray, np.ndarray]:
        field = self.coefficient(cloud)
        widths = np.array([law.width for law in self.laws])
        return field(self.centre)[:, :, 0], np.abs(field.modes) * widths

    def linear_parts(self, table: Table) -> Float[np.ndarray, "m q parts"]:
        field = self.coefficient(table)
        return np.concatenate([field.offset[:, :, None], field.modes], axis=2)

    def check(self, cloud: Table) -> None:
        centre, swings = self._centre_and_swings(cloud)
        lowest = centre - swings.sum(axis=2)
        if (lowest <= 1e-8 * np.abs(centre)).any():
            where = cloud.x.reshape(2, -1)[:, lowest.argmin()]
            raise ValueError(
                f"The affine field can reach zero: near x = {where.round(6)} it falls to "
                f"{lowest.min():.3g}, but it must stay positive. Raise the mean, lower the "
                "amplitudes, or use a LognormalField."
            )

    def contrast(self, cloud: Table) -> float:
        # The root mean square of E[a] / a at the worst point, exactly so for one mode.
        centre, swings = self._centre_and_swings(cloud)
        share = ((swings**2).sum(axis=2) / centre**2).max()
        return float(np.sqrt(1 / max(1 - share, MAX_CONTRAST**-2)))

    def stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        # Exact. Left of core ℓ the functions are 1 and P_1(y_k) for k ≥ ℓ.
        return selection([2] * len(bases), np.dtype(float))

    @staticmethod
    def projection(
        train: FieldTrain,
        mean: Float[Array, " points"],
        shapes: Float[np.ndarray, "points count"],
        amplitudes: Float[Array, " count"],
    ) -> Float[Array, "points s"]:
        centres = np.array([basis.centre for basis in train.bases])
        deviations = np.array([basis.width * basis.recurrence(1)[0] for basis in train.bases])
        centre = mean + shapes @ (amplitudes * centres)
        parts = [centre[:, None], shapes * (amplitudes * deviations)]
        return namespace(parts).concatenate(parts, axis=1)
