"""A few exact solves span the solutions, and residuals say where to solve next."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxtt.backend import in_blocks, to_host
from jaxtt.learning import ValidationPoints

from ..discrete import POINTS, DiscreteProblem
from .basis import SpatialBasis
from .decomposition import AffineDecomposition
from .exact import Snapshots, Solve
from .galerkin import Projections, ReducedSystem
from .reduction import Reduction

_CHECKED = 2 * POINTS  # fresh points in each check
_LEAST_BATCH, _GROWTH = 6, 0.5  # a batch of solves is at most the larger of these, one as a share
_MAX_BATCHES = 8  # in one step
_PROGRESS = 0.9  # two batches must take the error below this share
_FIELD_TOL = 2e-3  # the separated field's typical error is small enough for it to stay positive
_MISFIT = 50  # a sample at which it is so many times larger is projected with the field itself


class Duals(Protocol):
    """Dual problems, whose solutions the basis is to span too."""

    def changes(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "size _"]:
        """Return the solutions, less fixed functions with their Dirichlet values."""


class ProjectedSamples:
    """A ``learning`` model whose values are Galerkin projections.

    Attributes:
        error: their relative root mean square energy error, as last checked.
        tail_error: what the decomposition would add to that, were it used in far tails too.
        mesh_error: what the bubbles show of the mesh's relative error, at the same points, with
            one standard error added.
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
        self._known: list[Projections] = []

    def _include(self, count: int) -> None:
        self.basis.include(self.snapshots.solutions[-count:])
        if self._duals:
            self.basis.include_tests(self._duals.changes(self.snapshots.y[-count:]))

    def enrich(
        self,
        accuracy_for: Callable[[float], float],
        field_tol: float,
        draw: Callable[[int], ValidationPoints],
        rng: np.random.Generator,
        allows: Callable[[int], bool],
    ) -> None:
        """Solve where the residuals are largest, as in a greedy reduced basis method.

        It ends when the error at fresh points is within ``accuracy_for(mesh_error)``, has stopped
        falling, or ``allows`` refuses so many more solves.
        """
        discrete, errors = self._discrete, [math.inf] * 2
        tol = self._field_tol = min(field_tol, _FIELD_TOL)
        decomposition = AffineDecomposition.of(discrete, tol, lambda n: draw(n).y, rng)
        self.reduced = ReducedSystem(decomposition, self.basis, _MISFIT * tol)
        for batch in range(_MAX_BATCHES + 1):
            gram = self._error_gram(points := draw(_CHECKED))
            self.error, accuracy = math.sqrt(gram.trace()), accuracy_for(self.mesh_error)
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
        return self.projections(y).coordinates

    def projections(self, y: Float[np.ndarray, "n count"]) -> Projections:
        """Project at the points of a fit, whose first rows are those of the last call."""
        if len(new := y[sum(len(part.factors) for part in self._known) :]):
            self._known.append(self.reduced(new))
        return Projections(*map(np.concatenate, zip(*self._known, strict=True)))

    def reduction(self) -> Reduction:
        """Return the makings of the reduced model."""
        (matrices, loads), functions = self.reduced.terms(), self.basis.with_lift()
        functions[:, 0] += self._discrete.boundary.level
        return Reduction(
            matrices=matrices,
            loads=loads,
            functions=functions,
            factors=list(self.reduced.decomposition.factors.parts),
            lift_square=self.basis.lift_square,
            tol=self._field_tol,
            error=math.hypot(self.error, self.tail_error),
        )

    def _error_gram(self, points: ValidationPoints) -> Float[np.ndarray, "n n"]:
        """The inner products of the points' errors. Its trace is the squared relative error."""
        discrete, projections, found = self._discrete, self.reduced(points.y), []
        for rows in in_blocks(np.arange(len(points.y)), POINTS):
            y, nodal = points.y[rows], self.basis.nodal(projections.coordinates[rows])
            errors = discrete.residuals.errors(
                discrete.coefficient(y), nodal, to_host(discrete.source), y
            )
            found.append(
                (errors.corrections, errors.discrete, errors.norms.energy, errors.cells.sum(axis=0))
            )
        corrections, squares, energies, meshes = map(np.hstack, zip(*found, strict=True))
        gram = corrections.T @ (discrete.energy_metric @ corrections)
        whole = points.weights @ (energies + squares) or 1.0
        changes = ((projections.coordinates - projections.uncorrected) ** 2).sum(axis=1)
        self.tail_error = math.sqrt(points.weights @ changes / whole)
        mean = points.weights @ meshes
        self.mesh_error = math.sqrt(
            (mean + np.linalg.norm(points.weights * (meshes - mean))) / whole
        )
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
