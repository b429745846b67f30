"""Stiffness matrices as a linear map of the coefficient's values at the quadrature points."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Shaped

from ..spaces import Space, Tensor


class Assembly:
    """The upper triangle of the matrix of ∫ a K∇φ·∇ψ, for any a, from the ``metrics`` of K.

    ``unknowns`` is a mask of the free nodes. Or it numbers them, with -1 for the others, and nodes
    of one number share their value.
    """

    def __init__(
        self, space: Space, unknowns: Shaped[np.ndarray, " size"], metrics: Tensor
    ) -> None:
        self.space, self._mask = space, unknowns if unknowns.dtype == bool else None
        if unknowns.dtype == bool:
            unknowns = np.where(unknowns, np.cumsum(unknowns) - 1, -1)
        self.size = int(unknowns.max()) + 1
        first, second = np.triu_indices(space.dofs.shape[1])
        table, weights = space.reference.gradients, space.reference.weights
        products = np.einsum("q,aqp,bqp->qabp", weights, table[..., first], table[..., second])
        flat = metrics.reshape(*metrics.shape[:2], -1).swapaxes(0, 1)
        self._local = np.empty((len(space.dofs), len(weights), len(first)))
        np.matmul(
            flat, products.reshape(len(weights), -1, len(first)), out=self._local.swapaxes(0, 1)
        )

        numbers = unknowns[space.dofs]
        rows = np.minimum(numbers[:, first], numbers[:, second]).ravel()
        columns = np.maximum(numbers[:, first], numbers[:, second]).ravel()
        kept = np.flatnonzero(rows >= 0)
        keys, slots = np.unique(columns[kept] * self.size + rows[kept], return_inverse=True)
        counts = 1.0 + ((rows == columns) & np.tile(first != second, len(numbers)))[kept]
        self._sum = sp.csr_array((counts, (slots, kept)), (len(keys), len(rows)))
        self._keys, self._rows = keys, (keys % max(self.size, 1)).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size).astype(np.int32)

    def entries(self, coefficients: Float[np.ndarray, "m q n"]) -> Float[np.ndarray, "n entries"]:
        """The stored entries for n coefficients at once."""
        local = self._local.swapaxes(1, 2) @ coefficients
        return np.ascontiguousarray((self._sum @ local.reshape(-1, local.shape[2])).T)

    def entries_of(self, matrix: sp.csr_array) -> Float[np.ndarray, " entries"]:
        """Those of a symmetric matrix over all nodes, which couples only nodes of one cell."""
        entries = np.zeros(len(self._keys))
        if matrix.nnz:
            upper = sp.triu(matrix[self._mask][:, self._mask], format="coo")
            entries[self._keys.searchsorted(upper.col * np.int64(self.size) + upper.row)] = (
                upper.data
            )
        return entries

    def upper(self, entries: Shaped[np.ndarray, " entries"]) -> sp.csc_matrix:
        return sp.csc_matrix((entries, self._rows, self._starts), (self.size, self.size))

    def diagonal(self, entries: Float[np.ndarray, " entries"]) -> Float[np.ndarray, " size"]:
        return entries[self._starts[1:] - 1]

    def whole(self, entries: Float[np.ndarray, " entries"]) -> sp.csr_array:
        """The symmetric matrix. All share one pattern."""
        slots = self._slots
        return sp.csr_array((entries[slots.data - 1], slots.indices, slots.indptr), slots.shape)

    @cached_property
    def _slots(self) -> sp.csr_array:
        """The number, from 1, of the stored entry behind each entry of the whole matrix."""
        upper = self.upper(np.arange(1, len(self._rows) + 1))
        return sp.csr_array(upper + sp.triu(upper, 1).T)

    @cached_property
    def from_linear(self) -> sp.csr_array | None:
        """The embedding of the linear elements' unknowns, if these are others."""
        if self._mask is None or self.space.degree == 1:
            return None
        linear = Space(self.space.mesh, 1)
        embedding = linear.transfer(self.space, np.arange(len(linear.dofs)))
        embedding.data[np.abs(embedding.data) < 1e-6] = 0
        embedding.eliminate_zeros()
        return embedding[self._mask][:, self._mask[: linear.size]]
