"""The default rules: settle the mesh, build a reduced basis, and find the train from that.

After each step the measured parts of the error say which of these stages is repeated, and how
finely. The energy norm and goals differ only in what those parts are.
"""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

import fem
from jaxtt.backend import to_host
from jaxtt.learning import Design, constant_term

from ..discrete import DiscreteProblem
from ..estimators import MESH_WEIGHTS, SAFETY, SATURATIONS
from ..goals import Functionals, GoalSamples, Quantity, resolving
from ..sampling import ExactSamples, ProjectedSamples, Sampler, Snapshots, SpatialBasis
from ..surrogates import Estimate
from . import costs, steering
from .budget import ErrorBudget, remainder, revised_aim
from .discretising import first_space, is_confirmed, mesh_part, next_space
from .galerkin import GalerkinSweep
from .goal_fit import GoalFit, fitted_goals
from .goal_planning import goal_budget, planned_goals
from .limits import solution_bytes
from .marking import graded
from .plan import Plan
from .regression import Regression, samples_to_gain
from .settings import Settings
from .solution_fit import Method, SampleSource, SolutionFit, mean_field
from .step_work import StepWork
from .tolerance import Tolerance


class Controller:
    """Steers a run by its error in the energy norm, or in the ``quantities`` if there are any."""

    plan_type = Plan

    def __init__(
        self, settings: Settings, quantities: Mapping[str, Quantity], tolerance: Tolerance
    ) -> None:
        if quantities:  # Their errors count under the parameters' own law, and η is only reported.
            estimator = "sampled" if settings.estimator == "auto" else settings.estimator
            settings = replace(settings, estimator=estimator, fit_width=settings.fit_width or 0.0)
        self.settings, self._quantities, self._tolerance = settings, quantities, tolerance
        self._sweep, self._regression = GalerkinSweep(settings), Regression(settings)
        self._functionals: Functionals | None = None

    def first_plan(self, discrete: DiscreteProblem) -> Plan:
        elements = discrete.elements
        if (mesh := resolving(elements.mesh, self._quantities.values())) is not elements.mesh:
            discrete = DiscreteProblem(discrete.problem, fem.Space(mesh, elements.degree))
        if self._quantities:  # A goal that does not suit the mesh is refused before any solve.
            self._on(discrete)
        space = first_space(discrete, self.settings)
        return Plan(
            discrete=discrete,
            space=space,
            snapshots=Snapshots.unsolved(discrete.problem.centre, discrete.elements.size),
            num_samples=1,
            terms=constant_term(len(space.laws)),
            design=Design.empty(space.bases),
            method="galerkin",
        )

    def _on(self, discrete: DiscreteProblem) -> Functionals:
        if self._functionals is None or self._functionals.discrete is not discrete:
            self._functionals = Functionals(discrete, self._quantities)
        return self._functionals

    def _sweeps(self, plan: Plan) -> bool:
        """Whether the settings, the problem and the run so far call for a Galerkin sweep."""
        if self.settings.method != "auto":
            return self.settings.method == "galerkin"
        # A goal needs few terms, and a user's function of y may be dear, or jump in the tails.
        is_suited = not (self._quantities or plan.discrete.problem.is_opaque.any())
        return is_suited and plan.method == "galerkin" and not self.settings.asks_for_regression

    def _method(self, sweeps: bool) -> Method:
        return self._sweep if sweeps else self._regression

    def _projects(self, plan: Plan, sampler: Sampler) -> bool:
        if plan.accuracy is None or self.settings.projection is False:
            return False
        # A goal's fit needs many samples, and its validation many more.
        is_needed = self._sweeps(plan) or self._quantities or self.settings.projection is True
        return bool(is_needed) or sampler.is_foreign or plan.projection_pays

    def pending_solves(self, plan: Plan, sampler: Sampler) -> int:
        if plan.accuracy is None or self._projects(plan, sampler):
            return plan.snapshots.pending
        return max(plan.num_samples - len(plan.snapshots.solutions), 0)

    def sample(self, work: StepWork, plan: Plan) -> SampleSource:
        """Return the source of the fit's samples: a reduced basis, or the solver itself."""
        with work.phase("sample"):
            discrete, accuracy = work.discrete, plan.accuracy or 0.0
            if not self._projects(plan, work.sampler):
                # Without the dual solutions, what the basis misses counts to the first order.
                missed = steering.BASIS_SHARE * accuracy ** (2 if self._quantities else 1)
                return ExactSamples(SpatialBasis(discrete, missed), plan.snapshots, work.solve)
            if self._quantities:
                missed, share, duals = steering.DUAL_BASIS_SHARE, 1.0, self._on(discrete)
                field_share = min(steering.FIELD_SHARE, steering.GOAL_FIELD * accuracy)
            else:
                missed, share, duals = steering.BASIS_SHARE, steering.PROJECTION_SHARE, None
                field_share = steering.SWEPT_FIELD if self._sweeps(plan) else steering.FIELD_SHARE
            basis = SpatialBasis(discrete, missed * accuracy)
            samples = ProjectedSamples(discrete, basis, plan.snapshots, work.solve, duals)
            samples.enrich(
                lambda mesh: share * _revised(plan, mesh),
                field_share * share * accuracy,
                partial(work.points, plan.space.bases, plan.terms),
                work.rng,
                _within_limits(work, plan, basis),
            )
            return samples

    def fit(self, work: StepWork, plan: Plan, samples: SampleSource) -> SolutionFit:
        if self._quantities:
            goals = GoalSamples(self._on(work.discrete), samples)
            names, own = list(self._quantities), self._sweep if self._sweeps(plan) else None
            return fitted_goals(work, plan, goals, names, self._tolerance, self._regression, own)
        if plan.accuracy is None:
            with work.phase("fit"):
                return mean_field(plan, samples)
        if isinstance(samples, ProjectedSamples):
            plan = replace(plan, accuracy=_revised(plan, samples.mesh_error))
        return self._method(self._sweeps(plan)).fit(work, plan, samples)

    def refine(
        self, work: StepWork, plan: Plan, fit: SolutionFit, estimate: Estimate, target: float
    ) -> Plan:
        estimate = to_host(estimate)
        if isinstance(fit, GoalFit):
            budget, indicators, targets = goal_budget(plan, fit, self._tolerance, target)
        else:
            budget, indicators = _energy_budget(plan, estimate, target)
        steered = self._method(self._sweeps(plan) and not self._quantities)
        gain = budget.fit / (budget.target or 1.0)
        budget = replace(budget, most_gain=steered.most_gain(fit, gain))
        if not fit.is_mean_field and steered.is_dear(fit, gain):
            budget = replace(budget, share=steering.DEAR_MESH_AIM * budget.share)

        following, settled = self._on_next_mesh(plan, fit, estimate, budget, indicators)
        # The mean field serves only to find the mesh: no run with parameters ends on it.
        is_due = settled.is_mesh_within or settled.fit > settled.fit_aim
        if fit.is_mean_field and not (plan.space.laws and is_due):
            return following
        if isinstance(fit, GoalFit):
            return planned_goals(following, fit, estimate, settled, targets, self._regression)
        part = settled.fit
        if fit.method == "galerkin" and not is_confirmed(plan.space):
            # The few points of a steering estimate add far more for chance than the last will.
            part = min(part, steering.CONFIRMED_CHANCE * SAFETY * float(estimate.alg))
        return self._planned_solution(following, fit, estimate, settled, part)

    def _on_next_mesh(
        self,
        plan: Plan,
        fit: SolutionFit,
        estimate: Estimate,
        budget: ErrorBudget,
        indicators: Float[np.ndarray, " m"],
    ) -> tuple[Plan, ErrorBudget]:
        """Return the plan on a mesh that is refined if need be, and the errors expected there."""
        discrete, snapshots = plan.discrete, fit.snapshots
        if budget.needs_finer_mesh:
            factor = (budget.mesh_aim / budget.mesh) ** (1 / budget.order)
            elements, factor = graded(
                discrete.elements, indicators, factor, self.settings.mesh_share, fit.rates
            )
            discrete = DiscreteProblem(discrete.problem, elements)
            snapshots = Snapshots.unsolved(fit.anchors, elements.size)
            budget = replace(budget, mesh=factor**budget.order * budget.mesh)
        space, relative_error = next_space(discrete, plan.space, estimate, self.settings)
        plan = replace(plan, discrete=discrete, space=space, snapshots=snapshots)
        return replace(plan, relative_error=relative_error, design=fit.design), budget

    def _planned_solution(
        self, plan: Plan, fit: SolutionFit, estimate: Estimate, budget: ErrorBudget, part: float
    ) -> Plan:
        """Return the plan whose accuracy and method should take the fit's ``part`` to its aim."""
        flux = float(estimate.flux) or 1.0
        overestimate = max(part / flux / (fit.error or math.inf), 1.0)
        expected = overestimate
        if fit.is_mean_field:
            expected = steering.FIRST_OVERESTIMATE[fit.surrogate.space.estimator]
        accuracy = max(min(budget.fit_aim / flux or 1.0, 1.0) / expected, 1e-14)

        is_projectable = overestimate < steering.SKEWED
        # A sweep has only the affine decomposition, which fails in a strong field's tails.
        has_failed = fit.method == "galerkin" and not (is_projectable and fit.is_on_target)
        sweeps = self._sweeps(plan) and not (has_failed and self.settings.method == "auto")
        terms, samples = self._method(sweeps).prepared(plan, fit, estimate, accuracy)
        # Only an estimator that has not been corrected can be asked before the sweep.
        is_asked = sweeps and plan.space.estimator == "sampled" and fit.rates is None
        return replace(
            plan,
            aim=budget.aim / flux if is_asked and estimate.flux else None,
            method="galerkin" if sweeps else "regression",
            terms=terms,
            num_samples=samples,
            accuracy=accuracy,
            overestimate=expected,
            projection_pays=is_projectable and _projection_pays(plan, fit, budget, samples),
        )


