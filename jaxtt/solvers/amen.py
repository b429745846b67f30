"""Alternating solves with enrichment by the residual: Dolgov and Savostyanov's AMEn.

Shapes change at every core, so it runs in NumPy. An operator's core with three axes is diagonal.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, gmres

from ..backend import apply_left, apply_right, gram_factor, pad_to, svd
from ..trains import add, apply_core, kronecker, orthogonalise_cores, reverse, right_factors

Cores = Sequence[np.ndarray]
Interface = Float[np.ndarray, "_test _operator _trial"]

_DIRECT_SIZE = 400
_ENRICHMENT = 4
_PATIENCE = 6


def apply(operator: Cores, cores: Cores) -> list[np.ndarray]:
    pairs = zip(operator, cores, strict=True)
    return [(kronecker if a.ndim == 3 else apply_core)(a, core) for a, core in pairs]


def solve(
    operator: Cores, rhs: Cores, start: Cores, tol: float, max_rank: int, max_sweeps: int
) -> tuple[list[np.ndarray], float, int]:
    """The best train found, its residual and the number of sweeps. ``rhs`` must have norm 1."""
    cores, best, history = list(start), list(start), [np.inf]
    while True:
        cores, flipped = orthogonalise_cores(cores, 0), len(history) % 2 == 0
        difference = add([apply(operator, cores), [-rhs[0], *rhs[1:]]])
        factors, exponent = right_factors(difference)
        residual = float(np.ldexp(abs(factors[0].item()), exponent))
        if residual < min(history):
            best = reverse(cores) if flipped else cores
        history.append(residual)
        stalled = min(history[-_PATIENCE:]) > 0.9 * min(history[1:-_PATIENCE], default=np.inf)
        if residual <= tol or stalled or len(history) - 2 == max_sweeps:
            return best, min(history), len(history) - 2
        # Far from the goal, precise local solves and high ranks would be wasted.
        goal = max(tol / 2, min(residual, 1.0) / 100) / np.sqrt(len(cores))
        cores = reverse(_sweep(operator, rhs, cores, factors[1:], goal, max_rank))
        operator, rhs = [core.swapaxes(0, -1) for core in reversed(operator)], reverse(rhs)


def _sweep(
    operator: Cores, rhs: Cores, start: Cores, factors: Cores, goal: float, max_rank: int
) -> list[np.ndarray]:
    """Left to right. ``factors`` are those of the residual's Gram matrices right of each core."""
    rights = [(np.ones((1, 1, 1)), np.ones((1, 1)))]
    for a, b, core in zip(operator[:0:-1], reverse(rhs[1:]), reverse(start[1:]), strict=True):
        rights.append(_advance(*rights[-1], a.swapaxes(0, -1), b, core))
    cores: list[np.ndarray] = []
    (left, left_rhs), carried = rights[0], np.ones((1, 1))
    for a, b, old, factor in zip(operator, rhs, start, factors, strict=True):
        right, right_rhs = rights.pop()
        system = _Local(left, a, right, apply_right(apply_left(left_rhs, b), right_rhs.T))
        core = system.solve(apply_left(carried, old), goal / 2)
        if not rights:
            return [*cores, core]
        basis, carried = system.truncate(core, goal, max_rank)
        image = _half_apply(left, a, (basis @ carried).reshape(core.shape))
        parts = (image, -apply_left(left_rhs, b))
        residual = np.hstack([part.reshape(len(basis), -1) for part in parts]) @ factor
        basis = _enriched(basis, residual, max_rank)
        carried = pad_to(carried, [basis.shape[1]])
        cores.append(basis.reshape(*core.shape[:2], -1))
        left, left_rhs = _advance(left, left_rhs, a, b, cores[-1])
    raise AssertionError("the last core returns")


def _enriched(basis: np.ndarray, residual: np.ndarray, max_rank: int) -> np.ndarray:
    """The basis, and the leading directions of the residual outside it."""
    rank = basis.shape[1]
    extra = min(_ENRICHMENT + rank // 4, max_rank - rank, len(basis) - rank)
    rest = residual - basis @ (basis.T @ residual)
    leading = svd(gram_factor(rest))[0][:, :extra]
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, leading]))[0][:, rank:]])


