"""The goals at the points of a fit."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxtt.backend import in_blocks

from ..discrete import POINTS
from ..sampling import ExactSamples, ProjectedSamples, Projections
from .functionals import Functionals


class GoalSamples:
    """A ``learning`` model on top of the solution's.

    A projection's basis spans the dual solutions too. Its residual is orthogonal to them, so the
    residual correction is built in, and the error is the product of the two energy errors.
    """

    def __init__(self, functionals: Functionals, source: ExactSamples | ProjectedSamples) -> None:
        self.functionals, self.source = functionals, source
        self._values = np.zeros((0, len(functionals)))

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n goals"]:
        source, new = self.source, slice(len(self._values), None)
        if isinstance(source, ProjectedSamples):
            projections = Projections(*(part[new] for part in source.projections(y)))
            found = self._of_projections(y[new], projections)[0]
        else:
            found = self._of_coordinates(y[new], source(y)[new])
        self._values = np.vstack([self._values, found])
        return self._values

    def projected(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "2 n goals"] | None:
        """Return the goals at other points, if the samples are projections and so cost no solves.

        The second values keep to the affine decomposition even where it is poor.
        """
        if not isinstance(self.source, ProjectedSamples):
            return None
        return self._of_projections(y, self.source.reduced(y))

    @cached_property
    def outputs(self) -> Float[np.ndarray, "goals j _"]:
        """The goals' affine decomposition, on the lift and then the functions of the basis."""
        assert isinstance(self.source, ProjectedSamples)
        decomposition = self.source.reduced.decomposition
        return self.functionals.decomposed(decomposition, self.source.basis.with_lift())

    def _of_projections(
        self, y: Float[np.ndarray, "n count"], projections: Projections
    ) -> Float[np.ndarray, "2 n goals"]:
        coordinates, factors, is_direct, uncorrected = projections
        decomposed = (factors @ self.outputs * np.insert(uncorrected, 0, 1, axis=1)).sum(axis=2).T
        values = decomposed.copy()
        values[is_direct] = self._of_coordinates(y[is_direct], coordinates[is_direct])
        return np.array([values, decomposed])

    def _of_coordinates(
        self, y: Float[np.ndarray, "n count"], coordinates: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, "n goals"]:
        blocks = zip(in_blocks(y, POINTS), in_blocks(coordinates, POINTS), strict=True)
        found = [
            self.functionals.of_solutions(at, self.source.basis.nodal(part))
            for at, part in blocks
            if len(at)
        ]
        return np.vstack([self._values[:0], *found])
