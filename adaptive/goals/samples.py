"""The goals at the points of a fit."""

import numpy as np
from jaxtyping import Float

from jaxtt.backend import in_blocks

from ..discrete import POINTS
from ..sampling import ExactSamples, ProjectedSamples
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
        coordinates = source(y)[new]
        if isinstance(source, ProjectedSamples):
            found = [self._of_projections(y[new], coordinates, source.tested[new])]
        else:
            blocks = zip(in_blocks(y[new], POINTS), in_blocks(coordinates, POINTS), strict=True)
            found = [
                self.functionals.of_solutions(at, source.basis.nodal(part))
                for at, part in blocks
                if len(at)
            ]
        self._values = np.vstack([self._values, *found])
        return self._values

    def projected(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n goals"] | None:
        """At other points, if the samples are projections, and so cost no solves."""
        if not isinstance(self.source, ProjectedSamples):
            return None
        return self._of_projections(y, *self.source.project(y))

    def _of_projections(
        self,
        y: Float[np.ndarray, "n count"],
        coordinates: Float[np.ndarray, "n k"],
        tested: Float[np.ndarray, "n goals"],
    ) -> Float[np.ndarray, "n goals"]:
        functions, with_lift = self.source.basis.with_lift(), np.insert(coordinates, 0, 1, axis=1)
        return self.functionals.of_combinations(y, functions, with_lift, tested)
