"""What a run is asked for, and what it may spend."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import fem
from fem.solving import Solver
from jaxtt.learning import OVERSAMPLING, fit_bytes

from ..discrete import DiscreteProblem
from ..goals import Goal, Goals, Quantities, checked_quantities
from ..problems import Problem
from ..results import Step
from ..sampling import Keeper, Sampler
from . import steering
from .goal_rules import GoalRules
from .learning_rules import LearningRules
from .limits import Limits, mesh_bytes, solution_bytes
from .paper_rules import PaperRules
from .plan import StepPlan
from .rules import Rules
from .settings import Settings
from .step_work import StepWork

_RULES: dict[str, Callable[[Settings], Rules[Any, Any, Any]]] = {
    "default": LearningRules,
    "paper": PaperRules,
}


class Request:
    """It stays the same through all steps, and its clock starts when it is made.

    Attributes:
        plans_ahead: whether the last step plans another too, from which a checkpoint can go on.
    """

    def __init__(
        self,
        settings: Settings,
        tol: float | None,
        rtol: float | None = None,
        *,
        seed: int = 0,
        certify: bool = False,
        goal: Quantities | None = None,
        solver: Solver | None = None,
        executor: Any = None,
        keeper: Keeper | None = None,
    ) -> None:
        self.sampler = Sampler(solver, executor, settings.batch_size, keeper)
        for name, value in (("tol", tol), ("rtol", rtol)):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise ValueError(
                    f"The tolerance {name} must be a positive, finite number, got {value!r}."
                )
        self._tol, self._rtol = tol or 0.0, rtol or (0.0 if tol else steering.DEFAULT_RTOL)
        self.seed, self.certify, self.plans_ahead = seed, certify, keeper is not None
        self.limits, self._threads = Limits(settings), ThreadpoolController()
        self.quantities, self._has_one_goal = (
            checked_quantities(goal),
            not isinstance(goal, Mapping),
        )
        if self.quantities and certify:
            raise ValueError("certify bounds the energy error, not a goal's. Leave one out.")
        self.rules: Rules[Any, Any, Any] = (
            GoalRules(settings, self.quantities, self.target)
            if self.quantities
            else _RULES[settings.rules](settings)
        )

    def target(self, size: float) -> float:
        """The error that ends the run, for a solution or a goal of this size."""
        return max(self._tol, self._rtol * float(size))

    def progress(self, step: Step) -> float:
        """What is to fall: η, or the largest of the goals' errors over their targets."""
        return max(map(self.excess, step.goal_errors, step.goal_sizes), default=step.total)

    def excess(self, error: float, size: float) -> float:
        return error / (self.target(size) or 1e-150)

    def as_asked(self, goals: dict[str, Goal]) -> Goals:
        return goals.get("goal") if self._has_one_goal else goals

    def first_plan(self, problem: Problem, degree: int) -> StepPlan:
        with self._threads.limit(limits=1):
            return self.rules.first_plan(DiscreteProblem(problem, fem.Space(problem.mesh, degree)))

    def affords(self, plan: StepPlan, history: Sequence[Step]) -> bool:
        """The first step is always taken."""
        if not history:
            return True
        nodes, solves = plan.space.elements.size, self.rules.pending_solves(plan, self.sampler)
        size = mesh_bytes(plan.space.elements, len(plan.space.laws))
        size += fit_bytes(plan.num_samples // OVERSAMPLING)
        size += solution_bytes(nodes, solves + len(plan.snapshots.solutions))
        seconds = self.limits.seconds_of_step(history, nodes, plan.num_samples, solves)
        return self.limits.allow(seconds, size)

    def start_step(self, plan: StepPlan, history: tuple[Step, ...]) -> StepWork:
        rng = np.random.default_rng([self.seed, len(history)])
        return StepWork(plan.discrete, history, rng, self.sampler, self.limits, self._threads)
