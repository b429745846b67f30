"""Linear operators between trains."""

import math
from collections.abc import Sequence
from typing import Any, Self, overload

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..backend import Array, ArrayT, PathLike, as_floats, matmul, unwrap, wrap, write_train
from . import algebra
from .train import TT, Trusted, abbreviate, check_chain
from .vector_space import VectorSpace


class TTOperator(VectorSpace):
    """A matrix whose rows and columns are multi-indices, as a chain of cores.

    It is a pytree whose leaves are the cores. ``a @ train``, ``a @ b``, ``+``, ``-`` and products
    with numbers are exact, so ranks multiply or add until ``round`` lowers them.

    Args:
        cores: core k has shape (r_k, rows_k, columns_k, r_k+1), and the outer ranks are 1.

    Raises:
        ValueError: if the shapes do not chain, or an entry is NaN or infinite.
    """

    cores: tuple[Float[jax.Array, "_ _ _ _"], ...]

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = as_floats(list(cores), "the cores")
        check_chain([array.shape for array in arrays], 4)
        self.cores = tuple(wrap(arrays))

    @classmethod
    def kron(cls, matrices: Sequence[ArrayLike]) -> Self:
        """The Kronecker product A₁ ⊗ A₂ ⊗ ..., of rank 1."""
        return cls([matrix[None, :, :, None] for matrix in _matrices(matrices)])

    @classmethod
    def kron_sum(cls, matrices: Sequence[ArrayLike]) -> Self:
        """The Kronecker sum A₁ ⊗ I ⊗ ... + I ⊗ A₂ ⊗ ... + ... of square matrices, of rank 2."""
        xp, terms = unwrap(_matrices(matrices))
        cores = []
        for term in terms:
            if len(term) != term.shape[1]:
                raise ValueError(f"A Kronecker sum needs square matrices, got shape {term.shape}.")
            one = np.eye(len(term), dtype=term.dtype)
            cores.append(xp.stack([xp.stack([one, term], -1), np.stack([0 * one, one], -1)]))
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., 1:]
        return cls(cores)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the trains that it returns."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def column_shape(self) -> tuple[int, ...]:
        """The shape of the trains that it takes."""
        return tuple(core.shape[2] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """All ranks, with the 1 at each end."""
        return (*(len(core) for core in self.cores), 1)

    @property
    def dtype(self) -> np.dtype:
        return self.cores[0].dtype

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)([core.transpose(0, 2, 1, 3) for core in unwrap(self.cores)[1]])

    def full(self) -> Float[jax.Array, "rows columns"]:
        """The dense matrix, in row-major order of the modes. Raises as ``TT.full`` does."""
        flat = algebra.expand(unwrap(self._flat().cores)[1])
        sizes = [(n, k % 2) for c in self.cores for k, n in enumerate(c.shape[1:3]) if n > 1]
        order = np.argsort([is_column for _, is_column in sizes], kind="stable").tolist()
        dense = flat.reshape([n for n, _ in sizes]).transpose(order)
        return wrap(dense.reshape(math.prod(self.row_shape), -1))

    def round(self, *, tol: float | None = None, max_rank: int | None = None) -> Self:
        """As ``TT.round``, in the Frobenius norm of the matrix."""
        return self._unflat(self._flat().round(tol=tol, max_rank=max_rank))

    @overload
    def __matmul__(self, other: TT) -> TT: ...

    @overload
    def __matmul__(self, other: "TTOperator") -> "TTOperator": ...

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, TT | TTOperator):
            return NotImplemented
        shape = other.shape if isinstance(other, TT) else other.row_shape
        if shape != self.column_shape:
            raise ValueError(f"The operator takes the shape {self.column_shape}, got {shape}.")
        return type(other)(list(map(apply_core, *unwrap((self.cores, other.cores))[1])))

    def _flat(self) -> TT:
        return TT(
            Trusted([core.reshape(len(core), -1, core.shape[3]) for core in unwrap(self.cores)[1]])
        )

    def _unflat(self, train: TT) -> Self:
        pairs = zip(unwrap(train.cores)[1], self.cores, strict=True)
        return type(self)([core.reshape(len(core), *like.shape[1:3], -1) for core, like in pairs])

    def _plus(self, other: Self) -> Self:
        if (self.row_shape, self.column_shape) != (other.row_shape, other.column_shape):
            raise ValueError(f"{self} and {other} must have the same shapes.")
        return self._unflat(self._flat() + other._flat())

    def _scaled(self, factor: Any) -> Self:
        return self._unflat(self._flat() * factor)

    def save(self, path: PathLike) -> None:
        """Write the operator atomically and without pickle. ``jaxtt.load`` reads it."""
        write_train(path, "operator", self.cores)

    def __repr__(self) -> str:
        return (
            f"TTOperator({abbreviate(self.row_shape)} x {abbreviate(self.column_shape)}, "
            f"ranks={abbreviate(self.ranks)}, {self.dtype})"
        )


def apply_core(
    operator: Float[ArrayT, "p m n q"], core: Float[ArrayT, "r n *columns s"]
) -> Float[ArrayT, "p*r m *columns q*s"]:
    """The core of an operator times a train, or times another operator."""
    (p, m, n, q), r, s = operator.shape, len(core), core.shape[-1]
    rows = operator.transpose(0, 1, 3, 2).reshape(-1, n)
    product = matmul(rows, core.swapaxes(0, 1).reshape(n, -1)).reshape(p, m, q, r, -1, s)
    return product.transpose(0, 3, 1, 4, 2, 5).reshape(p * r, m, *core.shape[2:-1], q * s)


def _matrices(matrices: Sequence[ArrayLike]) -> list[Array]:
    arrays = as_floats(list(matrices), "the matrices")
    if not arrays or any(array.ndim != 2 for array in arrays):
        raise ValueError(f"Give a list of matrices, got shapes {[a.shape for a in arrays]}.")
    return arrays
