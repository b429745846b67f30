"""Guaranteed bounds on a surrogate's energy error, and their root mean square."""

import operator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

import fem
from fem.solving import Hypercircle, available_cores, enriched
from jaxtt.backend import in_blocks, is_traced
from jaxtt.polynomials import draw

from ..discrete import DiscreteProblem
from ..problems import Problem
from ..surrogates import Surrogate

NUM_SAMPLES, CONFIDENCE = 200, 0.95
_MIN_SAMPLES = 16
_RESAMPLES = 2000
_BATCH = 256


@dataclass(frozen=True, eq=False)
class Certificate:
    """The outcome of ``certify``. For a single ``y`` the axis n is left out.

    Attributes:
        bound: shape (n,). At least ‖a^½ ∇(u − surrogate)‖, for the exact solution u.
        per_triangle: shape (n, triangles). The squares sum to bound².
        energy: shape (n,). ‖a^½ ∇surrogate‖, to compare the bound with.
    """

    bound: Float[np.ndarray, "*n"]
    per_triangle: Float[np.ndarray, "*n triangles"]
    energy: Float[np.ndarray, "*n"]


@dataclass(frozen=True, kw_only=True)
class RmsCertificate:
    """The outcome of ``certify_rms``. Unlike the bound at each y, it is statistical.

    Attributes:
        rms: the root mean square of the bound, from ``num_samples`` independent draws.
        lower, upper: an interval that holds the true root mean square with this ``confidence``.
        energy: the root mean square of ‖a^½ ∇surrogate‖.
    """

    rms: float
    lower: float
    upper: float
    confidence: float
    num_samples: int
    energy: float

    def __str__(self) -> str:
        interval = f"{self.confidence * 100:g}% interval {self.lower:.3g} to {self.upper:.3g}"
        return f"{self.rms:.3g} ({interval})"


def certify(problem: Problem, surrogate: Surrogate, y: ArrayLike) -> Certificate:
    """A guaranteed bound on the energy error at each row of ``y``, of shape (n, count).

    It covers the mesh, the polynomials, the ranks and the samples, and costs one solve with
    elements of the next degree for each row, or two with a reaction or a Robin boundary. It assumes
    that quadrature is exact for the coefficient and the data, and that those elements can represent
    the Dirichlet values.

    Raises:
        ValueError: for a wrong shape, NaN, a surrogate for other parameters, a ``y`` at which the
            coefficient is not positive, or a mesh that is in 3D or curved.
        TypeError: under jit, vmap or grad.
    """
    certifier = Certifier.of(problem, surrogate)
    if is_traced(y):
        raise TypeError("certify cannot be traced. Differentiate adaptive.Estimator instead.")
    points, count = np.asarray(y, dtype=float), len(surrogate.space.laws)
    if points.ndim not in (1, 2) or points.shape[-1] != count:
        raise ValueError(f"y must have shape (n, {count}) or ({count},), got {points.shape}.")
    squares, energies = certifier.squares(surrogate, np.atleast_2d(points))
    rows = 0 if points.ndim == 1 else slice(None)
    return Certificate(*(np.sqrt(part)[rows] for part in (squares.sum(axis=1), squares, energies)))


def certify_rms(
    problem: Problem,
    surrogate: Surrogate,
    *,
    num_samples: int = NUM_SAMPLES,
    confidence: float = CONFIDENCE,
    seed: int = 0,
) -> RmsCertificate:
    """The root mean square of ``certify``'s bound under the parameters' own law.

    The interval is a studentised bootstrap's. It is approximate: errors that gather at parameters
    rarer than 1 in ``num_samples`` can escape it.

    Raises:
        ValueError: for fewer than 16 samples, a confidence outside (0, 1), and as ``certify``.
    """
    if operator.index(num_samples) < _MIN_SAMPLES:
        raise ValueError(f"num_samples must be at least {_MIN_SAMPLES}, got {num_samples}.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}.")
    # A stream of its own: the loop's generators begin with the seed.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1]))
    return Certifier.of(problem, surrogate).rms(surrogate, num_samples, confidence, rng)


def is_certifiable(mesh: fem.Mesh) -> bool:
    return mesh.dimension == 2 and not mesh.gaps.volumes.any()


def require_certifiable(mesh: fem.Mesh) -> None:
    if mesh.dimension == 3:
        raise ValueError(
            "certify does not cover 3D problems. Rely on η, and check it with sampled_error."
        )
    if not is_certifiable(mesh):
        raise ValueError(
            "certify does not cover curved boundaries or interfaces, as its bound would hold for "
            "the polygon only. To certify that polygon, use a first-order mesh."
        )


class Certifier:
    """The bound for one problem on one mesh."""

    def __init__(self, problem: Problem, elements: fem.Space) -> None:
        require_certifiable(elements.mesh)
        space, embedding, parents = enriched(elements, problem.conditions)
        self._first_children = np.searchsorted(parents, np.arange(len(elements.mesh.cells)))
        fine = DiscreteProblem(problem, space)
        source = np.broadcast_to(fine.source, fine.elements.weights.shape)
        self._coefficient = fine.coefficient
        self._hypercircle = Hypercircle(embedding, fine.equation, source)

    @classmethod
    def of(cls, problem: Problem, surrogate: Surrogate) -> "Certifier":
        if not (isinstance(problem, Problem) and isinstance(surrogate, Surrogate)):
            raise TypeError("Expected a problem and a surrogate, such as result.surrogate.")
        if is_traced((problem, surrogate)):
            raise TypeError("certify cannot be traced. Differentiate adaptive.Estimator instead.")
        surrogate.space.check_serves(problem)
        return cls(problem, surrogate.space.elements)

    def squares(
        self, surrogate: Surrogate, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n m"], Float[np.ndarray, " n"]]:
        """Each triangle's share of the squared bound, and the squared energy norms."""
        with threadpool_limits(1):
            parts = [
                self._hypercircle(
                    self._coefficient, at, np.asarray(surrogate(at)), available_cores()
                )
                for at in in_blocks(y, _BATCH)
            ]
        squares, energies = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(squares).all():
            raise ValueError("The bound overflows: a row of y lies too far out.")
        return np.add.reduceat(squares, self._first_children, axis=1), energies

    def rms(
        self, surrogate: Surrogate, count: int, confidence: float, rng: np.random.Generator
    ) -> RmsCertificate:
        laws = surrogate.space.laws
        shares, energies = self.squares(surrogate, draw(laws, count if laws else 1, rng))
        squares = shares.sum(axis=1)
        lower, upper = np.sqrt(bootstrap_interval(squares, confidence, rng)).tolist()
        return RmsCertificate(
            rms=float(np.sqrt(squares.mean())),
            lower=lower,
            upper=upper,
            confidence=confidence,
            num_samples=len(squares),
            energy=float(np.sqrt(energies.mean())),
        )


def bootstrap_interval(
    values: Float[np.ndarray, " n"], confidence: float, rng: np.random.Generator
) -> Float[np.ndarray, " 2"]:
    """For the mean. Squared errors are skewed, so a symmetric interval would end too low."""
    mean, spread = values.mean(), values.std()
    if spread <= 1e-12 * mean:
        return np.array([mean, mean])
    shape = (_RESAMPLES // 20, len(values))
    drawn = (rng.choice(values, shape) for _ in range(20))
    pivots = [
        (again.mean(axis=1) - mean) / again.std(axis=1).clip(1e-3 * spread) for again in drawn
    ]
    tails = np.quantile(pivots, [(1 + confidence) / 2, (1 - confidence) / 2])
    return (mean - spread * tails).clip(0)
