"""Values of a polynomial at many points."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..backend import (
    Array,
    block_rows,
    in_blocks,
    is_traced,
    kernel,
    namespace,
    pad_to,
    sharded,
    to_host,
    wrap,
)
from ..trains import contract_rows
from .bases import Basis

_BLOCK = 1024  # points evaluated together on a CPU, so that the work stays in the cache
_WORTH_COMPILING = 5e9  # multiplications; the kernel is twice as fast as NumPy


def evaluate(
    cores: Sequence[Array], bases: Sequence[Basis], y: Float[Array, "n variables"]
) -> Float[Array, "n r"]:
    """The functions of the first core's left rank."""
    if is_traced((cores, y)):
        return contract_rows(cores, _rows(cores, bases, y))
    work, xp = len(y) * sum(core.size for core in cores), namespace((cores, y))
    if xp is np and (work < _WORTH_COMPILING or cores[0].dtype != y.dtype):
        blocks = in_blocks(np.asarray(y), _BLOCK)
        return np.concatenate([contract_rows(cores, _rows(cores, bases, at)) for at in blocks])

    padded = wrap(
        [pad_to(c, (-(-len(c) // 4) * 4, c.shape[1], -(-c.shape[2] // 4) * 4)) for c in cores]
    )
    size = block_rows(_BLOCK, len(y), 16 * max(c.shape[0] * c.shape[1] for c in padded))
    ones, parts = wrap(sharded(np.ones((4, size), y.dtype), axis=1)), []
    for start in range(0, max(len(y), 1), size):
        carried, rows = ones, _rows(cores, bases, pad_to(y[start : start + size], [size]))
        for core, row in zip(reversed(padded), reversed(rows), strict=True):
            carried = apply_core(core, sharded(row.T, axis=1), carried)
        parts.append(carried)
    if xp is np or len(parts[0].devices()) > 1:  # Users get a result on one device.
        parts = to_host(parts)
    return xp.hstack(parts)[: len(cores[0]), : len(y)].T


@kernel
def apply_core(
    core: Float[Array, "r d s"], polynomials: Float[Array, "d n"], right: Float[Array, "s n"]
) -> Float[Array, "r n"]:
    moved = core.reshape(-1, len(right)) @ right
    return (moved.reshape(len(core), *polynomials.shape) * polynomials).sum(axis=1)


def _rows(
    cores: Sequence[Array], bases: Sequence[Basis], y: Float[Array, "n variables"]
) -> list[Float[Array, "n _"]]:
    """Each variable's polynomials. Variables that are alike share one recurrence."""
    alike = defaultdict(list)
    rows: dict[int, Array] = {}
    for k, (basis, core) in enumerate(zip(bases, cores, strict=True)):
        alike[basis, core.shape[1]].append(k)
    for (basis, size), variables in alike.items():
        rows.update(zip(variables, basis.values(y.T[np.array(variables)], size), strict=True))
    return [rows[k] for k in range(len(cores))]
