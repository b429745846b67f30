"""The Galerkin projection onto a spatial basis, at a cost that does not grow with the mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fem.solving import positive_values
from jaxtt.backend import (
    Array,
    block_rows,
    bucket,
    in_blocks,
    kernel,
    pad_to,
    sharded,
    to_host,
    wrap,
)

from ..discrete import DiscreteProblem
from .basis import SpatialBasis
from .short_sums import ShortSums

_BLOCK = 64  # samples in one call of the kernel
_JITTER = 1e-15
_BATCH = 16  # coefficients that are assembled together


class Projected(NamedTuple):
    """``ShortSums`` in the basis. Only the ``unknown`` coordinates are solved for."""

    matrices: Float[Array, "j k k"]
    lifted: Float[Array, "j k"]
    loads: Float[Array, "l k"]
    values: Float[Array, "v k"]
    unknown: Float[Array, " k"]


@kernel
def project(
    sums: Projected,
    factors: Float[Array, "n j"],
    load_factors: Float[Array, "n l"],
    value_factors: Float[Array, "n v"],
) -> Float[Array, "n k"]:
    """The coordinates of the solutions. NaN where a system is not positive definite."""
    size, unknown, given = len(sums.unknown), sums.unknown, value_factors @ sums.values
    systems = (factors @ sums.matrices.reshape(len(sums.matrices), -1)).reshape(-1, size, size)
    loads = load_factors @ sums.loads - factors @ sums.lifted
    if len(sums.values):
        loads = unknown * (loads - (systems @ given[..., None])[..., 0])
        systems *= unknown[:, None] * unknown
    lower = jnp.linalg.cholesky(systems + jnp.diag(1 - unknown), symmetrize_input=False)
    return given + jax.scipy.linalg.cho_solve((lower, True), loads[..., None])[..., 0]


class Galerkin:
    """The small systems of a separated equation. They follow ``basis`` as it grows."""

    def __init__(
        self, discrete: DiscreteProblem, basis: SpatialBasis, sums: ShortSums, max_misfit: float
    ) -> None:
        self._discrete, self._basis, self._sums = discrete, basis, sums
        self._max_misfit, self._matrices = max_misfit, np.zeros((len(sums.matrices), 0, 0))
        self._projected: Projected | None = None

    def __call__(
        self, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n t"]]:
        """The projected solutions' coordinates, and their residuals times the sums' tests."""
        size, sums = len(self._basis), self._sums
        if not len(y):
            return np.zeros((0, size)), np.zeros((0, sums.tests.shape[1]))
        if self._projected is None or self._matrices.shape[1] < size:
            self._projected = self._caught_up()
        found, misfits, thetas, projected = [], [], [], self._projected
        rows = block_rows(_BLOCK, len(y), 24 * len(projected.unknown) ** 2)
        for block in in_blocks(y, rows):
            nothing = (np.zeros((len(block), 0)), np.zeros(len(block)))
            parts = [
                s.factors(block) if s else nothing for s in (sums.lifted, sums.loads, sums.values)
            ]
            factors = [
                pad_to(part, (rows, len(vectors)))
                for (part, _), vectors in zip(parts, projected[1:4], strict=True)
            ]
            found.append(project(projected, *sharded(factors)))
            thetas.append((parts[0][0], parts[1][0]))
            misfits.append(np.max([misfit for _, misfit in parts], axis=0))
        coordinates = np.vstack(to_host(found))[: len(y), :size]
        # In far tails the contrast is too high for the short sum.
        failed = (np.concatenate(misfits) > self._max_misfit) | np.isnan(coordinates).any(axis=1)
        numbers, tested = np.flatnonzero(failed), self._tested(thetas, np.nan_to_num(coordinates))
        for batch in in_blocks(numbers, _BATCH) if len(numbers) else ():
            coordinates[batch] = self._unseparated(y[batch])
            if sums.tests.any():
                discrete, nodal = self._discrete, self._basis.nodal(coordinates[batch])
                residuals = discrete.solver.imbalance(
                    discrete.coefficient(y[batch]), y[batch], nodal
                )
                tested[batch] = residuals.T @ sums.tests
        return coordinates, tested

    def _tested(
        self, thetas: list[tuple[np.ndarray, np.ndarray]], coordinates: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, "n t"]:
        of_matrices, of_loads = map(np.vstack, zip(*thetas, strict=True))
        with_lift = np.insert(coordinates, 0, 1, axis=1)
        images = (with_lift @ self._tested_matrices * of_matrices).sum(axis=2).T
        return of_loads @ self._sums.tested_loads - images

    def _caught_up(self) -> Projected:
        basis, sums, (count, old, _) = self._basis, self._sums, self._matrices.shape
        functions, size = basis.functions, len(basis)
        new = np.ascontiguousarray(functions[:, old:])
        self._matrices = pad_to(self._matrices, (count, size, size))
        for matrix, sparse in zip(self._matrices, sums.matrices, strict=True):
            matrix[:, old:] = functions.T @ (sparse @ new)
            matrix[old:] = matrix[:, old:].T.copy()
        j, k = bucket(count, 32), bucket(size, 32, fine_from=64)

        def padded(rows: np.ndarray) -> np.ndarray:
            return pad_to(rows, (bucket(len(rows), 32) if len(rows) else 0, k))

        values = sums.values.vectors.T @ basis.lift_duals() if sums.values else np.zeros((0, size))
        vectors = (sums.lifted.vectors.T @ functions, sums.loads.vectors.T @ functions, values)
        lifted, loads, values = map(padded, vectors)
        unknown = pad_to(1.0 * ~basis.is_lift, [k])
        self._tested_matrices = basis.with_lift().T @ sums.tested_matrices
        return wrap(Projected(pad_to(self._matrices, (j, k, k)), lifted, loads, values, unknown))

    def _unseparated(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        discrete, basis = self._discrete, self._basis
        boundary, assembly = discrete.boundary, discrete.assembly
        values, is_random = (
            positive_values(discrete.coefficient, y),
            boundary.varying & ~boundary.free,
        )
        changes = (boundary.lifts(y) - basis.lift[:, None])[is_random]
        coordinates = np.zeros((len(y), len(basis))) + changes.T @ basis.lift_duals()
        functions = basis.functions[boundary.free[boundary.varying]][:, ~basis.is_lift]
        known = basis.nodal(coordinates).T + boundary.level
        loads = discrete.solver.residuals(values, y, known).T @ functions
        systems = np.empty((len(y), *[functions.shape[1]] * 2))
        for k, entries in enumerate(assembly.entries(values)):
            matrix = assembly.whole(entries + discrete.solver.lower_entries(y[[k]]))
            systems[k] = functions.T @ (matrix @ functions)
        # At an extreme contrast, rounding makes a system singular.
        systems += (
            _JITTER * np.trace(systems, axis1=1, axis2=2)[:, None, None] * np.eye(len(loads.T))
        )
        coordinates[:, ~basis.is_lift] = np.linalg.solve(systems, loads[..., None])[..., 0]
        return coordinates
