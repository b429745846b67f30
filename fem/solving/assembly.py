"""Stiffness matrices as a linear map of the coefficient's values at the quadrature points."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Shaped

from ..spaces import Space


class Assembly:
    """The upper triangle of the matrix of ∫ a ∇φ·∇ψ, for any a.

    ``unknowns`` is a mask of the free nodes. Or it numbers them, with -1 for the others, and nodes
    of one number share their value.
    """

    def __init__(self, space: Space, unknowns: Shaped[np.ndarray, " size"]) -> None:
        if unknowns.dtype == bool:
            unknowns = np.where(unknowns, np.cumsum(unknowns) - 1, -1)
        self.size = int(unknowns.max()) + 1
        first, second = np.triu_indices(space.dofs.shape[1])
        table, geometry = space.reference.gradients, space.geometry
        products = np.einsum(
            "q,aqp,bqp->abqp", space.reference.weights, table[..., first], table[..., second]
        )
        metric = geometry.inverses @ geometry.inverses.transpose(0, 2, 1)
        metric *= geometry.determinants[:, None, None]
        self._local = np.tensordot(metric, products, axes=2).transpose(0, 2, 1)

        numbers = unknowns[space.dofs]
        rows = np.minimum(numbers[:, first], numbers[:, second]).ravel()
        columns = np.maximum(numbers[:, first], numbers[:, second]).ravel()
        kept = np.flatnonzero(rows >= 0)
        keys, slots = np.unique(columns[kept] * self.size + rows[kept], return_inverse=True)
        counts = 1.0 + ((rows == columns) & np.tile(first != second, len(numbers)))[kept]
        self._sum = sp.csr_array((counts, (slots, kept)), (len(keys), len(rows)))
        self._rows = (keys % max(self.size, 1)).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size).astype(np.int32)

    def entries(self, coefficients: Float[np.ndarray, "m q n"]) -> Float[np.ndarray, "n entries"]:
        """The stored entries for n coefficients at once."""
        local = self._local @ coefficients
        return np.ascontiguousarray((self._sum @ local.reshape(-1, local.shape[2])).T)

    def upper(self, entries: Shaped[np.ndarray, " entries"]) -> sp.csc_matrix:
        return sp.csc_matrix((entries, self._rows, self._starts), (self.size, self.size))

    def matrix(self, coefficient: Float[np.ndarray, "m q"]) -> sp.csr_array:
        """The whole symmetric matrix for one coefficient."""
        upper = self.upper(self.entries(coefficient[:, :, None])[0])
        return sp.csr_array(upper + sp.triu(upper, 1).T)

    def matrices(self, coefficients: Float[np.ndarray, "m q n"]) -> list[sp.csr_array]:
        """The whole symmetric matrices for n coefficients. They share one pattern."""
        slots = self._slots
        return [
            sp.csr_array((entries[slots.data - 1], slots.indices, slots.indptr), slots.shape)
            for entries in self.entries(coefficients)
        ]

    @cached_property
    def _slots(self) -> sp.csr_array:
        """The number, from 1, of the stored entry behind each entry of the whole matrix."""
        upper = self.upper(np.arange(1, len(self._rows) + 1))
        return sp.csr_array(upper + sp.triu(upper, 1).T)
