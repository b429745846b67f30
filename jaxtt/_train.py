"""The tensor train."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from . import _algebra
from ._arrays import as_floats, require_finite, unwrap, wrap
from ._linalg import matmul
from ._rounding import orthogonalise_cores, round_cores


class TT(eqx.Module):
    """A tensor as a chain of cores: ``t[i, j, k] = c0[:, i, :] @ c1[:, j, :] @ c2[:, k, :]``.

    It is an immutable pytree whose leaves are the cores.

    Args:
        cores: core k has shape (r_k, n_k, r_k+1), and the first and last rank are 1. They get one
            common floating dtype.

    Raises:
        ValueError: if the shapes do not chain, or an entry is NaN or infinite.
    """

    cores: tuple[Float[jax.Array, "_ _ _"], ...]

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = as_floats(list(cores), "the cores")
        check_chain([array.shape for array in arrays], 3)
        self.cores = tuple(wrap(arrays))

    @classmethod
    def _of(cls, cores: Sequence[Any]) -> Self:
        """A train of cores that are known to be valid."""
        train = object.__new__(cls)
        object.__setattr__(train, "cores", tuple(wrap(list(cores))))
        return train

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """All ranks, with the 1 at each end."""
        return (*(core.shape[0] for core in self.cores), 1)

    @property
    def dtype(self) -> np.dtype:
        return self.cores[0].dtype

    def full(self) -> Float[jax.Array, "..."]:
        """The dense tensor."""
        _, cores = unwrap(self.cores)
        dense = cores[0]
        for core in cores[1:]:
            dense = matmul(dense.reshape(-1, len(core)), core.reshape(len(core), -1))
        return wrap(dense.reshape(self.shape))

    def norm(self) -> Float[jax.Array, ""]:
        """The Frobenius norm, also where its square would leave the float range."""
        require_finite(self.cores, "the cores")
        return wrap(_algebra.norm(self.cores))

    def orthogonalise(self, centre: int = 0) -> Self:
        """The same tensor with orthonormal cores on both sides of core ``centre``.

        Ranks that exceed what their neighbours allow shrink. Works under jit and grad.
        """
        count = len(self.cores)
        if not -count <= operator.index(centre) < count:
            raise ValueError(f"centre must be the number of one of {count} cores, got {centre}.")
        cores = orthogonalise_cores(self.cores, centre % count)
        require_finite(cores, "the centre core, as the norm overflows")
        return self._of(cores)

    def round(self, *, tol: float | None = None, max_rank: int | None = None) -> Self:
        """A train of lower ranks, by truncated SVDs.

        Args:
            tol: bound on the error, relative and in the Frobenius norm. Without ``tol`` and
                ``max_rank``, only rounding noise is removed.
            max_rank: bound on the ranks, which wins over ``tol``. Given alone, the ranks of the
                result depend on shapes only, and it works under jit, vmap and grad.

        Raises:
            TypeError: if ranks would have to be picked from traced values.
            ValueError: for NaN or infinity in concrete cores.
        """
        return self._of(round_cores(self.cores, tol, max_rank))

    def __repr__(self) -> str:
        return f"TT(shape={abbreviate(self.shape)}, ranks={abbreviate(self.ranks)}, {self.dtype})"


def check_chain(shapes: Sequence[tuple[int, ...]], ndim: int) -> None:
    """Raise ValueError unless these are the shapes of a train's cores."""
    if not shapes:
        raise ValueError("A train needs at least one core.")
    rank = 1
    for k, shape in enumerate(shapes):
        if len(shape) != ndim or 0 in shape:
            raise ValueError(
                f"Core {k} has shape {shape}. It needs {ndim} axes, none of them empty."
            )
        if shape[0] != rank:
            raise ValueError(f"Core {k} has shape {shape}, but its left rank must be {rank}.")
        rank = shape[-1]
    if rank != 1:
        raise ValueError(f"The last core has shape {shapes[-1]}, but its right rank must be 1.")


def abbreviate(sizes: Sequence[int]) -> str:
    """A tuple of sizes, short enough for one line."""
    if len(sizes) <= 8:
        return str(tuple(sizes))
    first = ", ".join(map(str, sizes[:3]))
    return f"({first}, ..., {sizes[-1]}; {len(sizes)} in all, max {max(sizes)})"
