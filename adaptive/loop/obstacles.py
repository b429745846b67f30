"""Why a run that has not reached its tolerance cannot go on."""

import math
from collections.abc import Sequence

from ..estimators import SAFETY
from ..results import Step
from . import steering
from .galerkin import too_high_rank
from .request import Request


def obstacle(request: Request, history: Sequence[Step]) -> str | None:
    """Return the reason and what to try, or None if the run can go on."""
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
    if not request.quantities and _is_too_strong(request, history):
        return (
            "the field is too strong or too rough for a polynomial, as at the present rate it "
            f"would take far more than {settings.max_samples} samples. Ask for a larger tolerance "
            "or for a goal, or raise Settings.max_samples."
        )
    if not request.quantities and _needs_higher_rank(request, history):
        return too_high_rank("max_rank")
    if _is_too_slow(request, history):
        return (
            f"at the observed rate it would take far more than {settings.max_nodes} nodes. Ask for "
            "a larger tolerance, or raise Settings.max_nodes."
        )
    if settings.patience is not None and is_stalled(request, history, settings.patience):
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
    before, now = map(request.tolerance.progress, (first, last))
    gain = before / now if now else 1.0
    rate = max(2 * math.log(max(gain, 1), last.samples / first.samples), 1)
    room = max(request.rules.settings.max_samples / last.samples, 1)
    return math.log(max(now, 1)) > rate * math.log(room)


def _is_too_strong(request: Request, history: Sequence[Step]) -> bool:
    """Whether the regressions' part of η falls so slowly that twice its rate would not do."""
    last, target = history[-1], request.tolerance.target(history[-1].flux)
    fits = [step for step in history if step.method == "regression" and step.alg * step.flux]
    earlier = [step for step in fits if 2 * step.samples <= last.samples]
    if not (request.verifies and earlier and target) or last is not fits[-1]:
        return False
    fall = earlier[-1].alg / earlier[-1].flux * last.flux / last.alg
    rate = max(2 * math.log(max(fall, 1), last.samples / earlier[-1].samples), 1)
    room = max(request.rules.settings.max_samples / last.samples, 1)
    return 2 * last.samples >= steering.DEAR_SAMPLES and last.alg / target > room**rate


def _needs_higher_rank(request: Request, history: Sequence[Step]) -> bool:
    """Whether the sweeps' ranks will pass their limit, if they go on growing as they have."""
    sweeps = [step for step in history if step.method == "galerkin" and step.alg]
    last, limit = history[-1], request.rules.settings.max_rank
    target = request.tolerance.target(last.flux)
    if not sweeps or last is not sweeps[-1] or last.total <= target:
        return False
    rank, gain = max(last.ranks), SAFETY * last.alg / (target or 1e-150)
    earlier = [step for step in sweeps if 1.3 * max(step.ranks) < rank]
    rate, most = steering.RANK_RATES
    if earlier and max(earlier[-1].ranks) >= steering.TELLING_RANK:
        fall = max(earlier[-1].alg / earlier[-1].flux * last.flux / last.alg, 1.01)
        rate = min(max(math.log(rank / max(earlier[-1].ranks), fall), rate), most)
    return gain > 1 and rank >= min(limit, steering.TELLING_RANK) and rank * gain**rate > limit


def _is_too_slow(request: Request, history: Sequence[Step]) -> bool:
    """Whether the verified error falls so slowly that twice its rate would not do."""
    last, progress = history[-1], request.tolerance.progress
    earlier = [step for step in history if steering.RATE_SPAN * step.nodes <= last.nodes]
    if not earlier or min(earlier[-1].correction, last.correction) <= 1:
        return False
    target = 1.0 if request.quantities else request.tolerance.target(last.flux)
    room = request.rules.settings.max_nodes / last.nodes
    if steering.RATE_SHARE * room > 1 or not target or progress(last) <= target:
        return False
    rate = math.log(progress(earlier[-1]) / progress(last), last.nodes / earlier[-1].nodes)
    return math.log(progress(last) / target) > 2 * rate * math.log(room)


def is_stalled(request: Request, history: Sequence[Step], steps: int) -> bool:
    """Whether the last ``steps`` steps have made no progress. Refuted steps do not count."""
    history = history[max((step.number for step in history if step.refutes), default=0) :]
    if len(history) <= steps:
        return False
    errors = list(map(request.tolerance.progress, history))
    if errors[-1] < steering.RECOVERY * min(errors[-max(steps, 2) : -1]):
        return False
    growth = history[-1].samples / max(history[-1 - steps].samples, steering.FEW_SAMPLES)
    share = min(steering.STEP_PROGRESS, growth**-steering.LEAST_RATE)
    return min(errors[-steps:]) > share * min(errors[:-steps])
