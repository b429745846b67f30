"""Whether a run ends, and why."""

from dataclasses import dataclass, replace

import numpy as np

from ..goals import SPREAD_SHARE, by_name
from ..results import Result, Step
from .discretising import is_confirmed
from .obstacles import obstacle
from .plan import StepPlan
from .request import Request
from .step_work import StepFit


@dataclass(frozen=True, eq=False)
class Verdict:
    """Where a run stands between two steps."""

    result: Result | None = None
    """The best so far."""
    is_final: bool = False
    is_sound: bool = True
    """False if the solver is at fault, so that its samples must not be kept."""

    @property
    def history(self) -> tuple[Step, ...]:
        return self.result.history if self.result else ()

    def with_decision(self, fit: StepFit, following: StepPlan) -> "Verdict":
        """With what the last step refined in its record."""
        if self.is_final or not self.result:
            return self
        *earlier, step = self.history
        degrees = zip(fit.terms.max(axis=0), following.degrees, strict=True)
        raised = [old for old, new in degrees if new > old]
        taken = {
            "mesh": following.space.elements.size > step.nodes,
            "degrees": any(raised),
            "modes": not all(raised),
            "samples": following.num_samples > step.samples,
        }
        step = replace(step, decision=tuple(name for name in taken if taken[name]))
        return Verdict(replace(self.result, history=(*earlier, step)))


@dataclass(frozen=True)
class _Standing:
    """The error that is furthest above its target, in numbers and in words."""

    error: float
    target: float
    figure: str
    is_sure: bool = True
    """False if it rests on too few points to end a run."""
    hint: str = ""
    """For a miss."""


def would_end(request: Request, result: Result) -> bool:
    """Whether the run ends with this result, if a verification agrees with its estimate."""
    standing = _standing(request, result)
    passes = standing.error <= standing.target and standing.is_sure
    return passes or bool(request.limits.reason or obstacle(request, result.history))


def judged(request: Request, result: Result, fault: str | None = None) -> tuple[Result, bool]:
    """Return the result with ``converged`` and ``reason`` set, and whether the run ends with it.

    A ``fault`` says why this step can neither be trusted nor improved.
    """
    standing, verification = _standing(request, result), result.verification
    figure, target, is_within = standing.figure, standing.target, standing.error <= standing.target
    is_verified = verification is not None or not request.verifies
    if is_within and standing.is_sure and is_verified and not fault:
        reason = f"{figure} is within the tolerance {target:.3g}."
        return replace(result, converged=True, reason=reason), True
    hindrance = fault or request.limits.reason or obstacle(request, result.history)
    verb = "cannot be trusted for" if is_within else "misses"
    sentences = [
        f"{figure} {verb} the tolerance {target:.3g}: {hindrance or 'the run is not finished.'}",
        standing.hint if hindrance else "",
        verification.cause if verification else "",
        "" if is_verified else "That error has not been verified.",
    ]
    reason = " ".join(filter(None, sentences))
    return replace(result, converged=False, reason=reason), bool(hindrance)


def _standing(request: Request, result: Result) -> _Standing:
    standing = _of_goals(request, result) if result.goal else _of_energy(request, result)
    is_mean_field = result.num_samples == 1 and bool(result.surrogate.space.laws)
    return replace(standing, is_sure=False) if is_mean_field and request.verifies else standing


def _of_energy(request: Request, result: Result) -> _Standing:
    total, flux = float(result.estimate.total), float(result.estimate.flux)
    certificate = result.certificate if request.certify else None
    is_sure = bool(certificate) if request.certify else is_confirmed(result.surrogate.space)
    standing = _Standing(total, request.tolerance.target(flux), f"η = {total:.3g}", is_sure)
    if certificate:
        target = request.tolerance.target(certificate.energy)
        standing = _Standing(certificate.upper, target, f"The certified energy error {certificate}")
    if result.verification and standing.error <= standing.target:
        error, target = result.verification.error, request.verified_target(flux, certificate)
        if error > target:
            return _Standing(error, target, f"The verified error {error:.3g}")
    return standing


def _of_goals(request: Request, result: Result) -> _Standing:
    goals = by_name(result.goal)
    of_errors, of_spreads = request.tolerance.excesses(goals)
    is_spread = of_errors.max() <= 1 < of_spreads.max()
    k = int(np.argmax(of_spreads if is_spread else of_errors))
    name, goal = list(goals.items())[k]
    which = "the goal" + f" {name!r}" * (goal is not result.goal)
    if is_spread:
        return _Standing(
            goal.spread_error,
            SPREAD_SHARE * goal.std,
            f"The error {goal.spread_error:.3g} in the spread of {which}",
            hint="That tolerance is a tenth of its standard deviation. If it does not vary, or "
            "only its mean matters, wrap it in adaptive.Expected.",
        )
    target = request.tolerance.targets([each.rms for each in goals.values()])[k]
    is_unexplained = goal.rms < goal.error and not (
        result.verification and result.verification.cause
    )
    hint = "The goal may be zero, and then only tol= can be met, or its variance infinite."
    hint *= is_unexplained
    return _Standing(goal.error, float(target), f"The error {goal.error:.3g} of {which}", hint=hint)
