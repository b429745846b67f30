"""What a run is asked for, and what it may spend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import fem
from fem.solving import Solver
from jaxtt.learning import OVERSAMPLING

from ..discrete import DiscreteProblem
from ..estimators import RmsCertificate
from ..goals import Goal, Goals, Quantities, checked_quantities
from ..problems import Problem
from ..results import Step
from ..sampling import Keeper, Sampler
from . import steering
from .controller import Controller
from .limits import Limits, least_bytes, mesh_bytes, search_bytes, solution_bytes
from .paper_rules import PaperRules
from .plan import StepPlan
from .rules import Rules
from .settings import Settings
from .step_work import StepWork
from .tolerance import Bound, Tolerance
from .validating import tails_of


class Request:
    """A run's options, which stay the same through all steps. Its clock starts when it is made.

    Attributes:
        verifies: whether an independent check decides when the run ends. The paper has none.
        plans_ahead: whether the last step plans another too, from which a checkpoint can go on.
    """

    def __init__(
        self,
        settings: Settings,
        tol: Bound,
        rtol: Bound = None,
        *,
        seed: int = 0,
        certify: bool = False,
        goal: Quantities | None = None,
        solver: Solver | None = None,
        executor: Any = None,
        keeper: Keeper | None = None,
    ) -> None:
        self.sampler = Sampler(solver, executor, settings.batch_size, keeper)
        self.seed, self.certify, self.plans_ahead = seed, certify, keeper is not None
        self.limits, self._threads = Limits(settings), ThreadpoolController()
        self.quantities = checked_quantities(goal)
        self._has_one_goal, self.verifies = not isinstance(goal, Mapping), settings.rules != "paper"
        self.tolerance = Tolerance(tol, rtol, self.quantities)
        if self.quantities and certify:
            raise ValueError("certify bounds the energy error, not a goal's. Leave one out.")
        if self.quantities and settings.rules == "paper":
            raise ValueError("The paper's rules know no goal. Leave out one of the two.")
        self.rules: Rules[Any, Any, Any] = (
            PaperRules(settings)
            if settings.rules == "paper"
            else Controller(settings, self.quantities, self.tolerance)
        )

    def verified_target(self, flux: float, certificate: RmsCertificate | None) -> float:
        """Return the target in η's units. A certified run's tolerances are in the energy norm."""
        if certificate and certificate.energy:
            return self.tolerance.target(certificate.energy) * flux / certificate.energy
        return self.tolerance.target(flux)

    def as_asked(self, goals: dict[str, Goal]) -> Goals:
        return goals.get("goal") if self._has_one_goal else goals

    def first_plan(self, problem: Problem, degree: int) -> StepPlan:
        with self._threads.limit(limits=1):
            return self.rules.first_plan(DiscreteProblem(problem, fem.Space(problem.mesh, degree)))

    def affords(self, plan: StepPlan, history: Sequence[Step]) -> bool:
        """Whether the limits allow this step, by a forecast from the earlier ones."""
        if not history:
            return True
        nodes, solves = plan.space.elements.size, self.rules.pending_solves(plan, self.sampler)
        size: float = mesh_bytes(plan.space.elements, len(plan.space.laws))
        terms = plan.num_samples // OVERSAMPLING
        size += max(
            self.limits.cost_of_fit(history, plan.num_samples)[1],
            search_bytes(self.rules.settings, terms, len(plan.space.laws)),
        )
        size += solution_bytes(nodes, solves + len(plan.snapshots.solutions))
        seconds = self.limits.seconds_of_step(history, nodes, plan.num_samples, solves)
        return self.limits.allow(seconds, size)

    def may_cut(self, work: StepWork) -> bool:
        """Whether a late step is dropped. A first one is kept if it is small, or a user's solve."""
        elements, modes = work.discrete.elements, len(work.discrete.problem.laws)
        is_large = least_bytes(len(elements.dofs), *elements.kind, modes) > steering.SPARE_BYTES
        return bool(work.history) or (is_large and not self.sampler.is_foreign)

    def start_step(self, plan: StepPlan, history: tuple[Step, ...]) -> StepWork:
        rng = np.random.default_rng([self.seed, len(history)])
        sizes = (history[-1].goal_sizes or history[-1].flux) if history else 0.0
        rtol = self.tolerance.relative(sizes) if np.all(sizes) else 0.0
        rtol = min(rtol, 0.1) or steering.DEFAULT_RTOL
        tails = tails_of(plan.discrete.problem, rtol, plan.degrees) if self.verifies else None
        return StepWork(
            plan.discrete, history, rng, tails, self.sampler, self.limits, self._threads
        )
