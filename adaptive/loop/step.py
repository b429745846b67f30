"""One step of the paper's Algorithm 3: solve, estimate, mark and refine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import fem
from jaxtt.learning import OVERSAMPLING, fit_bytes

from .. import _certificate
from .._certificate import Certifier, RmsCertificate
from .._problem import Problem
from .._result import Result, Step
from .._settings import Settings
from .._solver import Sampler, disagreement
from .._surrogate import Surrogate
from ..estimators import Estimate
from . import estimating, limits, stopping
from .learning_rules import LearningRules
from .paper_rules import PaperRules
from .plan import Level, Plan
from .rules import Fit, Rules, Work

_RULES: dict[str, Callable[[Settings], Rules[Any, Any]]] = {
    "default": LearningRules,
    "paper": PaperRules,
}
_PILOT_SAMPLES = 32
_PUSH = 0.6  # of η, is the target of a run that has reached its own, or hovers above it


class Run:
    """What stays the same through all steps. Its clock starts when it is made."""

    def __init__(
        self,
        settings: Settings,
        tolerance: stopping.Tolerance,
        sampler: Sampler,
        seed: int,
        certify: bool,
        plans_ahead: bool,
    ) -> None:
        self.settings, self.tolerance, self.sampler = settings, tolerance, sampler
        self.seed, self.certify = seed, certify
        self.plans_ahead = plans_ahead
        """Whether the last step plans another one too, from which a checkpoint can go on."""
        self.limits, self.threads = limits.Limits(settings), ThreadpoolController()
        self.rules = _RULES[settings.rules](settings)

    def judge(self, result: Result, mismatch: str | None = None) -> tuple[Result, bool]:
        obstacle = self.limits.reason or stopping.obstacle(result.history, self.settings)
        return stopping.judged(result, self.tolerance, self.certify, obstacle, mismatch)


@dataclass(frozen=True, eq=False)
class State:
    """Where a run stands between two steps."""

    plan: Plan
    level: Level
    result: Result | None = None
    is_final: bool = False
    is_sound: bool = True
    """False if the solver is at fault, so that its samples must not be kept."""


def first_state(run: Run, problem: Problem, degree: int) -> State:
    level = Level(problem, fem.Space(problem.mesh, degree))
    with run.threads.limit(limits=1):
        return State(run.rules.first_plan(level), level)


def affordable(run: Run, state: State) -> State:
    """The state, made final if the step that it plans would pass a limit."""
    if state.is_final or state.result is None:
        return state
    plan, history = state.plan, state.result.history
    nodes, solves = plan.space.elements.size, run.rules.pending_solves(plan, run.sampler)
    size = limits.mesh_bytes(nodes, len(plan.space.laws)) + fit_bytes(
        plan.num_samples // OVERSAMPLING
    )
    size += limits.solution_bytes(nodes, solves + len(plan.snapshots.solutions))
    if run.limits.allow(run.limits.seconds_of_step(history, nodes, plan.num_samples, solves), size):
        return state
    return replace(state, result=run.judge(state.result)[0], is_final=True)


def take_step(run: Run, state: State) -> State:
    plan, history = state.plan, state.result.history if state.result else ()
    rng = np.random.default_rng([run.seed, len(history)])
    work = Work(state.level, history, rng, run.sampler, run.limits, run.threads)

    fit = run.rules.fit(work, plan)
    with work.phase("estimate"):
        surrogate, estimate = _estimated(run, work, plan, fit)
        is_foreign = run.sampler.solver is not None
        residual = disagreement(state.level, fit.snapshots) if is_foreign else 0.0
    with work.phase("certify"):
        certificate, target = _certificate_and_target(run, work, surrogate, estimate)

    step = _record(work, fit, surrogate, estimate)
    mismatch = stopping.mismatch(residual, step, target, surrogate.space.mesh_weight)
    latest = Result(
        converged=False,
        reason="",
        surrogate=surrogate,
        estimate=estimate,
        num_samples=step.samples,
        history=(*history, step),
        certificate=certificate,
    )
    result, is_final = run.judge(latest, mismatch)
    if not result.converged and state.result and float(state.result.estimate.total) < step.total:
        result, is_final = run.judge(replace(state.result, history=latest.history), mismatch)
    if mismatch or (is_final and not run.plans_ahead):
        return State(plan, state.level, result, is_final=True, is_sound=not mismatch)

    if step.total <= target or stopping.is_stalled(latest.history, 2):
        target = min(target, _PUSH * step.total)
    with work.phase("refine"):
        plan = replace(plan, space=surrogate.space)
        following, level, degrees = run.rules.refine(work, plan, fit, estimate, target)
    if not is_final:
        step = replace(step, decision=_decision(step, fit, following, degrees))
    return State(following, level, replace(result, history=(*history, step)), is_final)


def _estimated(run: Run, work: Work, plan: Plan, fit: Fit) -> tuple[Surrogate, Estimate]:
    """A few draws steer. Only a step that may be the last gets a second, larger set."""
    surrogate, estimate = estimating.estimated(work, plan, fit, run.settings)
    target = run.tolerance.target(float(estimate.flux))
    may_end = not run.certify and float(estimate.total) <= estimating.NEAR * target
    if may_end and not estimating.is_confirmed(surrogate.space):
        return estimating.confirmed(work, fit, run.settings) or (surrogate, estimate)
    return surrogate, estimate


def _certificate_and_target(
    run: Run, work: Work, surrogate: Surrogate, estimate: Estimate
) -> tuple[RmsCertificate | None, float]:
    """The certificate if one is wanted, and the value of η at which the run is likely to end."""
    if not run.certify:
        return None, run.tolerance.target(float(estimate.flux))
    certifier = Certifier(work.level.problem, work.level.elements)
    # A few samples steer. Only a step that may be the last gets a full set of fresh ones.
    for count in (_PILOT_SAMPLES, _certificate.NUM_SAMPLES):
        start = time.perf_counter()
        found = certifier.rms(surrogate, count, _certificate.CONFIDENCE, work.rng)
        wanted = run.tolerance.target(found.energy)
        if found.rms > wanted and found.lower > 0.9 * wanted:
            break
        seconds = (time.perf_counter() - start) * _certificate.NUM_SAMPLES / count
        if count == _PILOT_SAMPLES and not run.limits.allow(seconds, 0):
            break
    return found, float(estimate.total) * wanted / (min(found.upper, 1.2 * found.rms) or 1.0)


def _record(work: Work, fit: Fit, surrogate: Surrogate, estimate: Estimate) -> Step:
    elements = surrogate.space.elements
    return Step(
        number=len(work.history),
        triangles=len(elements.mesh.triangles),
        nodes=elements.size,
        degrees=surrogate.degrees,
        ranks=surrogate.ranks,
        dofs=surrogate.dofs,
        samples=fit.num_samples,
        solves=work.solves,
        total=float(estimate.total),
        det=float(estimate.det),
        sto=float(estimate.sto),
        alg=float(estimate.alg),
        decision=(),
        seconds=work.seconds,
        estimator=surrogate.space.estimator,
    )


def _decision(step: Step, fit: Fit, following: Plan, degrees: list[int]) -> tuple[str, ...]:
    raised = [old for old, new in zip(fit.terms.max(axis=0), degrees, strict=True) if new > old]
    taken = {
        "mesh": following.space.elements.size > step.nodes,
        "degrees": any(raised),
        "modes": not all(raised),
        "samples": following.num_samples > step.samples,
    }
    return tuple(name for name, is_taken in taken.items() if is_taken)
