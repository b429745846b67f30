"""The Galerkin projection onto a spatial basis, at a cost that does not grow with the mesh."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fem.solving import positive_values
from jaxtt.backend import bucket, in_blocks, kernel, pad_to, to_host, wrap

from ..discrete import DiscreteProblem
from .basis import SpatialBasis
from .separation import Separation

_BLOCK = 64  # samples in one call of the kernel
_JITTER = 1e-15
_BATCH = 16  # coefficients that are assembled together


@kernel
def project(
    matrices: Float[Array, "j k k"],
    lifted: Float[Array, "j k"],
    load: Float[Array, " k"],
    unused: Float[Array, " k"],
    factors: Float[Array, "n j"],
) -> Float[Array, "n k"]:
    """Solve Σ_j θ_j (matrices_j c + lifted_j) = load. NaN where that is not positive definite."""
    size = len(load)
    systems = (factors @ matrices.reshape(len(matrices), -1)).reshape(-1, size, size)
    lower = jnp.linalg.cholesky(systems + jnp.diag(unused), symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((lower, True), (load - factors @ lifted)[..., None])[..., 0]


class Galerkin:
    """The small systems of a separated coefficient. They follow ``basis`` as it grows."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        basis: SpatialBasis,
        separation: Separation,
        max_misfit: float,
    ) -> None:
        self._discrete, self._basis, self._factors = discrete, basis, separation.factors
        self._max_misfit, count = max_misfit, separation.functions.shape[2]
        batches = np.split(separation.functions, range(_BATCH, count, _BATCH), axis=2)
        self._sparse = [matrix for batch in batches for matrix in discrete.assembly.matrices(batch)]
        self._lifted = np.hstack([self._lift_images(batch) for batch in batches])
        self._matrices = np.zeros((count, 0, 0))
        self._on_device: tuple[Array, ...] = ()

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        """The coordinates of the projected solutions."""
        size = len(self._basis)
        if not size or not len(y):
            return np.zeros((len(y), size))
        if self._matrices.shape[1] < size:
            self._catch_up()
        found, misfits, shape = [], [], (_BLOCK, len(self._on_device[0]))
        for block in in_blocks(y, _BLOCK):
            factors, misfit = self._factors(block)
            found.append(project(*self._on_device, pad_to(factors, shape)))
            misfits.append(misfit)
        coordinates = np.vstack(to_host(found))[: len(y), :size]
        # In far tails the contrast is too high for the short sum.
        failed = (np.concatenate(misfits) > self._max_misfit) | np.isnan(coordinates).any(axis=1)
        numbers = np.flatnonzero(failed)
        for batch in in_blocks(numbers, _BATCH) if len(numbers) else ():
            coordinates[batch] = self._unseparated(y[batch])
        return coordinates

    def _catch_up(self) -> None:
        functions, (count, old, _) = self._basis.functions, self._matrices.shape
        size, new = functions.shape[1], np.ascontiguousarray(functions[:, old:])
        self._matrices = pad_to(self._matrices, (count, size, size))
        for matrix, sparse in zip(self._matrices, self._sparse, strict=True):
            matrix[:, old:] = functions.T @ (sparse @ new)
            matrix[old:] = matrix[:, old:].T.copy()
        j, k = bucket(count, 32), bucket(size, 32, fine_from=64)
        self._on_device = wrap(
            (
                pad_to(self._matrices, (j, k, k)),
                pad_to(self._lifted.T @ functions, (j, k)),
                pad_to(self._discrete.solver.load @ functions, [k]),
                pad_to(np.zeros(size), [k], fill=1),
            )
        )

    def _unseparated(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        values, functions = positive_values(self._discrete.coefficient, y), self._basis.functions
        loads = (self._discrete.solver.load - self._lift_images(values).T) @ functions
        matrices = self._discrete.assembly.matrices(values)
        systems = np.array([functions.T @ (a @ functions) for a in matrices])
        # At an extreme contrast, rounding makes a system singular.
        systems += (
            _JITTER * np.trace(systems, axis1=1, axis2=2)[:, None, None] * np.eye(len(loads.T))
        )
        return np.linalg.solve(systems, loads[..., None])[..., 0]

    def _lift_images(self, values: Float[np.ndarray, "m q n"]) -> Float[np.ndarray, "free n"]:
        elements, free = self._discrete.elements, self._discrete.boundary.free
        if not self._basis.lift_square:
            return np.zeros((free.sum(), values.shape[2]))
        return elements.weak_form(values[:, None] * elements.gradients(self._basis.lift[:, None]))[
            free
        ]
