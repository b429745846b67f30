"""An affinely decomposed system on the device, in the few shapes that its kernels take."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from ...backend import (
    Array,
    block_rows,
    bucket,
    in_blocks,
    is_host_alone,
    pad_to,
    resize,
    sharded,
    to_host,
    wrap,
)
from . import kernels
from .kernels import TERMS, AffineTerms, Solved

BLOCK = 64
"""The number of systems that a CPU solves together."""
_CACHED = 8  # of them stay in its cache while they are factorised


def padded_size(size: int) -> int:
    """Return the padded number of unknowns."""
    return max(64, 32 * -(-size // 32))


def padded_count(count: int) -> int:
    """Return the padded number of terms. One more holds the diagonal of the padded unknowns."""
    return bucket(count + 1, TERMS) if count < 128 else 32 * -(-(count + 1) // 32)


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """Σ_j θ_j A_j x = Σ_j θ_j b_j with ``size`` unknowns, for any factors θ."""

    terms: AffineTerms
    size: int
    is_symmetric: bool
    _scratch: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, matrices: Float[np.ndarray, "terms k k"], loads: Float[np.ndarray, "terms k"]
    ) -> "AffineSystem":
        count, size = loads.shape
        skews = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
        is_symmetric = (skews <= 1e-14 * np.abs(matrices).max(axis=(1, 2))).all()
        terms = _zero_terms(padded_count(count), padded_size(size), size)
        terms.matrices[:count, :size, :size], terms.loads[:count, :size] = matrices, loads
        return cls(wrap(terms), size, bool(is_symmetric))

    def solve(self, factors: Float[np.ndarray, "n terms"]) -> Solved:
        """Solve for each row of factors. The solutions stay on the device, and are padded."""
        batch, blocks = _CACHED if is_host_alone() else None, []
        for block in self._blocks(self._padded(factors)):
            shape = (len(block), *self.terms.matrices.shape[1:])
            scratch = self._scratch.pop(shape, None)
            if scratch is None:
                scratch = wrap(sharded(np.zeros(shape)))
            systems, loads = kernels.assemble_systems(self.terms, block, scratch)
            blocks.append((kernels.solve_systems(systems, loads, self.is_symmetric, batch), loads))
            self._scratch[shape] = systems
        return kernels.joined_solutions(blocks, count=len(factors))

    def solutions(
        self, factors: Float[np.ndarray, "n terms"]
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Return the same on the host, without padding."""
        filled = pad_to(factors, [BLOCK * -(-len(factors) // BLOCK)])
        found = to_host(self.solve(filled))
        x, energies, is_definite = (np.asarray(part)[: len(factors)] for part in found)
        return x[:, : self.size], energies, is_definite

    def energies(
        self, factors: Float[np.ndarray, "n terms"], x: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, " n"]:
        """Return xᵀA x for each row."""
        rows = (self._padded(factors), pad_to(x, (len(x), self.terms.loads.shape[1])))
        pairs = zip(*map(self._blocks, rows), strict=True)
        found = [kernels.energies_of(self.terms, *pair) for pair in pairs]
        return np.concatenate(to_host(found))[: len(x)]

    def metric(self, factors: Float[np.ndarray, " terms"]) -> Float[Array, "r r"]:
        """Return the padded symmetric part of one matrix."""
        return kernels.symmetric_part(self.terms, self._padded(factors[None])[0])

    def projected(
        self, parts: Iterable[tuple[Float[np.ndarray, "new terms"], Array]], count: int, rank: int
    ) -> "AffineSystem":
        """Return the sum of Qᵀ(Σ_j M_ij A_j)Q over pairs (M, Q), for ``count`` new terms i.

        Each Q has ``rank`` columns, and is padded to a square that holds this system too.
        """
        # Few terms are cheap. So they keep their padding, and later bonds share their kernels.
        old, size = len(self.terms.loads), padded_size(rank)
        rows, larger = max(padded_count(count), min(old, 128)), max(size, padded_size(self.size))
        terms, total = _resized(self.terms, larger), wrap(_zero_terms(rows, larger, rank))
        for mixing, core in parts:
            mixing = sharded(pad_to(mixing, (rows, old)), axis=1)
            total = kernels.add_projection(total, terms, mixing, np.asarray(count), core)
        return AffineSystem(_resized(total, size), rank, self.is_symmetric)

    def _padded(self, factors: Float[np.ndarray, "n terms"]) -> Float[np.ndarray, "n _"]:
        padded = pad_to(factors, (len(factors), len(self.terms.loads)))
        padded[:, -1] = 1
        return padded

    def _blocks(self, rows: Float[np.ndarray, "n _"]) -> list[Array]:
        count = block_rows(BLOCK, len(rows), 24 * self.terms.loads.shape[1] ** 2)
        return [sharded(pad_to(block, [count])) for block in in_blocks(rows, count)]


def _zero_terms(count: int, padded: int, size: int) -> AffineTerms:
    terms = AffineTerms(np.zeros((count, padded, padded)), np.zeros((count, padded)))
    terms.matrices[-1] = np.diag(np.arange(padded) >= size)
    return terms


def _resized(terms: AffineTerms, size: int) -> AffineTerms:
    shapes = ((len(terms.loads), size, size), (len(terms.loads), size))
    return wrap(AffineTerms(*map(resize, terms, shapes)))
