"""Lists of pairs (j, k). Index 0 of either train is its added constant function."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxtt.backend import Array, bucket, pad_to

_LARGE_MESH = 2000
LEADING = 128  # the pairs that give a term well enough in which nothing cancels


def bond_ranks(field_cores: Sequence[Array], cores: Sequence[Array]) -> tuple[tuple[int, int], ...]:
    """The ranks of both trains left of each parameter. Without parameters there is one bond."""
    return tuple((len(a), len(w)) for a, w in zip(field_cores, cores, strict=True)) or ((1, 1),)


def all_pairs(field_rank: int, rank: int, *, lifted: bool) -> Int[np.ndarray, "2 pairs"]:
    """The source's pair, then every product. The lift belongs to the surrogate's constant."""
    products = np.mgrid[1 : field_rank + 1, 1 - lifted : rank + 1].reshape(2, -1).astype(np.int32)
    return np.column_stack([np.zeros(2, dtype=np.int32), products])


def padded_rank(field_cores: Sequence[Array], cores: Sequence[Array]) -> int:
    """Room for either train's functions, the constant, and a zero function in the last place."""
    return bucket(2 + max(map(max, bond_ranks(field_cores, cores))), 64)


def padded_count(count: int) -> int:
    return bucket(count, 64, fine_from=256) if count <= 512 else -(-count // 128) * 128


def spatial_count(count: int, triangles: int) -> int:
    """At the first bond. On a small mesh, padding costs less than another kernel would."""
    least = 16 if triangles > _LARGE_MESH else LEADING
    return padded_count(count) if count > LEADING else bucket(count, least)


def padded_counts(left: int, right: int) -> tuple[int, int]:
    """On both sides of a core. Where the work is small they are equal, which spares kernels."""
    larger = padded_count(max(left, right))
    if larger <= LEADING:
        return larger, larger
    return padded_count(max(left, LEADING)), padded_count(max(right, LEADING))


def padded_pairs(pairs: Int[np.ndarray, "2 _"], count: int, rank: int) -> Int[Array, "2 count"]:
    """Padding points at the zero function."""
    return pad_to(pairs, (2, count), fill=rank - 1)
