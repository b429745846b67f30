"""The tensor train."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from ..backend import (
    Array,
    PathLike,
    as_floats,
    is_traced,
    require_finite,
    times_power_of_two,
    unwrap,
    wrap,
    write_train,
)
from . import algebra
from .gram_rounding import round_by_gram
from .rounding import Truncation, once_differentiable, orthogonalise_cores, round_cores
from .vector_space import VectorSpace


class Trusted(tuple[Any, ...]):
    """Cores that are known to be valid. A check would copy them, and read them from a device."""


class TT(VectorSpace):
    """A tensor as a chain of cores: ``t[i, j, k] = c0[:, i, :] @ c1[:, j, :] @ c2[:, k, :]``.

    It is an immutable pytree whose leaves are the cores. ``+``, ``-`` and ``*`` work entrywise,
    with trains and numbers. They are exact, so ranks add or multiply until ``round`` lowers them.

    Args:
        cores: core k has shape (r_k, n_k, r_k+1), and the first and last rank are 1. They get one
            common floating dtype.

    Raises:
        ValueError: if the shapes do not chain, or an entry is NaN or infinite.
    """

    cores: tuple[Float[jax.Array, "_ _ _"], ...]

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays: Sequence[Any] = cores
        if not isinstance(cores, Trusted):
            arrays = as_floats(list(cores), "the cores")
            check_chain([array.shape for array in arrays], 3)
        self.cores = tuple(wrap(list(arrays)))

    @classmethod
    def from_dense(
        cls, array: ArrayLike, *, tol: float | None = None, max_rank: int | None = None
    ) -> Self:
        """The TT-SVD of a dense tensor. The options and errors are those of ``round``."""
        (dense,) = as_floats([array], "the array")
        if not dense.ndim or not dense.size:
            raise ValueError(f"The array needs at least one axis and one entry, got {dense.shape}.")
        truncation = Truncation(tol, max_rank, dense.ndim - 1, dense.dtype)
        truncation.check_traceable(dense, "from_dense")
        return cls(Trusted(algebra.decompose(once_differentiable(dense), truncation)))

    @classmethod
    def random(cls, shape: Sequence[int], rank: int, *, seed: int = 0) -> Self:
        """Normal cores of JAX's default dtype, scaled so that entries have variance 1."""
        rng, ranks = np.random.default_rng(seed), [1, *[rank] * (len(shape) - 1), 1]
        sizes = zip(ranks, shape, ranks[1:], strict=False)
        dtype = jax.dtypes.canonicalize_dtype(float)
        return cls([rng.normal(0, size[0] ** -0.5, size).astype(dtype) for size in sizes])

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
        """The dense tensor. Raises MemoryError at once if it needs over a third of the memory."""
        require_finite(self.cores, "the cores")
        return wrap(algebra.expand(self.cores).reshape(self.shape))

    def gather(self, indices: ArrayLike) -> Float[jax.Array, "*batch"]:
        """The entries at integer ``indices`` of shape (..., modes). Negative ones count back.

        Raises:
            IndexError: for a wrong shape or type, or an index out of range. Under jit that entry
                is NaN instead.
        """
        at: Any = indices if isinstance(indices, jax.Array) else np.asarray(indices)
        count = len(self.cores)
        if at.shape[-1:] != (count,) or at.dtype.kind not in "iu":
            raise IndexError(
                f"indices must be integers of shape (n, {count}), got {at.dtype} and {at.shape}."
            )
        flat = at.reshape(-1, count)
        if not is_traced(flat):
            host, sizes = np.asarray(flat), np.array(self.shape)
            if ((host >= sizes) | (host < -sizes)).any():
                raise IndexError(f"An index is out of range for shape {abbreviate(self.shape)}.")
        return finite(algebra.entries(self.cores, flat).reshape(at.shape[:-1]))

    def __getitem__(self, key: Any) -> Any:
        """Integers, slices, lists and ``...``, each for its own mode: a train, or one entry."""
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((k for k, entry in enumerate(keys) if entry is Ellipsis), len(keys))
        given = len(keys) - (at < len(keys))
        if given > len(self.cores):
            raise IndexError(f"{given} indices are too many for {len(self.cores)} modes.")
        keys[at : at + 1] = [slice(None)] * (len(self.cores) - given)
        xp, cores = unwrap((self.cores, [k for k in keys if isinstance(k, jax.Array)]))
        parts = []
        for core, entry in zip(cores[0], keys, strict=True):
            # NumPy checks the range, where JAX would clip.
            chosen = entry if is_traced(entry) else np.arange(core.shape[1])[entry]
            if entry is None or np.ndim(chosen) > 1 or not np.size(chosen):
                raise IndexError(f"{entry!r} must pick at least one entry of a single mode.")
            parts.append(xp.take(core, chosen, axis=1))
        return self._reduced(parts)

    def sum(self, axis: int | Sequence[int] | None = None) -> Any:
        """Sum out the modes ``axis``. It is a train, or a number if no mode is left."""
        count = len(self.cores)
        summed = range(count) if axis is None else normalize_axis_tuple(axis, count)  # type: ignore[arg-type]
        cores = enumerate(unwrap(self.cores)[1])
        return self._reduced([core.sum(axis=1) if k in summed else core for k, core in cores])

    def _reduced(self, parts: Sequence[Array]) -> Any:
        cores = algebra.absorb_matrices(parts)
        return type(self)(Trusted(cores)) if cores[0].ndim else finite(cores[0])

    def _plus(self, other: Self) -> Self:
        return type(self)(Trusted(algebra.add(common_cores(self, other))))

    def _scaled(self, factor: Any) -> Self:
        return type(self)(Trusted(algebra.scale(self.cores, factor)))

    def _one(self) -> Self:
        return type(self)(Trusted([np.ones((1, size, 1), self.dtype) for size in self.shape]))

    def _times(self, other: Self) -> Self:
        cores = list(map(algebra.kronecker, *common_cores(self, other)))
        require_finite(cores, "the product's cores")
        return type(self)(Trusted(cores))

    def dot(self, other: "TT") -> Float[jax.Array, ""]:
        """The sum of the entrywise product. Nothing overflows unless the result does."""
        return finite(times_power_of_two(*algebra.scaled_dot(*common_cores(self, other))))

    def distance(self, other: "TT") -> Float[jax.Array, ""]:
        """The norm of the difference. Its error is that of the entries, not its square root."""
        common_cores(self, other)
        return (self - other).norm()

    def norm(self) -> Float[jax.Array, ""]:
        """The Frobenius norm, also where its square would leave the float range."""
        require_finite(self.cores, "the cores")
        return wrap(algebra.norm(self.cores))

    def orthogonalise(self, centre: int = 0) -> Self:
        """The same tensor with orthonormal cores on both sides of core ``centre``.

        Ranks that exceed what their neighbours allow shrink. Works under jit and grad.
        """
        count = len(self.cores)
        if not -count <= operator.index(centre) < count:
            raise ValueError(f"centre must be the number of one of {count} cores, got {centre}.")
        cores = orthogonalise_cores(self.cores, centre % count)
        require_finite(cores, "the centre core, as the norm overflows")
        return type(self)(Trusted(cores))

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
        xp, cores = unwrap(self.cores)
        quick = xp is np and self.dtype == np.float64 and round_by_gram(cores, tol, max_rank)
        return type(self)(Trusted(quick or round_cores(cores, tol, max_rank)))

    def save(self, path: PathLike) -> None:
        """Write the train atomically and without pickle. ``jaxtt.load`` reads it."""
        write_train(path, "train", self.cores)

    def __repr__(self) -> str:
        return f"TT(shape={abbreviate(self.shape)}, ranks={abbreviate(self.ranks)}, {self.dtype})"


def common_cores(train: TT, other: TT) -> tuple[list[Array], list[Array]]:
    """The cores of both, in one dtype."""
    if not isinstance(other, TT):
        raise TypeError(f"Expected a TT, got {type(other).__name__}. See TT.from_dense.")
    if train.shape != other.shape:
        raise ValueError(f"The shapes {train.shape} and {other.shape} must be the same.")
    dtype = np.promote_types(train.dtype, other.dtype)
    xp, both = unwrap((train.cores, other.cores))
    first, second = ([xp.asarray(core, dtype) for core in cores] for cores in both)
    return first, second


def finite(result: Array) -> jax.Array:
    """A result for users, who never get a silent NaN."""
    require_finite([result], "the result: the cores hold some, or it overflows")
    return wrap(result)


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
