"""Whether a run ends, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..goals import by_name
from ..results import Result, Step
from ..sampling import disagreement
from ..surrogates import Estimate, Surrogate
from . import steering
from .estimating import certificate_and_target, is_confirmed
from .plan import StepPlan
from .request import Request
from .step_work import StepFit, StepWork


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


def judged_step(
    request: Request,
    work: StepWork,
    before: Verdict,
    fit: StepFit,
    surrogate: Surrogate,
    estimate: Estimate,
) -> tuple[Verdict, float]:
    """Also the progress that the next step should aim for."""
    with work.phase("estimate"):
        residual = disagreement(work.discrete, fit.snapshots) if work.sampler.is_foreign else 0.0
    with work.phase("certify"):
        certificate, target = certificate_and_target(request, work, surrogate, estimate)
    step = work.record(fit, surrogate, estimate)
    history = (*work.history, step)
    harmless = steering.HARMLESS_RESIDUAL * float(estimate.flux) if step.goal_errors else target
    mismatch = _mismatch(residual, step, harmless, surrogate.space.mesh_weight)
    latest = Result(
        converged=False,
        reason="",
        surrogate=surrogate,
        estimate=estimate,
        num_samples=step.samples,
        history=history,
        certificate=certificate,
        goal=request.as_asked(fit.goals),
    )
    result, is_final = judged(request, latest, mismatch)
    progress = request.progress(step)
    if not result.converged and before.result and _progress(request, before.result) < progress:
        result, is_final = judged(request, replace(before.result, history=history), mismatch)
    if progress <= target or _is_stalled(request, history, 2):
        target = min(target, steering.PUSH * progress) or target
    return Verdict(result, is_final, is_sound=not mismatch), target


def _progress(request: Request, result: Result) -> float:
    goals = by_name(result.goal).values()
    total = float(result.estimate.total)
    return max((request.excess(goal.error, goal.rms) for goal in goals), default=total)


def judged(request: Request, result: Result, mismatch: str | None = None) -> tuple[Result, bool]:
    """The result with ``converged`` and ``reason`` set, and whether the run ends with it."""
    error, target = float(result.estimate.total), request.target(float(result.estimate.flux))
    figure = f"η = {error:.3g}"
    if request.certify and (certificate := result.certificate):
        error, target = certificate.upper, request.target(certificate.energy)
        figure = f"The certified energy error {certificate}"
    is_sure = bool(result.certificate) if request.certify else is_confirmed(result.surrogate.space)
    hindrance = mismatch or request.limits.reason or _obstacle(request, result.history)
    if goals := by_name(result.goal):
        name, goal = max(goals.items(), key=lambda at: request.excess(at[1].error, at[1].rms))
        error, target, is_sure = goal.error, request.target(goal.rms), True
        figure = f"The error {error:.3g} of the goal" + f" {name!r}" * (goal is not result.goal)
        if hindrance and goal.rms < error:
            hindrance += " The goal may be zero, and then only tol= can be met."
    if converged := error <= target and is_sure and not mismatch:
        reason = f"{figure} is within the tolerance {target:.3g}."
    else:
        verb = "cannot be trusted for" if error <= target else "misses"
        cause = hindrance or "the run is not finished."
        reason = f"{figure} {verb} the tolerance {target:.3g}: {cause}"
    return replace(result, converged=converged, reason=reason), converged or bool(hindrance)


def _mismatch(residual: float, step: Step, target: float, mesh_weight: float) -> str | None:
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


def _obstacle(request: Request, history: Sequence[Step]) -> str | None:
    """Why a run that has not reached its tolerance cannot go on, and what to try."""
    last, settings = history[-1], request.rules.settings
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
    if request.quantities and _is_out_of_reach(request, history):
        return (
            f"at the present rate it would take far more than {settings.max_samples} samples. If "
            "only its mean matters, wrap it in adaptive.Expected. Else ask for a larger tolerance, "
            "or raise Settings.max_samples."
        )
    if settings.patience is not None and _is_stalled(request, history, settings.patience):
        what = "the error" if request.quantities else "η"
        return (
            f"{what} has stopped improving: no progress in {settings.patience} steps. Ask for a "
            "larger tolerance, weaken the field, or raise Settings.patience."
        )
    return None


def _is_out_of_reach(request: Request, history: Sequence[Step]) -> bool:
    """Whether dear fits on one mesh gain so slowly that twice their rate would not do."""
    first, last = history[max(len(history) - 3, 0)], history[-1]
    if first.nodes != last.nodes or last.samples < max(steering.DEAR_SAMPLES, 2 * first.samples):
        return False
    gain = request.progress(first) / request.progress(last) if request.progress(last) else 1.0
    rate = max(2 * math.log(max(gain, 1), last.samples / first.samples), 1)
    room = max(request.rules.settings.max_samples / last.samples, 1)
    return math.log(max(request.progress(last), 1)) > rate * math.log(room)


def _is_stalled(request: Request, history: Sequence[Step], steps: int) -> bool:
    """Whether the last ``steps`` steps have made no progress."""
    if len(history) <= steps:
        return False
    errors = list(map(request.progress, history))
    if errors[-1] < steering.RECOVERY * min(errors[-max(steps, 2) : -1]):
        return False
    growth = history[-1].samples / max(history[-1 - steps].samples, steering.FEW_SAMPLES)
    share = min(steering.STEP_PROGRESS, growth**-steering.LEAST_RATE)
    return min(errors[-steps:]) > share * min(errors[:-steps])
