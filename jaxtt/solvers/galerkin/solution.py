"""The Galerkin sweep as users call it."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...backend import as_floats, require_concrete, require_finite, threads_within_quota
from ...polynomials import Basis, FunctionalTT, Laws, LogLaw, Variables, decades, far_draws
from ...trains import TT
from .degrees import MOST_POINTS
from .factors import Factors, OpaqueFactors, ProductFactors, TrainFactors
from .held_out import HeldOut, held_out_error
from .sweep import Sweep, sweep
from .systems import AffineSystem

Function = Callable[[np.ndarray], ArrayLike]

_ATTEMPTS = 3
_AIM = 0.8  # of the tolerance, so that one sweep is likely to do
_DRAWS = 1024  # of each kind, measure the error


@dataclass(frozen=True, eq=False)
class GalerkinSolution:
    """The outcome of ``galerkin_sweep``.

    Attributes:
        function: the solution x(y), with one output for each unknown.
        error: its relative root mean square error in the norm √(xᵀA(y)x), at fresh draws, with
            an allowance for their chance.
        converged: whether that is within the tolerance, and the system is almost always definite.
    """

    function: FunctionalTT
    error: float
    converged: bool


def galerkin_sweep(
    matrices: ArrayLike,
    loads: ArrayLike,
    factors: Sequence[Function] | FunctionalTT | Function,
    laws: Laws,
    *,
    tol: float = 1e-3,
    max_rank: int = 512,
    seed: int = 0,
) -> GalerkinSolution:
    """Return the solution of Σ_j θ_j(y) A_j x = Σ_j θ_j(y) b_j as a train in the parameters y.

    One sweep finds the cores in turn, with the degrees and ranks that ``tol`` needs. The matrices
    need not be symmetric, but the symmetric part of their sum must be positive definite. Far out
    in the tails it may fail to be. Such points are left out of the fit and of its error, and the
    result is not ``converged`` if their probability is above ``tol``.

    Args:
        matrices: the A_j, of shape (terms, k, k). A term without a matrix has zeros.
        loads: the b_j, of shape (terms, k).
        factors: the θ_j. Best is a list with a function for each parameter, from its n values to
            an array of shape (n, terms), whose product they are. A ``FunctionalTT`` with an output
            for each term serves too, or any function from shape (n, parameters) to (n, terms).
        laws: a list or a dict by name with a SciPy distribution or a basis for each parameter.
            They are independent. The ranks are lowest if the most important ones come first.
        tol: bound on the relative error. A miss warns, and the result is not ``converged``.
        max_rank: bound on the ranks. The time grows with their cube.
        seed: the same seed gives the same result.

    Raises:
        TypeError: under jit, vmap or grad.
        ValueError: for shapes that do not agree, NaN or infinity, or a system that is not definite
            at the parameters' mean.
    """
    require_concrete((matrices, loads), "galerkin_sweep", "solve the system with jnp.linalg.solve")
    given = as_floats([matrices, loads], "matrices and loads")
    require_finite(given, "the matrices or the loads")
    terms, sides = (np.asarray(each, dtype=float) for each in given)
    if sides.ndim != 2 or not sides.size or terms.shape != (*sides.shape, sides.shape[1]):
        raise ValueError(
            f"matrices and loads must have the shapes (terms, k, k) and (terms, k), got "
            f"{terms.shape} and {sides.shape}. Give zeros for a term that has only one of them."
        )
    variables = Variables.of(laws, len(factors) if isinstance(factors, Sequence) else None)
    if variables.correlation is not None or not len(variables):
        raise ValueError("galerkin_sweep needs one or more parameters, which are independent.")
    if not (0 < tol < 1 and operator.index(max_rank) >= 1):
        raise ValueError(f"tol must be in (0, 1) and max_rank at least 1, got {tol}, {max_rank}.")
    # Over several decades, 1 / y is far smoother in log y.
    bases = tuple(LogLaw.of(law) if decades(law) else law for law in variables.laws)
    variables = Variables(bases, variables.names)

    with jax.enable_x64(True), threads_within_quota():
        system, rng = AffineSystem.of(terms, sides), np.random.default_rng(seed)
        parts = _factors(factors, variables, len(terms))
        best, measured = _swept(system, parts, variables.laws, tol, max_rank, rng)
    if fault := _fault(best, measured, tol):
        warnings.warn(f"galerkin_sweep {fault}", stacklevel=2)
    cores, dtype = [np.eye(system.size)[None], *best.cores], given[0].dtype
    function = FunctionalTT(TT([core.astype(dtype) for core in cores]), variables)
    return GalerkinSolution(function, measured.upper, not fault)


def _swept(
    system: AffineSystem,
    factors: Factors,
    bases: Sequence[Basis],
    tol: float,
    max_rank: int,
    rng: np.random.Generator,
) -> tuple[Sweep, HeldOut]:
    """Sweep, and again more finely if draws that reach the tails show too large an error."""
    aim, attempts = _AIM * tol, []
    for _ in range(_ATTEMPTS):
        found = sweep(system, factors, bases, aim, max_rank, rng)
        fresh = far_draws(bases, _DRAWS, rng)
        measured = held_out_error(system, factors, bases, found.cores, *fresh)
        attempts.append((found, measured))
        if measured.upper <= tol or found.is_capped or measured.indefinite > tol:
            break
        aim *= max(_AIM * tol / measured.upper, 0.1)
    return min(attempts, key=lambda attempt: attempt[1].upper)


def _fault(found: Sweep, measured: HeldOut, tol: float) -> str | None:
    if measured.indefinite > tol:
        return (
            f"found the system not definite with a probability of {measured.indefinite:.1g}, where "
            "its result means nothing. Truncate the laws, or make the factors positive."
        )
    if measured.upper <= tol:
        return None
    advice = "Raise max_rank" if found.is_capped else "Check that the factors are smooth"
    if (sizes := found.degrees.sizes).max() == MOST_POINTS and not found.is_capped:
        advice = (
            f"Parameter {sizes.argmax()} needs a degree above {MOST_POINTS - 1}. Narrow its law"
        )
    return f"reached an error of {measured.upper:.1e}, not tol={tol:g}. {advice}, or raise tol."


def _factors(given: Any, variables: Variables, terms: int) -> Factors:
    if isinstance(given, FunctionalTT):
        if given.output_shape != (terms,) or len(given.bases) != len(variables):
            raise ValueError(
                f"The factors need {terms} outputs and {len(variables)} variables, got {given}."
            )
        # One that has a copula is no polynomial of the parameters themselves.
        if given.variables.correlation is None:
            return TrainFactors(given)
    if isinstance(given, Sequence) and all(map(callable, given)):
        return _Products(given, terms)
    if not callable(given):
        raise TypeError("factors must be a list of functions, a FunctionalTT, or a function of y.")
    return OpaqueFactors(lambda y: _checked(given, y, terms), range(len(variables)))


class _Products(ProductFactors):
    def __init__(self, functions: Sequence[Function], terms: int) -> None:
        self._functions, self.mixing = functions, np.eye(terms)

    def f(self, mode: int, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n products"]:
        return _checked(self._functions[mode], y, len(self.mixing))


def _checked(function: Function, y: np.ndarray, terms: int) -> Float[np.ndarray, "n terms"]:
    values = np.asarray(function(y), dtype=float)
    if values.shape != (len(y), terms):
        raise ValueError(
            f"The factors at {len(y)} points must have the shape ({len(y)}, {terms}), with a "
            f"column for each term, got {values.shape}."
        )
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(f"Found NaN or infinity in the factors, at y = {y[is_finite.argmin()]}.")
    return values
