"""One step of a Galerkin sweep: it finds a parameter's core, and the rank to its right."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...backend import Array, to_host
from . import kernels
from .draws import TailDraws
from .kernels import Moments, Solved
from .systems import BLOCK, AffineSystem, padded_size

DRAWS_PER_RANK = 2
"""The least number of draws from which a core is made, for each of its rank."""


class Bond:
    """The solutions at one parameter's Gauss points, for draws of the later parameters.

    Args:
        system: the one that is left when the earlier parameters are averaged out.
        factors: the parameter's core of the factors' train.
        weights: of its Gauss points.
        is_factored: whether to work with a factor of the Gram matrix, which keeps all digits.
    """

    def __init__(
        self,
        system: AffineSystem,
        factors: Float[np.ndarray, "terms n later"],
        weights: Float[np.ndarray, " n"],
        is_factored: bool,
    ) -> None:
        self._system, self._weights, self._is_factored = system, weights, is_factored
        self._factors = np.ascontiguousarray(factors.transpose(1, 2, 0))
        self._solved: list[list[Solved]] = [[] for _ in weights]
        self.draws = 0

    def truncate(self, draws: TailDraws, mode: int, allowed: float, room: int) -> tuple[int, float]:
        """Return the least rank up to ``room`` whose squared error is ``allowed``, and that."""
        metrics = [self._system.metric(draws.means[mode] @ each) for each in self._factors]
        rank = min(self._system.size, room)
        while DRAWS_PER_RANK * rank > self.draws:
            # Too few draws overstate the rank, so their number grows by steps.
            wanted = min(DRAWS_PER_RANK * rank, 1.25 * self.draws or math.inf)
            count = BLOCK * math.ceil(wanted / BLOCK)
            squares, errors = self._decomposed(*draws.after(mode, count), metrics, allowed)
            resolved = (squares > (1e-28 if self._is_factored else 1e-14) * squares[0]).sum()
            errors = errors[: int(np.clip(resolved, 1, room))]
            rank = 1 + int(np.argmax(np.append(errors[:-1] <= allowed, True)))
        return rank, float(errors[rank - 1])

    def _decomposed(
        self,
        later: Float[np.ndarray, "m later"],
        weights: Float[np.ndarray, " m"],
        metrics: Sequence[Array],
        allowed: float,
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
        """Solve at the new draws. Return the squared singular values of all, and the errors."""
        for solved, factors in zip(self._solved, self._factors, strict=True):
            solved.append(self._system.solve(later[self.draws :] @ factors))
        count = self.draws = len(weights)
        moments, self._solutions = Moments(np.zeros((count, count)), *np.zeros((2, count))), []
        for solved, metric, weight in zip(self._solved, metrics, self._weights, strict=True):
            moments, x = kernels.add_moments(
                moments, solved, metric, np.asarray(weight), is_factored=self._is_factored
            )
            self._solutions.append(x)
        self._combinations, squares, errors = kernels.principal_draws(
            moments, weights, np.asarray(allowed), is_factored=self._is_factored
        )
        return to_host((squares, errors))

    def projected(self, rank: int) -> tuple[AffineSystem, Float[np.ndarray, "r n rank"]]:
        """Return the system of the later parameters, and the core's values at the Gauss points."""
        system, size = self._system, padded_size(max(rank, self._system.size))
        cores = [
            kernels.singular_vectors(x, self._combinations, np.asarray(rank), size=size)
            for x in self._solutions
        ]
        parts = zip(self._weights[:, None, None] * self._factors, cores, strict=True)
        projected = system.projected(parts, self._factors.shape[1], rank)
        return projected, np.stack(to_host(cores), axis=1)[: system.size, :, :rank]