def _revised(plan: Plan, bubbles: float) -> float:
    """Return the accuracy for a step whose reduced solutions show this error of the mesh."""
    assert plan.accuracy is not None
    if plan.aim is None:
        return plan.accuracy
    weight = plan.space.mesh_weight / MESH_WEIGHTS[plan.kind]
    mesh = weight * SAFETY * SATURATIONS[plan.kind] * bubbles
    return revised_aim(plan.accuracy * plan.overestimate, plan.aim, mesh) / plan.overestimate


def _energy_budget(
    plan: Plan, estimate: Estimate, target: float
) -> tuple[ErrorBudget, Float[np.ndarray, " m"]]:
    """Return the parts of η, and the cells' squared indicators."""
    mesh, power = mesh_part(plan.space, estimate)
    fit, share = remainder(float(estimate.total), mesh, power), steering.MESH_AIMS[plan.kind]
    budget = ErrorBudget(target=target, mesh=mesh, fit=fit, share=share, power=power)
    return budget, np.asarray(estimate.per_triangle) ** 2


def _projection_pays(plan: Plan, fit: SolutionFit, budget: ErrorBudget, samples: float) -> bool:
    """Whether it does for a regression with our own solver, on the run's last mesh and samples."""
    (dimension, degree), aim = plan.kind, budget.mesh_aim
    growth = max(budget.mesh / aim if aim else 1, 1) ** (dimension / degree)
    samples = max(samples, samples_to_gain(fit, budget.fit / (budget.last_fit_aim or 1.0)))
    if not fit.is_mean_field and not plan.projection_pays:
        samples /= steering.RELUCTANCE
    return costs.projection_pays(samples, growth * plan.space.elements.size, dimension)


def _within_limits(work: StepWork, plan: Plan, basis: SpatialBasis) -> Callable[[int], bool]:
    """Return a test of whether the step can afford so many more solves for its basis."""
    nodes, batches = work.discrete.elements.size, itertools.count(1)
    start = time.perf_counter() - work.seconds["solve"]

    def allows(solves: int) -> bool:
        checking = (time.perf_counter() - work.seconds["solve"] - start) / next(batches)
        rest = work.limits.seconds_of_step(work.history, nodes, plan.num_samples, 0)
        seconds = solves * work.seconds_per_solve() + 2 * checking + rest
        return work.limits.allow(seconds, solution_bytes(nodes, solves + len(basis)))

    return allows
