"""Linear systems whose matrix, right-hand side and solution are trains."""

import math
import warnings
from dataclasses import dataclass
from operator import index

import numpy as np

from ..backend import require_concrete, require_finite, spread
from ..trains import TT, Truncation, TTOperator, right_factors
from . import amen


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of ``linear_solve``.

    Attributes:
        x: the train with the least residual.
        residual: ‖A x − b‖ / ‖b‖, computed exactly.
        converged: whether that is within the tolerance.
        sweeps: how many were made.
    """

    x: TT
    residual: float
    converged: bool
    sweeps: int


def linear_solve(
    operator: TTOperator,
    rhs: TT,
    *,
    tol: float | None = None,
    start: TT | None = None,
    max_rank: int = 200,
    max_sweeps: int = 50,
) -> Solution:
    """Solve ``operator @ x = rhs`` by alternating solves, with ranks that follow the residual.

    It is meant for operators whose symmetric part is definite. Solve the normal equations for
    others. It computes in float64, and its dense steps run on an accelerator if there is one.

    Args:
        operator: a square operator.
        rhs: the right-hand side.
        tol: bound on the relative residual: 1e-8 by default, and 1e-4 for float32.
        start: a first guess.
        max_rank: bound on the ranks.
        max_sweeps: a limit. A solve that misses ``tol`` warns, and is not ``converged``.

    Raises:
        TypeError: under jit, vmap or grad.
        ValueError: if the shapes differ, or for NaN or infinity.
    """
    if not (isinstance(operator, TTOperator) and isinstance(rhs, TT)):
        raise TypeError("linear_solve takes a TTOperator and a TT.")
    start = rhs if start is None else start
    require_concrete(
        (operator, rhs, start), "linear_solve", "minimise (a @ x).distance(b) with optax"
    )
    require_finite([*operator.cores, *rhs.cores, *start.cores], "the cores")
    if not operator.row_shape == operator.column_shape == rhs.shape == start.shape:
        raise ValueError(f"{operator} must be square and match the shapes of {rhs} and start.")
    if index(max_sweeps) < 1:
        raise ValueError(f"max_sweeps must be at least 1, got {max_sweeps}.")
    dtype = np.promote_types(operator.dtype, rhs.dtype)
    tol = {4: 1e-4, 8: 1e-8}[dtype.itemsize] if tol is None else tol
    Truncation(tol, max_rank, 1, dtype)  # checks both

    a, b, guess = ([np.asarray(c, float) for c in t.cores] for t in (operator, rhs, start))
    (size, *_), exponent = right_factors(b)
    size = abs(size.item())
    if not size:
        return Solution(TT([np.zeros((1, n, 1), dtype) for n in rhs.shape]), 0.0, True, 0)
    b, guess = (spread([cores[0] / size, *cores[1:]], -exponent) for cores in (b, guess))
    cores, residual, sweeps, aim, is_sketch_low = guess, math.inf, 0, tol, True
    while is_sketch_low and residual > tol and sweeps < max_sweeps:
        cores, sketched, more = amen.solve(a, b, cores, aim, max_rank, max_sweeps - sweeps)
        residual, sweeps = amen.exact_residual(a, b, cores), sweeps + more
        is_sketch_low, aim = 0 < sketched <= aim, 0.9 * sketched * tol / (residual or 1.0)
    x = TT([core.astype(dtype) for core in spread([cores[0] * size, *cores[1:]], exponent)])
    if dtype != np.float64:  # Narrowing the cores has its own residual.
        narrowed = spread([np.asarray(core, float) for core in x.cores], -exponent)
        residual = amen.exact_residual(a, b, [narrowed[0] / size, *narrowed[1:]])
    if residual > tol:
        warnings.warn(
            f"linear_solve reached a residual of {residual:.1e}, not tol={tol:g}, in {sweeps} "
            f"sweeps at rank {max(x.ranks)}. Raise max_rank, max_sweeps or tol, or solve the "
            "normal equations if the operator is indefinite.",
            stacklevel=2,
        )
    return Solution(x, residual, residual <= tol, sweeps)
