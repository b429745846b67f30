"""Orthogonalisation and rounding, on lists of cores."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ..backend import (
    ArrayT,
    apply_left,
    apply_right,
    first_order_only,
    gram_factor,
    is_traced,
    leading_subspace,
    matmul,
    namespace,
    normalise,
    qr,
    require_concrete,
    require_finite,
    spread,
    svd,
    times_power_of_two,
    unwrap,
)

_NOISE = 8  # singular values below this many machine epsilons are rounding noise

_first_order = first_order_only(
    "Rounding has a first derivative only. Take higher derivatives of the unrounded train."
)


def once_differentiable(tree: Any) -> Any:
    """The same tree, with a second derivative through it refused."""
    return _first_order(tree) if is_traced(tree) else tree


class Truncation:
    """Chooses the rank at one bond after another, within a relative error ``tol`` in all."""

    def __init__(
        self, tol: float | None, max_rank: int | None, bonds: int, dtype: np.dtype
    ) -> None:
        if tol is not None and not 0 <= tol < np.inf:
            raise ValueError(f"tol must be a finite number that is not negative, got {tol}.")
        if max_rank is not None and operator.index(max_rank) < 1:
            raise ValueError(f"max_rank must be at least 1, got {max_rank}.")
        epsilon = float(np.finfo(dtype).eps)
        if tol is not None and 0 < tol < epsilon:
            warnings.warn(
                f"tol={tol:g} is below the precision of {dtype} ({epsilon:.1e}) and cannot be met. "
                "Use a larger tol or a wider dtype.",
                stacklevel=4,
            )
        self.max_rank = max_rank
        self.is_fixed = tol is None and max_rank is not None
        self._budget, self._bonds, self._noise = (tol or 0.0) ** 2, bonds, (_NOISE * epsilon) ** 2

    def reserve(self, error: float) -> None:
        """Leave room in the tolerance for another error."""
        self._budget = max(self._budget - error**2, 0.0)

    def check_traceable(self, tree: object, name: str) -> None:
        if not self.is_fixed:
            require_concrete(tree, f"{name} by tolerance", f"{name}(max_rank=...) without tol")

    def subspace(self, matrix: Float[ArrayT, "m n"]) -> Float[ArrayT, "m rank"]:
        """An orthonormal basis of what is kept of the columns."""
        if self.max_rank is not None and is_traced(matrix):
            return cast(ArrayT, leading_subspace(matrix, min(self.max_rank, *matrix.shape)))
        vectors, values, _ = svd(
            gram_factor(matrix) if matrix.shape[1] > 2 * len(matrix) else matrix
        )
        rank = len(values) if self.is_fixed else self.rank(np.asarray(values, dtype=float))
        return vectors[:, : min(rank, self.max_rank or rank)]

    def rank(self, values: Float[np.ndarray, " k"]) -> int:
        """How many of the next bond's singular values to keep."""
        share, self._bonds = self._budget / self._bonds, self._bonds - 1
        if values[0] == 0:
            return 1
        tails = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0.0)
        tails /= tails[0]
        rank = max(1, int(np.argmax(tails <= max(share, self._noise * len(values)))))
        self._budget = max(self._budget - tails[rank], 0.0)
        return rank


def right_factors(cores: Sequence[ArrayT]) -> tuple[list[ArrayT], ArrayT]:
    """For each bond a factor, up to scale, of the Gram matrix of all cores to its right.

    The first factor times two to the returned exponent has the norm of the train.
    """
    xp, cores = unwrap(cores)
    factors, exponent = [xp.ones((1, 1), cores[0].dtype)], 0
    for core in reversed(cores):
        core, own = normalise(core)
        factor, grown = normalise(
            gram_factor(apply_right(core, factors[-1]).reshape(len(core), -1))
        )
        factors.append(factor)
        exponent = exponent + own + grown
    return factors[::-1], xp.asarray(exponent)


def round_cores(cores: Sequence[ArrayT], tol: float | None, max_rank: int | None) -> list[ArrayT]:
    """Truncate from left to right. Each bond ends up in the basis of its singular vectors."""
    truncation = Truncation(tol, max_rank, len(cores) - 1, cores[0].dtype)
    truncation.check_traceable(cores, "round")
    require_finite(cores, "the cores")
    if truncation.is_fixed and all(len(core) <= (max_rank or 0) for core in cores):
        return list(cores)
    _, cores = unwrap(once_differentiable(cores))
    start: Any = np.eye(len(cores[0]), dtype=cores[0].dtype)
    return truncate(apply_left, cores, start, right_factors(cores)[0][1:], truncation)


def truncate(
    left: Callable[[ArrayT, Any], ArrayT],
    sites: Sequence[Any],
    start: Float[ArrayT, "a r"],
    factors: Sequence[ArrayT],
    truncation: Truncation,
) -> list[ArrayT]:
    """Round a train whose cores only appear as ``left(matrix, site)``, given its right factors."""
    rounded: list[ArrayT] = []
    carried, exponent = start, 0
    for site, factor in zip(sites, factors, strict=True):
        core, grown = normalise(left(carried, site))
        exponent = exponent + grown
        if len(rounded) == len(sites) - 1:
            rounded.append(core.sum(axis=2, keepdims=True))
        else:
            unfolding = core.reshape(-1, core.shape[2])
            kept = truncation.subspace(matmul(unfolding, factor))
            rounded.append(kept.reshape(*core.shape[:2], -1))
            carried = matmul(kept.T, unfolding)
    return spread(rounded, exponent)


def reverse(cores: Sequence[ArrayT]) -> list[ArrayT]:
    """The train with its modes in the opposite order."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def orthogonalise_cores(cores: Sequence[ArrayT], centre: int) -> list[ArrayT]:
    """Orthonormal cores on both sides of ``centre``, which takes the norm."""
    require_finite(cores, "the cores")
    cores = unwrap(cores)[1]
    left, from_left, left_exponent = _qr_sweep(cores, centre)
    right, from_right, right_exponent = _qr_sweep(reverse(cores), len(cores) - 1 - centre)
    middle, own = normalise(cores[centre])
    middle = apply_right(apply_left(from_left, middle), from_right.T)
    middle = times_power_of_two(middle, left_exponent + right_exponent + own)
    return left + [middle] + reverse(right)  # noqa: RUF005 (mypy cannot unpack these)


def _qr_sweep(cores: Sequence[ArrayT], count: int) -> tuple[list[ArrayT], ArrayT, ArrayT]:
    """The first ``count`` cores made orthonormal, and the factor and power of two that are left."""
    xp = namespace(cores)
    done, carried, exponent = [], xp.eye(len(cores[0]), dtype=cores[0].dtype), 0
    for core in cores[:count]:
        core, own = normalise(core)
        core, grown = normalise(apply_left(carried, core))
        basis, carried = qr(core.reshape(-1, core.shape[2]))
        done.append(basis.reshape(*core.shape[:2], -1))
        exponent = exponent + own + grown
    return done, carried, xp.asarray(exponent)
