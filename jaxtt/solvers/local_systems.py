"""The Galerkin system for one core. An operator's core with three axes is diagonal."""

import math
from bisect import bisect_left
from typing import Any

import jax.scipy.sparse.linalg
import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, gmres

from ..backend import Array, matmul, namespace, offloaded, svd

Interface = Float[Array, "_test _operator _trial"]

_DIRECT_SIZE = 400
_STEPS, _RESTARTS, _GAIN = 30, 2, 1e-3  # of GMRES


def _work(left: tuple[int, ...], a: tuple[int, ...], core: tuple[int, ...], *_: Any) -> float:
    return math.prod(left) * core[1] * core[2] + left[0] * math.prod(a) * core[2]


@offloaded(_work)
def half_apply(left: Interface, a: Array, core: Array) -> Float[Array, "t m q s"]:
    """The operator's part left of a bond, applied to the train's and tested left of the core."""
    return _half_apply(left, a, core)


def _half_apply(left: Interface, a: Array, core: Array) -> Float[Array, "t m q s"]:
    (t, p, r), (_, n, s) = left.shape, core.shape
    moved = matmul(left.reshape(-1, r), core.reshape(r, -1)).reshape(t, p, n, s)
    if a.ndim == 3:
        return matmul(a.transpose(1, 2, 0), moved.transpose(0, 2, 1, 3))
    matrix = a.transpose(1, 3, 0, 2).reshape(-1, p * n)
    return matmul(matrix, moved.reshape(t, p * n, s)).reshape(t, a.shape[1], -1, s)


def _apply(left: Interface, a: Array, core: Array, right: Interface) -> Array:
    half = _half_apply(left, a, core)
    flat = right.reshape(len(right), -1)
    return matmul(half.reshape(-1, flat.shape[1]), flat.T).reshape(*half.shape[:2], -1)


@offloaded(lambda *shapes: 10 * _work(*shapes))
def iterate_locally(
    left: Interface, a: Array, residual: Array, right: Interface, inverse: Array, goal: Array
) -> Array:
    """The change that removes the residual, by GMRES with the inverses of diagonal blocks."""
    shape = residual.shape

    def precondition(vector: Array) -> Array:
        if a.ndim == 3:
            return matmul(inverse, vector.reshape(*shape, 1))[..., 0]
        columns = vector.reshape(shape).transpose(0, 2, 1)[..., None]
        return matmul(inverse, columns)[..., 0].transpose(0, 2, 1)

    def product(vector: Array) -> Array:
        return _apply(left, a, precondition(vector), right).ravel()

    options: Any = {"atol": goal, "restart": _STEPS, "maxiter": _RESTARTS}
    if namespace(residual) is np:
        system = LinearOperator((residual.size,) * 2, product, dtype=float)
        return precondition(gmres(system, residual.ravel(), rtol=_GAIN, **options)[0])
    # JAX's takes a vector below the machine's epsilon for zero.
    size = namespace(residual).linalg.norm(residual).clip(1e-150)
    options |= {"atol": goal / size, "tol": _GAIN, "solve_method": "incremental"}
    found = jax.scipy.sparse.linalg.gmres(product, residual.ravel() / size, **options)[0]
    return size * precondition(found)


class LocalSystem:
    def __init__(self, left: Interface, a: np.ndarray, right: Interface, rhs: np.ndarray) -> None:
        self.left, self.a, self.right, self.rhs = left, a, right, rhs

    def _residual(self, core: np.ndarray) -> np.ndarray:
        return self.rhs - np.asarray(
            _apply(self.left, self.a, core.reshape(self.rhs.shape), self.right)
        )

    def solve(self, start: np.ndarray, goal: float) -> np.ndarray:
        size, shape, residual = self.rhs.size, self.rhs.shape, self._residual(start)
        if size > _DIRECT_SIZE:
            known = (self.left, self.a, residual, self.right, self._block_inverse())
            return start + iterate_locally(*known, np.array(goal))
        a = self.a if self.a.ndim == 4 else self.a[:, :, None] * np.eye(shape[1])[..., None]
        matrix = np.einsum("tpr,pmnq,uqs->tmurns", self.left, a, self.right, optimize=True)
        return start + (_inverse(matrix.reshape(size, size)) @ residual.ravel()).reshape(shape)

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
            return float(np.linalg.norm(self._residual(u[:, :rank] @ rest[:rank])))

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
