"""A few exact solves span the solutions, and residuals say where to solve next."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxtt.backend import pad_to, to_host
from jaxtt.learning import ValidationPoints

from ..discrete import POINTS, DiscreteProblem
from .basis import SpatialBasis
from .exact import Snapshots, Solve
from .galerkin import Galerkin
from .short_sums import ShortSums

_CHECKED = 2 * POINTS  # fresh points in each check
_LEAST_BATCH, _GROWTH = 6, 0.5  # a batch of solves is at most the larger of these, one as a share
_MAX_BATCHES = 8  # in one step
_PROGRESS = 0.9  # two batches must take the error below this share
_FIELD_TOL = 2e-3  # the separated field's typical error is small enough for it to stay positive
_MISFIT = 50  # a sample at which it is so many times larger is projected with the field itself


class Duals(Protocol):
    """Dual problems, whose solutions the basis is to span too."""

    @property
    def tests(self) -> Float[np.ndarray, "size t"]: ...

    def changes(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "size _"]:
        """The solutions less the ``tests``."""


class ProjectedSamples:
    """A ``learning`` model whose values are Galerkin projections.

    Attributes:
        error: their relative root mean square energy error, as last checked.
        tested: the products of their residuals with the duals' tests.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        basis: SpatialBasis,
        snapshots: Snapshots,
        solve: Solve,
        duals: Duals | None = None,
    ) -> None:
        self._discrete, self._solve, self._duals = discrete, solve, duals
        self.basis, self.snapshots, self.error = basis, snapshots.solved(solve), math.inf
        self._include(len(self.snapshots.y))

    def _include(self, count: int) -> None:
        self.basis.include(self.snapshots.solutions[-count:])
        if self._duals:
            self.basis.include_tests(self._duals.changes(self.snapshots.y[-count:]))

    def enrich(
        self,
        accuracy: float,
        field_tol: float,
        draw: Callable[[int], ValidationPoints],
        rng: np.random.Generator,
        allows: Callable[[int], bool],
    ) -> None:
        """Solve until the error at fresh points is within ``accuracy``, has stopped falling, or
        ``allows`` refuses so many more solves.
        """
        discrete, errors = self._discrete, [math.inf] * 2
        tol, lift = min(field_tol, _FIELD_TOL), self.basis.lift[:, None]
        tests = self._duals.tests if self._duals else lift[:, :0]
        sums = ShortSums.of(discrete, lift, tests, tol, lambda n: draw(n).y, rng)
        self.project = Galerkin(discrete, self.basis, sums, _MISFIT * tol)
        self._values, self.tested = self.project(self.snapshots.y[:0])
        for batch in range(_MAX_BATCHES + 1):
            gram = self._error_gram(points := draw(_CHECKED))
            self.error = math.sqrt(gram.trace())
            if (
                self.error <= accuracy
                or self.error > _PROGRESS * errors[-2]
                or batch == _MAX_BATCHES
            ):
                return
            errors.append(self.error)
            chosen = _most_telling(
                gram, accuracy, max(_LEAST_BATCH, int(_GROWTH * len(self.basis)))
            )
            if not allows(len(chosen)):
                return
            self.snapshots = self.snapshots.solved(self._solve, points.y[chosen])
            self._include(len(chosen))

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        known = pad_to(self._values, (len(self._values), len(self.basis)))
        new, tested = self.project(y[len(known) :])
        self._values, self.tested = np.vstack([known, new]), np.vstack([self.tested, tested])
        return self._values

    def _error_gram(self, points: ValidationPoints) -> Float[np.ndarray, "n n"]:
        """The inner products of the points' errors. Its trace is the squared relative error."""
        discrete, found = self._discrete, []
        for y in np.split(points.y, len(points.y) // POINTS):
            nodal = self.basis.nodal(self.project(y)[0])
            errors = discrete.residuals.errors(
                discrete.coefficient(y), nodal, to_host(discrete.source), y
            )
            found.append((errors.corrections, errors.discrete, errors.norms.energy))
        corrections, squares, energies = (np.hstack(part) for part in zip(*found, strict=True))
        gram = corrections.T @ (discrete.energy_metric @ corrections)
        whole = points.weights @ (energies + squares) or 1.0
        scales = np.sqrt(points.weights * squares / whole / np.diag(gram).clip(1e-300))
        return scales[:, None] * gram * scales


def _most_telling(
    gram: Float[np.ndarray, "n n"], accuracy: float, most: int
) -> Int[np.ndarray, " _"]:
    """One by one, the point whose error explains the most of all errors, down to ``accuracy``."""
    chosen: list[int] = []
    while len(chosen) < min(most, len(gram) // 3) and (not chosen or gram.trace() > accuracy**2):
        own = np.diag(gram)
        gains = (gram**2).sum(axis=0) / np.where(own > 1e-9 * own.max(), own, np.inf)
        chosen.append(best := int((gains / gains.max()).round(6).argmax()))
        gram = gram - np.outer(gram[best], gram[best]) / own[best]
    return np.array(chosen)
