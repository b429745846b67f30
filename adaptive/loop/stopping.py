"""When a run ends, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

from .._result import Result, Step
from .._settings import Settings
from .estimating import is_confirmed

_DEFAULT_RTOL = 1e-2
_PROGRESS = 0.97  # a step makes progress if η falls below this share of the best so far
_LEAST_RATE = 0.15  # and, beyond a small fit, faster than this power of the samples
_SMALL_FIT = 400
_RECOVERY = 0.5


@dataclass(frozen=True)
class Tolerance:
    """The error must fall to ``absolute``, or to ``relative`` times the solution's size."""

    absolute: float
    relative: float

    @classmethod
    def of(cls, tol: float | None, rtol: float | None) -> "Tolerance":
        for name, value in (("tol", tol), ("rtol", rtol)):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise ValueError(
                    f"The tolerance {name} must be a positive, finite number, got {value!r}."
                )
        return cls(tol or 0.0, rtol or (0.0 if tol else _DEFAULT_RTOL))

    def target(self, size: float) -> float:
        return max(self.absolute, self.relative * float(size))


def judged(
    result: Result, tolerance: Tolerance, certify: bool, obstacle: str | None, mismatch: str | None
) -> tuple[Result, bool]:
    """The result with ``converged`` and ``reason`` set, and whether the run ends with it."""
    error, target = float(result.estimate.total), tolerance.target(float(result.estimate.flux))
    figure = f"η = {error:.3g}"
    if certify and (certificate := result.certificate):
        error, target = certificate.upper, tolerance.target(certificate.energy)
        figure = f"The certified energy error {certificate}"
    is_sure = bool(result.certificate) if certify else is_confirmed(result.surrogate.space)
    converged, hindrance = error <= target and is_sure and not mismatch, mismatch or obstacle
    if converged:
        reason = f"{figure} is within the tolerance {target:.3g}."
    else:
        verb = "cannot be trusted for" if error <= target else "misses"
        reason = f"{figure} {verb} the tolerance {target:.3g}: " + (
            hindrance or "the run is not finished."
        )
    return replace(result, converged=converged, reason=reason), converged or bool(hindrance)


def mismatch(residual: float, step: Step, target: float, mesh_weight: float) -> str | None:
    """Why the user's solver is at fault, if its samples' ``residual`` keeps η above the target.

    Another quadrature rule leaves a residual too, but one that falls with the mesh's part.
    """
    if residual <= max(target / 1.5, 2 * mesh_weight * step.det, step.alg / 2):
        return None
    sign = (
        "its samples have other Dirichlet values"
        if math.isinf(residual)
        else f"η_alg = {step.alg:.3g} cannot fall, as its samples have the residual {residual:.3g}"
    )
    return (
        f"the solver solves another problem than the one stated: {sign}. Check its coefficient, "
        "source, boundary conditions and accuracy, and that its values follow space.nodes."
    )


def obstacle(history: Sequence[Step], settings: Settings) -> str | None:
    """Why a run that has not reached its tolerance cannot go on, and what to try."""
    last = history[-1]
    for size, name, what in (
        (len(history) + 1, "max_steps", "steps"),
        (last.dofs, "max_dofs", "tt-dofs"),
        (last.samples, "max_samples", "samples"),
        (last.nodes, "max_nodes", "nodes"),
    ):
        if size > (limit := getattr(settings, name)):
            return (
                f"the limit of {limit} {what} was reached. Raise Settings.{name}, use a higher "
                "degree, or ask for a larger tolerance."
            )
    if settings.patience is not None and is_stalled(history, settings.patience):
        return (
            f"η has stopped improving: no progress in {settings.patience} steps. Ask for a "
            "larger tolerance, weaken the field, or raise Settings.patience."
        )
    return None


def is_stalled(history: Sequence[Step], steps: int) -> bool:
    """Whether the last ``steps`` steps have made no progress."""
    if len(history) <= steps:
        return False
    best, last = min(history[:-steps], key=lambda step: step.total), history[-1]
    # Under a strong lognormal field, the first fits are far worse than the mean field.
    if last.total < _RECOVERY * min(step.total for step in history[-max(steps, 2) : -1]):
        return False
    growth = last.samples / max(history[-1 - steps].samples, _SMALL_FIT)
    share = min(_PROGRESS, growth**-_LEAST_RATE)
    return min(step.total for step in history[-steps:]) > share * best.total
