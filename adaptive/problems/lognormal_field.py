"""Fields whose logarithm is linear in normal parameters."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc

import jaxtt
from fem.meshes import CellData
from jaxtt.backend import Array, gram_factor, namespace, stream, unwrap
from jaxtt.polynomials import Basis, Variables
from jaxtt.trains import Truncation, contract_rows, orthogonalise_cores, reverse

from .field import FieldTrain, ModalField, Table, as_data
from .modes import Modes

_MAX_DEGREE = 120  # in one parameter
_GRAM_TOL = 2e-6  # a Gram matrix is quick, but resolves no more
_POINT_BLOCK = 2048
_TRAIN_POINTS, _EXPTT_POINTS = 2000, 800


class LognormalField(ModalField):
    """a(x, y) = exp(mean(x) + Σ_ℓ γ_ℓ(x) y_ℓ), with independent standard normal y_ℓ.

    Args:
        modes: the functions γ_ℓ.
        mean: the mean of log a, in any form that ``AffineField`` takes.
        names: of the parameters.
    """

    _exponential = True

    def __init__(
        self, modes: Modes, mean: CellData = 0.0, *, names: Sequence[str] | None = None
    ) -> None:
        self.modes, self.mean = modes, as_data(mean, "mean")
        law = jaxtt.Hermite()
        self.variables = Variables.of(
            law if names is None else dict.fromkeys(names, law), len(modes)
        )

    def check(self, cloud: Table) -> None:
        if (size := np.abs(np.asarray(cloud.mean)).max()) > 200:
            raise ValueError(
                f"The mean reaches {size:.3g} in size, and its exponential leaves the float range. "
                "It is the mean of log a: pass the logarithm."
            )

    def exponents(self, table: Table) -> Float[np.ndarray, "m q count"]:
        return self.coefficient(table).modes

    def strengths(self, cloud: Table) -> Float[np.ndarray, " count"]:
        return np.abs(self.coefficient(cloud).modes).max(axis=(0, 1))

    def _rates(
        self, cloud: Table, bases: Sequence[Basis], count: int
    ) -> Float[np.ndarray, "points count"]:
        """The modes at about ``count`` points, in units of the bases' scales."""
        modes = self.coefficient(cloud).modes.reshape(cloud.x[0].size, len(bases))
        chosen = np.random.default_rng(0).permutation(len(modes))[:count]
        # The peaks of the modes set the degrees, so they must not be missed.
        peaks = np.abs(modes).round(9).argmax(axis=0)
        return modes[np.union1d(chosen, peaks)] * np.array([basis.width for basis in bases])

    def stochastic_cores(
        self, cloud: Table, bases: Sequence[Basis], tol: float
    ) -> list[np.ndarray]:
        # At each point the field has rank one, so the sweep needs the points' inner products only.
        rates, count = self._rates(cloud, bases, _TRAIN_POINTS), len(bases)
        weights = np.exp(rates**2 / 2 - (rates**2).max(axis=0) / 2)
        sizes = [_size(np.abs(rate).max(), tol / (2 * count)) for rate in rates.T]
        # The norm, at each point, of the factors that are still to the left.
        left_norms = np.cumprod(weights**2, axis=1) / weights**2
        truncation = Truncation(tol, None, count, rates.dtype)
        cores, carried = [], np.ones((len(rates), 1))
        for k in reversed(range(count)):
            factor = _coefficients(rates[:, k], sizes[k]) * np.exp(-(rates[:, k] ** 2).max())
            joint = (carried[:, :, None] * factor[:, None, :]).reshape(len(rates), -1)
            weighted = left_norms[:, k, None] * joint
            if tol > _GRAM_TOL:
                squares, vectors = np.linalg.eigh(weighted.T @ weighted)
                kept = vectors[:, ::-1][:, : truncation.rank(np.sqrt(squares[::-1].clip(0)))].copy()
            else:
                kept = truncation.subspace(gram_factor(weighted.T))
            cores.append(kept.reshape(carried.shape[1], sizes[k], -1))
            carried = joint @ kept
        return reverse(cores)

    def papers_cores(self, cloud: Table, bases: Sequence[Basis], tol: float) -> list[np.ndarray]:
        """ExpTT at points of the cloud. Its spatial core is made anew for each mesh."""
        if not bases:
            return []
        rates = self._rates(cloud, bases, _EXPTT_POINTS)
        terms = [np.outer(rate, [0.0, 1.0]) for rate in rates.T]
        field = jaxtt.exp(jaxtt.FunctionalTT.additive(terms, bases), tol=tol).function
        return orthogonalise_cores([np.asarray(core) for core in field.cores], 0)[1:]

    @staticmethod
    def projection(
        train: FieldTrain,
        mean: Float[Array, " points"],
        shapes: Float[np.ndarray, "points count"],
        amplitudes: Float[Array, " count"],
    ) -> Float[Array, "points s"]:
        scale = namespace(mean).exp(mean)[:, None]
        if not train.cores:
            return scale

        def project(factors: Array, total: None, block: Array) -> tuple[None, Array]:
            # The A_j are orthonormal, so a_j is the inner product of the field with A_j.
            rates = (block * factors).T
            rows = [_coefficients(rates[k], core.shape[1]) for k, core in enumerate(train.cores)]
            return None, contract_rows(train.cores, rows)

        factors = amplitudes * np.array([basis.width for basis in train.bases])
        return scale * stream(project, factors, None, shapes, _POINT_BLOCK)[1]


def _coefficients(rate: Float[Array, " points"], size: int) -> Float[Array, "points size"]:
    """The Hermite coefficients of exp(rate · ξ): exp(rate²/2) rate^k / √k!."""
    xp, rate = unwrap(rate)
    terms = [xp.exp(rate**2 / 2)]
    for k in range(1, size):
        terms.append(terms[-1] * rate / np.sqrt(k))
    return xp.stack(terms).T


def _size(rate: float, tol: float) -> int:
    """How many Hermite terms give exp(rate · ξ) to ``tol``. Their squares are Poisson weights."""
    enough = gammainc(np.arange(2, _MAX_DEGREE + 2), rate**2) <= tol**2
    if not enough.any():
        raise ValueError(
            f"The lognormal field is too strong: a mode needs a degree above {_MAX_DEGREE}. "
            "Lower its amplitude, or Settings.fit_width."
        )
    return 2 + int(enough.argmax())
