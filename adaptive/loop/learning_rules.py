"""The default rules: the mesh and the fit each get a share of the tolerance, and aim for it."""

import math
from dataclasses import dataclass

import numpy as np

from jaxtt import learning
from jaxtt._arrays import to_host
from jaxtt.learning import Design, Growth, Terms

from .._settings import Settings
from .._solver import Sampler
from ..estimators import Estimate
from ..sampling import Snapshots
from . import costs, estimating, learning_fit
from .learning_fit import LearnedFit
from .marking import doerfler, graded
from .plan import LearningPlan, Level
from .rules import Work

_MAX_DEGREE = 100  # in one parameter; beyond it, Hermite polynomials leave the float range
_AIM = 0.92  # of the target, so that the next estimate is likely to be below it
_MESH_AIMS = {1: 0.7, 2: 0.5, 3: 0.5}  # of the target, by degree; linear elements are dear
_DEAR_MESH_AIM = 0.6  # of that, where the fit is dear: its cost grows with the samples' cube
_MESH_SLACK = 1.2  # the mesh stays while its part is within this factor of its aim
_MESH_LEAD = 5  # it waits while the rest is so many times its part, which that would blur
_MOST_GAIN = 4  # in one step, the fit aims no further below its part of η
_FIRST_OVERESTIMATE = {"exact": 2.0, "sampled": 1.6}  # that part over the fit's error, until known
_SKEWED = 15  # beyond this overestimate, far tails rule the fit, where projections are not checked
_RELUCTANCE = 2  # a run that has solved for every sample keeps to that, unless it is far dearer
_RATE = 0.8  # errors fall about as this power of the number of samples


@dataclass(frozen=True, eq=False)
class LearningRules:
    """Learned terms at weighted samples, which are projected where that pays."""

    settings: Settings

    def first_plan(self, level: Level) -> LearningPlan:
        space = estimating.first_space(level, self.settings)
        return LearningPlan(
            space=space,
            snapshots=Snapshots.unsolved(level.problem.field._centre, level.elements.size),
            num_samples=1,
            terms=learning.constant_term(len(space.laws)),
            design=Design.empty(space.bases),
        )

    def pending_solves(self, plan: LearningPlan, sampler: Sampler) -> int:
        is_foreign = sampler.solver is not None
        if plan.goal is None or learning_fit.is_projected(plan, self.settings, is_foreign):
            return plan.snapshots.pending
        return max(plan.num_samples - len(plan.snapshots.solutions), 0)

    def fit(self, work: Work, plan: LearningPlan) -> LearnedFit:
        if plan.goal is None:
            with work.phase("fit"):
                return learning_fit.mean_field(work, plan)
        return learning_fit.learned(work, plan, self._growth(work.level), self.settings)

    def refine(
        self, work: Work, plan: LearningPlan, fit: LearnedFit, estimate: Estimate, target: float
    ) -> tuple[LearningPlan, Level, list[int]]:
        level, snapshots, estimate = work.level, fit.snapshots, to_host(estimate)
        total, degree = float(estimate.total), level.elements.degree
        mesh, power = estimating.mesh_part(plan.space, estimate)

        def beside(part: float, whole: float = _AIM * target) -> float:
            return max(whole**power - part**power, 0.0) ** (1 / power)

        rest = beside(mesh, total)
        is_dear = (
            bool(fit.expansion) and _samples_to_gain(fit, rest, target) > learning_fit.DEAR / 2
        )
        share = _MESH_AIMS[degree] * (_DEAR_MESH_AIM if is_dear else 1)
        aim = max(share * target, beside(rest))
        last_nodes = level.elements.size * max(mesh / aim if aim else 1, 1) ** (2 / degree)
        if mesh > min(_MESH_SLACK * aim, _AIM * target) and _MESH_LEAD * mesh > rest:
            squares = np.asarray(estimate.per_triangle) ** 2
            elements, factor = graded(level.elements, squares, aim / mesh, self.settings.mesh_share)
            level, mesh = Level(level.problem, elements), factor * mesh
            snapshots = Snapshots.unsolved(fit.anchors, elements.size)

        # Solves on a mesh that will be left are kept few.
        final = beside(min(mesh, _MESH_SLACK * aim), _AIM * target) or beside(share * target)
        wanted = max(final, rest / _MOST_GAIN, mesh if mesh > _AIM * target else 0.0)
        terms, goal = self._terms_and_goal(level, plan, fit, estimate, rest, wanted)
        samples = max(self._growth(level).samples_for(len(terms)), len(fit.design.y)) if goal else 1
        space, relative_error = estimating.next_space(level, plan.space, estimate, self.settings)
        last_samples = max(samples, _samples_to_gain(fit, rest, final))
        if fit.expansion and not plan.projection_pays:
            last_samples /= _RELUCTANCE
        following = LearningPlan(
            space=space,
            snapshots=snapshots,
            num_samples=samples,
            relative_error=relative_error,
            terms=terms,
            design=fit.design,
            goal=goal,
            projection_pays=_overestimate(fit, rest, estimate) < _SKEWED
            and costs.projection_pays(last_samples, last_nodes),
        )
        return following, level, terms.max(axis=0).tolist()

    def _terms_and_goal(
        self,
        level: Level,
        plan: LearningPlan,
        fit: LearnedFit,
        estimate: Estimate,
        rest: float,
        wanted: float,
    ) -> tuple[Terms, float | None]:
        """What should take the ``rest`` of η, beside the mesh's part, to the ``wanted`` size."""
        flux, growth = float(estimate.flux) or 1.0, self._growth(level)
        if fit.expansion is None:
            if rest <= wanted or not plan.space.laws:
                return fit.terms, None
            squares = np.asarray(estimate.per_mode) ** 2
            modes = doerfler(squares, self.settings.mode_share * squares.sum())
            linear = np.eye(len(squares), dtype=int)[modes[squares[modes] > 0]]
            goal = min(wanted / flux, 1.0) / _FIRST_OVERESTIMATE[plan.space.estimator]
            return np.vstack([fit.terms, linear]), goal
        goal = max(min(wanted / flux, 1.0) / _overestimate(fit, rest, estimate), 1e-14)
        allowed = fit.norm * learning_fit.fit_goal(goal, min(fit.sample_error, goal / 3))
        if fit.expansion.error <= allowed:
            return fit.terms, goal
        return np.vstack([fit.terms, learning.more_terms(fit.expansion, allowed, growth)]), goal

    def _growth(self, level: Level) -> Growth:
        settings = self.settings
        return Growth(
            max_degrees=np.where(level.problem.field._is_idle(level.table), 0, _MAX_DEGREE),
            rate=settings.sample_growth,
            share=settings.mode_share,
            lookahead=settings.lookahead,
            min_eigenvalue=settings.min_eigenvalue,
            least_samples=settings.initial_samples,
        )


def _overestimate(fit: LearnedFit, rest: float, estimate: Estimate) -> float:
    """How far the error that counts is above the fit's own."""
    return max(rest / (float(estimate.flux) or 1.0) / (fit.error or math.inf), 1.0)


def _samples_to_gain(fit: LearnedFit, error: float, wanted: float) -> float:
    return max(fit.num_samples, 20) * (error / (wanted or 1.0)) ** (1 / _RATE)
