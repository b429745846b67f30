"""One step of the paper's Algorithm 3: solve, estimate, mark and refine."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import ThreadpoolController

import fem

from . import _certificate, _fitting, _refinement, _sampling, _stopping
from ._certificate import Certifier, RmsCertificate
from ._estimator import Estimate, Estimator
from ._plan import Plan, Samples
from ._problem import Problem
from ._result import Result, Step
from ._settings import Settings
from ._setup import Setup
from ._solver import Sampler, disagreement
from ._space import Space
from ._surrogate import Surrogate

_FIRST_ERROR = 0.1  # stands in for η over the flux before there is an estimate
_COMPRESSION = 3  # times the rounding; what is dropped joins η in squares, and hardly shows
_NEAR = 4  # a certified run takes smaller steps within this factor of its goal
_PILOT_SAMPLES = 32
_PHASES = ("sample", "solve", "fit", "estimate", "certify", "refine")


@dataclass(frozen=True, eq=False)
class Run:
    """What stays the same through all steps."""

    settings: Settings
    tolerance: _stopping.Tolerance
    sampler: Sampler
    seed: int
    certify: bool
    plans_ahead: bool
    """Whether the last step plans another one too, from which a checkpoint can go on."""
    threads: ThreadpoolController = field(default_factory=ThreadpoolController)

    def judge(self, result: Result, mismatch: str | None = None) -> tuple[Result, bool]:
        return _stopping.judged(result, self.tolerance, self.certify, self.settings, mismatch)


@dataclass(frozen=True, eq=False)
class State:
    """Where a run stands between two steps."""

    plan: Plan
    setup: Setup
    result: Result | None = None
    is_final: bool = False
    is_sound: bool = True
    """False if the solver is at fault, so that its samples must not be kept."""


def first_state(problem: Problem, degree: int, settings: Settings) -> State:
    """The paper starts linear in the first mode. The default starts from the mean field alone."""
    setup = Setup(problem, fem.Space(problem.mesh, degree))
    space = Space.of(setup, settings, settings.field_tol or settings.rounding * _FIRST_ERROR)
    expected = tuple(
        np.ones(1 + (mode == 0 and settings.rules == "paper")) for mode in range(len(space.laws))
    )
    plan = Plan(space, expected, settings.initial_samples, Samples.none(space), _FIRST_ERROR)
    return State(plan, setup)


def take_step(run: Run, state: State) -> State:
    plan, setup, settings = state.plan, state.setup, run.settings
    history = state.result.history if state.result else ()
    rng, is_paper = np.random.default_rng([run.seed, len(history)]), settings.rules == "paper"
    seconds = dict.fromkeys(_PHASES, 0.0)

    @contextmanager
    def phase(name: str) -> Iterator[None]:
        start = time.perf_counter()
        # XLA brings its own threads, and idle BLAS threads would spin against them.
        with run.threads.limit(limits=None if name == "solve" else 1):
            yield
        seconds[name] += time.perf_counter() - start

    with phase("sample"):
        choose = _sampling.plain_design if is_paper else _sampling.christoffel_design
        design = choose(plan, settings, rng)
    with phase("solve"):
        solutions = plan.samples.solutions
        if len(fresh := design.y[len(solutions) :]):
            solutions = np.vstack([solutions, run.sampler(setup, fresh, len(solutions))])
        samples = Samples(design.y, design.origins, solutions)
    with phase("fit"):
        fit = _fitting.fit(setup, plan, design, solutions, settings, rng)
    with phase("estimate"):
        surrogate, estimate = Estimator._of(setup, plan.space)._compress_and_estimate(
            fit.surrogate, _COMPRESSION * min(settings.rounding, 0.05) * plan.relative_error
        )
        foreign = run.sampler.solver is not None
        residual = disagreement(setup, design.y, design.weights, solutions) if foreign else 0.0
    with phase("certify"):
        certificate, target = _certificate_and_target(run, setup, surrogate, estimate, rng)

    step = _record(len(history), surrogate, estimate, len(design.y), len(fresh), seconds)
    mismatch = _stopping.mismatch(residual, step, target, plan.space.mesh_weight)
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
        return State(plan, setup, result, is_final=True, is_sound=not mismatch)

    with phase("refine"):
        if is_paper:
            marks = _refinement.paper_marks(plan, fit, estimate, settings, rng)
        else:
            aim = 0.0 if result.converged or _stopping.is_stalled(latest.history, 3) else target
            is_near = run.certify and step.total < _NEAR * aim
            marks = _refinement.default_marks(plan, fit, estimate, aim, settings, gentle=is_near)
        following, setup = _refinement.refine(setup, plan, samples, fit, estimate, marks, settings)
    if not is_final:
        step = replace(step, decision=_decision(plan, marks, step))
    return State(following, setup, replace(result, history=(*history, step)), is_final)


def _certificate_and_target(
    run: Run, setup: Setup, surrogate: Surrogate, estimate: Estimate, rng: np.random.Generator
) -> tuple[RmsCertificate | None, float]:
    """The certificate if one is wanted, and the value of η at which the run is likely to end."""
    if not run.certify:
        return None, run.tolerance.target(float(estimate.flux))
    certifier = Certifier(setup.problem, setup.elements)
    # A few samples steer. Only a step that may be the last gets a full set of fresh ones.
    for count in (_PILOT_SAMPLES, _certificate.NUM_SAMPLES):
        found = certifier.rms(surrogate, count, _certificate.CONFIDENCE, rng)
        wanted = run.tolerance.target(found.energy)
        if found.rms > wanted and found.lower > 0.9 * wanted:
            break
    return found, float(estimate.total) * wanted / (min(found.upper, 1.2 * found.rms) or 1.0)


def _record(
    number: int,
    surrogate: Surrogate,
    estimate: Estimate,
    samples: int,
    solves: int,
    seconds: dict[str, float],
) -> Step:
    elements = surrogate.space.elements
    return Step(
        number=number,
        triangles=len(elements.mesh.triangles),
        nodes=elements.size,
        degrees=surrogate.degrees,
        ranks=surrogate.ranks,
        dofs=surrogate.dofs,
        samples=samples,
        solves=solves,
        total=float(estimate.total),
        det=float(estimate.det),
        sto=float(estimate.sto),
        alg=float(estimate.alg),
        decision=(),
        seconds=seconds,
    )


def _decision(plan: Plan, marks: _refinement.Marks, step: Step) -> tuple[str, ...]:
    taken = {
        "mesh": len(marks.triangles) > 0,
        "degrees": any(plan.sizes[mode] > 1 for mode in marks.modes),
        "modes": any(plan.sizes[mode] == 1 for mode in marks.modes),
        "samples": marks.num_samples > step.samples,
    }
    return tuple(name for name, is_taken in taken.items() if is_taken)
