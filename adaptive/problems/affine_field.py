"""Fields that are linear in their parameters."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fem.meshes import CellData
from jaxtt.backend import Array, namespace
from jaxtt.polynomials import Basis, Laws, Legendre, selection

from .field import MAX_CONTRAST, FieldTrain, ModalField, Table, as_data, independent_variables
from .modes import Modes

RARE_SCORES = np.array([-6.0, 6.0])


class AffineField(ModalField):
    """a(x, y) = mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ, with independent y_ℓ that are uniform by default.

    Args:
        modes: the functions γ_ℓ.
        mean: a number, a function of x, a dict of those by subdomain, an array on the mesh's cells
            or points, or its name there. ``Problem`` checks that a stays positive over the whole
            range of the laws.
        bounds: the interval (lower, upper) of all parameters, or one for each.
        laws: in place of ``bounds``: a SciPy distribution or a basis for all parameters, or a list
            or a dict by name with one for each mode, in the modes' order.
    """

    _exponential = False

    def __init__(
        self,
        modes: Modes,
        mean: CellData = 1.0,
        *,
        bounds: ArrayLike = (-1.0, 1.0),
        laws: Laws = None,
    ) -> None:
        self.modes, self.mean = modes, as_data(mean, "mean")
        intervals, count = np.asarray(bounds, dtype=float), len(modes)
        if intervals.shape not in ((2,), (count, 2)):
            raise ValueError(f"bounds must have shape (2,) or ({count}, 2), got {intervals.shape}.")
        if laws is None:
            laws = [Legendre(*pair) for pair in np.broadcast_to(intervals, (count, 2))]
        elif (intervals != (-1, 1)).any():
            raise ValueError("Give bounds for uniform parameters, or laws, but not both.")
        self.variables = independent_variables(laws, count)

    def linear_parts(self, table: Table) -> Float[np.ndarray, "m q parts"]:
        field = self.coefficient(table)
        return np.concatenate([field.offset[:, :, None], field.modes], axis=2)

    def check(self, cloud: Table) -> None:
        field, ends = (
            self.coefficient(cloud),
            np.reshape([law.support for law in self.laws], (-1, 2)),
        )
        worst = np.where(field.modes > 0, ends[:, 0], np.where(field.modes < 0, ends[:, 1], 0))
        lowest = field.offset + (field.modes * worst).sum(axis=2)
        centre = field(self.centre)[:, :, 0]
        # A law such as the lognormal comes near zero, but has no mass there to speak of.
        rare = np.reshape([law.from_scores(RARE_SCORES) for law in self.laws], (-1, 2))
        seldom = field.offset + np.minimum(*(field.modes * end for end in rare.T)).sum(axis=2)
        if (lowest < 0).any() or (seldom <= 1e-8 * np.abs(centre)).any():
            where = cloud.x.reshape(len(cloud.x), -1)[:, lowest.argmin()]
            raise ValueError(
                f"The affine field can reach zero: near x = {where.round(6)} it falls to "
                f"{lowest.min():.3g}, but it must stay positive. Raise the mean, lower the "
                "amplitudes, truncate the laws, or use a LognormalField."
            )

    def contrast(self, cloud: Table) -> float:
        # The root mean square of E[a] / a at the worst point, exactly so for one uniform mode.
        field = self.coefficient(cloud)
        swings = field.modes * [math.sqrt(3) * law.deviation for law in self.laws]
        share = ((swings**2).sum(axis=2) / field(self.centre)[:, :, 0] ** 2).max()
        return float(np.sqrt(1 / max(1 - share, MAX_CONTRAST**-2)))

    def stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        if not all(basis.is_polynomial for basis in bases):
            raise ValueError(
                "The exact estimator needs an affine field to be a polynomial, and under a "
                'lognormal or heavy-tailed law it is none. Use Settings(estimator="sampled").'
            )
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
        deviations = np.array([basis.deviation for basis in train.bases])
        centre = mean + shapes @ (amplitudes * centres)
        parts = [centre[:, None], shapes * (amplitudes * deviations)]
        return namespace(parts).concatenate(parts, axis=1)
