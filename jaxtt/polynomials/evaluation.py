"""Values of a polynomial at many points."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..backend import Array, in_blocks, kernel, namespace, pad_to, to_host, wrap
from ..trains import contract_rows
from .bases import Basis

_BLOCK = 1024  # points evaluated together on a CPU, so that the work stays in the cache
_WORTH_COMPILING = 5e9  # multiplications; the kernel is twice as fast as NumPy


def evaluate(
    cores: Sequence[Array], bases: Sequence[Basis], y: Float[Array, "n variables"]
) -> Float[Array, "n r"]:
    """The functions of the first core's left rank."""
    if namespace((cores, y)) is not np:
        return contract_rows(cores, _rows(cores, bases, y))
    blocks = in_blocks(np.asarray(y), _BLOCK)
    if len(y) * sum(core.size for core in cores) < _WORTH_COMPILING or cores[0].dtype != y.dtype:
        return np.concatenate(
            [contract_rows(cores, _rows(cores, bases, block)) for block in blocks]
        )

    padded = wrap(
        [pad_to(c, (-(-len(c) // 4) * 4, c.shape[1], -(-c.shape[2] // 4) * 4)) for c in cores]
    )
    ones, parts = wrap(np.ones((4, _BLOCK), y.dtype)), []
    for block in blocks:
        carried, rows = ones, _rows(cores, bases, pad_to(block, [_BLOCK]))
        for core, row in zip(reversed(padded), reversed(rows), strict=True):
            carried = apply_core(core, row.T, carried)
        parts.append(carried)
    return np.hstack(to_host(parts))[: len(cores[0]), : len(y)].T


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
