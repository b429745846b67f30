"""The Galerkin projection onto a reduced basis, at a cost that does not grow with the mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fem.solving import positive_values
from jaxtt.backend import in_blocks, pad_to
from jaxtt.solvers import AffineSystem

from .basis import SpatialBasis
from .decomposition import AffineDecomposition

_JITTER = 1e-15
_BATCH = 16  # coefficients that are assembled together
_PRESCRIBED = 4.0  # the diagonal of given coordinates; their coupling must not outweigh it


class Projections(NamedTuple):
    """The reduced solutions at n parameter vectors."""

    coordinates: Float[np.ndarray, "n k"]
    factors: Float[np.ndarray, "n j"]
    is_direct: Bool[np.ndarray, " n"]
    """Where the affine decomposition is poor, so that the data itself was projected."""
    uncorrected: Float[np.ndarray, "n k"]
    """The coordinates that the decomposition gives, there too."""


class ReducedSystem:
    """An affine decomposition in the coordinates of a ``basis``, which it follows as that grows.

    The coordinates that extend random Dirichlet values are given. Their rows say just that.
    """

    def __init__(
        self, decomposition: AffineDecomposition, basis: SpatialBasis, max_misfit: float
    ) -> None:
        self.decomposition, self._basis, self._max_misfit = decomposition, basis, max_misfit
        self._discrete = discrete = decomposition.discrete
        residuals = decomposition.loads - decomposition.images(basis.lift[:, None])
        self._loads = residuals[discrete.boundary.varying]
        self._matrices = np.zeros((residuals.shape[1], 0, 0))
        self._system: AffineSystem | None = None

    def terms(self) -> tuple[Float[np.ndarray, "j k k"], Float[np.ndarray, "j k"]]:
        """Return the reduced matrices and loads. A basis without functions gets a zero one."""
        basis, decomposition, (count, old, _) = (
            self._basis,
            self.decomposition,
            self._matrices.shape,
        )
        functions, size = basis.functions, len(basis)
        if old < size:
            new = np.ascontiguousarray(functions[:, old:])
            self._matrices = pad_to(self._matrices, (count, size, size))
            for matrix, sparse in zip(self._matrices, decomposition.matrices, strict=False):
                matrix[:, old:] = functions.T @ (sparse @ new)
                matrix[old:] = matrix[:, old:].T.copy()
                matrix[old:, old:] = (matrix[old:, old:] + matrix[old:, old:].T) / 2

        loads = self._loads.T @ functions * ~basis.is_lift
        if "dirichlet" in decomposition.parts:
            values = basis.lift_duals().T @ decomposition.parts["dirichlet"].functions
            loads += _PRESCRIBED * decomposition.spread(size, dirichlet=values).T
        shape, is_given = (count, max(size, 1)), pad_to(basis.is_lift, [max(size, 1)], True)
        matrices = pad_to(self._matrices, (*shape, shape[1])) * ~is_given[:, None]
        matrices[decomposition.parts["field"].count] += _PRESCRIBED * np.diag(is_given)
        return matrices, pad_to(loads, shape)

    @property
    def system(self) -> AffineSystem:
        """The same on the device."""
        if self._system is None or self._system.size < len(self._basis):
            self._system = AffineSystem.of(*self.terms())
        return self._system

    def __call__(self, y: Float[np.ndarray, "n count"]) -> Projections:
        factors, misfits = self.decomposition.factors_at(y)
        x, _, is_definite = self.system.solutions(factors)
        uncorrected = x[:, : len(self._basis)]
        coordinates = uncorrected.copy()
        # In far tails the contrast is too high for the decomposition.
        is_direct = (misfits > self._max_misfit) | ~is_definite
        for batch in in_blocks(np.flatnonzero(is_direct), _BATCH) if is_direct.any() else ():
            coordinates[batch] = self._unseparated(y[batch])
        return Projections(coordinates, factors, is_direct, uncorrected)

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