def _half_apply(left: Interface, a: np.ndarray, core: np.ndarray) -> Float[np.ndarray, "t m q s"]:
    """The operator's part left of a bond, applied to the train's and tested left of the core."""
    moved = np.tensordot(left, core, axes=1)
    if a.ndim == 3:
        return a.transpose(1, 2, 0) @ moved.transpose(0, 2, 1, 3)
    p, m, n, q = a.shape
    matrix = a.transpose(1, 3, 0, 2).reshape(m * q, p * n)
    return (matrix @ moved.reshape(len(left), p * n, -1)).reshape(len(left), m, q, -1)


def _advance(
    left: Interface, left_rhs: np.ndarray, a: np.ndarray, b: np.ndarray, core: np.ndarray
) -> tuple[Interface, np.ndarray]:
    both = ((0, 1), (0, 1))
    return np.tensordot(core, _half_apply(left, a, core), both), np.tensordot(
        core, apply_left(left_rhs, b), both
    )


class _Local:
    """The Galerkin system for one core."""

    def __init__(self, left: Interface, a: np.ndarray, right: Interface, rhs: np.ndarray) -> None:
        self.left, self.a, self.right, self.rhs = left, a, right, rhs

    def apply(self, core: np.ndarray) -> np.ndarray:
        half = _half_apply(self.left, self.a, core.reshape(self.rhs.shape))
        return np.tensordot(half, self.right, ((2, 3), (1, 2)))

    def solve(self, start: np.ndarray, goal: float) -> np.ndarray:
        size, shape = self.rhs.size, self.rhs.shape
        residual = (self.rhs - self.apply(start)).ravel()
        if size <= _DIRECT_SIZE:
            a = self.a if self.a.ndim == 4 else self.a[:, :, None] * np.eye(shape[1])[..., None]
            matrix = np.einsum("tpr,pmnq,uqs->tmurns", self.left, a, self.right, optimize=True)
            change = _inverse(matrix.reshape(size, size)) @ residual
        else:
            inverse = self._block_inverse()

            def precondition(vector: np.ndarray) -> np.ndarray:
                if self.a.ndim == 3:
                    return (inverse @ vector.reshape(shape)[..., None]).ravel()
                columns = vector.reshape(shape).transpose(0, 2, 1)[..., None]
                return (inverse @ columns)[..., 0].transpose(0, 2, 1).ravel()

            system = LinearOperator(
                (size, size), lambda v: self.apply(precondition(v)), dtype=float
            )
            change = precondition(
                gmres(system, residual, rtol=1e-3, atol=goal, restart=30, maxiter=2)[0]
            )
        return start + change.reshape(shape)

    def _block_inverse(self) -> np.ndarray:
        """Of the diagonal blocks along the mode; for a diagonal core, along the right rank."""
        left = np.einsum("tpt->tp", self.left)
        if self.a.ndim == 3:
            return _inverse(np.einsum("tp,pnq,uqs->tnus", left, self.a, self.right, optimize=True))
        right = np.einsum("uqu->uq", self.right)
        return _inverse(np.einsum("tp,pmnq,uq->tumn", left, self.a, right, optimize=True))

    def truncate(
        self, core: np.ndarray, goal: float, max_rank: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal factor and the rest, of the least rank that keeps the residual small."""
        u, s, vt = svd(core.reshape(-1, core.shape[2]))
        rest = s[:, None] * vt

        def residual(rank: int) -> float:
            return float(np.linalg.norm(self.apply(u[:, :rank] @ rest[:rank]) - self.rhs))

        goal = max(goal, 1.5 * residual(len(s)))
        ranks = range(1, min(len(s), max_rank))
        rank = 1 + bisect_left(ranks, True, key=lambda rank: residual(rank) <= goal)
        return u[:, :rank], rest[:rank]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """An indefinite operator can have singular Galerkin matrices."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)
