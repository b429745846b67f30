"""From the goals' errors to the next plan. Errors are in units of each goal's own target."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtt.learning import Terms, more_terms

from ..surrogates import Estimate
from . import steering
from .budget import ErrorBudget
from .goal_fit import GoalFit, goal_targets
from .plan import Plan
from .regression import Regression
from .tolerance import Tolerance

Each = Float[np.ndarray, " goals"]


def goal_budget(
    plan: Plan, fit: GoalFit, tolerance: Tolerance, target: float
) -> tuple[ErrorBudget, Float[np.ndarray, " m"], Each]:
    """Return the worst goal's parts, the cells' indicators, and the goals' absolute targets.

    ``target`` is the share of their tolerances to aim for.
    """
    errors = fit.errors
    whole = target * goal_targets(fit.goals, errors, tolerance)
    of_spreads = target * errors.spread_targets
    # Only that share of the mesh's error which varies with y counts in the spread.
    share_varying = (errors.varying / errors.mesh.clip(1e-300)).clip(1e-16)
    targets, of_mesh = np.minimum(whole, [of_spreads, of_spreads / share_varying])
    budget = ErrorBudget(
        target=1.0,
        mesh=float((errors.mesh / of_mesh).max()),
        fit=float((errors.fit / targets).max()),
        share=steering.GOAL_MESH_AIMS[plan.kind],
        order=2,
        projection=float((errors.projection / targets).max()),
        reserve=steering.GOAL_PROJECTION,
    )
    return budget, (errors.cells / of_mesh[:, None]).max(axis=0), targets


def planned_goals(
    plan: Plan,
    fit: GoalFit,
    estimate: Estimate,
    budget: ErrorBudget,
    targets: Each,
    regression: Regression,
) -> Plan:
    """Return the plan with the terms and the accuracies that should meet the budget."""
    terms, allowed = _terms(plan, fit, estimate, budget.fit_aim * targets, regression)
    samples = regression.growth(plan.discrete).samples_for(len(terms))
    return replace(
        plan,
        terms=terms,
        num_samples=max(samples, len(fit.design.y)),
        allowed=tuple(allowed.tolist()),
        accuracy=_accuracy(plan, fit, budget.reserve * max(budget.mesh, 1) * targets),
    )


def _terms(
    plan: Plan, fit: GoalFit, estimate: Estimate, wanted: Each, regression: Regression
) -> tuple[Terms, Each]:
    """Also return the fit's own errors at which its checked ones should be the ``wanted`` ones."""
    errors = fit.errors
    # A mean gains twice from more samples: by the fit, and by the points that validate it.
    powers = np.where(errors.is_expected, 0.5, 1.0)
    wanted = wanted**powers * errors.fit.clip(1e-150) ** -powers * errors.scatter.clip(1e-150)
    if fit.steered is None:
        first = regression.first_terms(plan, estimate)
        return first, wanted / steering.FIRST_OVERESTIMATE["sampled"]
    # Goals share the terms, so the one that is furthest from its target sets the pace.
    room = float((wanted / errors.scatter.clip(1e-150)).min())
    pace = room * fit.steered.error
    share = pace * (plan.allowed / wanted).max()
    allowed = wanted * np.clip(share, 1 / steering.SKEWED, math.sqrt(len(wanted)))
    if room >= 1:
        return fit.terms, allowed
    more = more_terms(fit.steered, pace, regression.growth(plan.discrete))
    return np.vstack([fit.terms, more]), allowed


def _accuracy(plan: Plan, fit: GoalFit, allowed: Each) -> float:
    """Return the projection's relative energy error, whose square its error in a goal follows."""
    if plan.accuracy is None:
        accuracy = math.sqrt((allowed / fit.errors.products.clip(1e-300)).min())
    else:
        gain = math.sqrt((allowed / fit.errors.projection.clip(1e-300)).min())
        accuracy = min(fit.sample_error or math.inf, plan.accuracy) * gain
        accuracy = float(np.clip(accuracy, plan.accuracy / steering.MOST_GAIN, 2 * plan.accuracy))
    return float(np.clip(accuracy, 1e-7, steering.FIRST_ERROR))
