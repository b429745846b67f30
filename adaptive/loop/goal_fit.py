"""The goals' functions, and their errors."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxtt.learning import Expansion, ValidationPoints, to_cores
from jaxtt.polynomials import Basis, Constant, FunctionalTT, Variables
from jaxtt.trains import TT

from ..discrete import POINTS
from ..goals import MEAN_ERRORS, Check, Goal, GoalErrors, GoalSamples
from . import steering
from .plan import Plan
from .regression import Regression, padded, relative_rounding
from .solution_fit import Method, SolutionFit, mean_field
from .step_work import StepWork
from .tolerance import Tolerance


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalFit(SolutionFit):
    steered: Expansion | None
    """Of the goals over the errors that they were allowed. None for the mean field."""
    check: Check
    errors: GoalErrors


def fitted_goals(
    work: StepWork,
    plan: Plan,
    samples: GoalSamples,
    names: Sequence[str],
    tolerance: Tolerance,
    regression: Regression,
    method: Method | None,
) -> GoalFit:
    """Fit and check the goals. The solution shares their terms, unless it has a ``method``."""
    variables, steered = Variables(plan.space.laws, plan.space.names), None
    if plan.accuracy is None:
        with work.phase("fit"):
            fit, values = mean_field(plan, samples.source), samples(work.discrete.problem.centre)
            functions = [_constant(value, variables) for value in values[0]]
            left_out, noise = np.zeros(len(names)), np.full(len(names), np.inf)
    else:
        fit, steered = _learned(work, plan, samples, regression)
        if method is not None:
            own = method.fit(work, replace(plan, accuracy=fit.error), samples.source)
            fit = replace(fit, surrogate=own.surrogate, method=own.method)
        if fit.reduction:
            fit = replace(fit, reduction=replace(fit.reduction, outputs=samples.outputs))
        with work.phase("fit"):
            each = [steered.of_outputs([k], unit) for k, unit in enumerate(plan.allowed)]
            functions = list(
                map(partial(_function, variables, plan.space.bases), each, plan.allowed)
            )
            left_out = np.array([expansion.error for expansion in each])
            noise = np.sqrt([expansion.noise[0] for expansion in each])

    with work.phase("estimate"):
        check = Check(samples, functions, left_out, noise, work.tails)
        draw = partial(work.points, variables.laws, fit.terms)
        targets = tolerance.targets([Goal(function, 0.0).rms for function in functions])
        scatter = samples.functionals.is_expected * left_out / targets.clip(1e-150)
        check.validate(draw(_validating_count(fit.num_samples, scatter.max())))
        errors = _checked(work, check, partial(draw, POINTS), targets)
    fit = replace(fit, goals=_goals(names, check, errors))
    return GoalFit(**vars(fit), steered=steered, check=check, errors=errors)


def with_errors(fit: GoalFit, errors: GoalErrors) -> GoalFit:
    return replace(fit, errors=errors, goals=_goals(list(fit.goals), fit.check, errors))


def _goals(names: Sequence[str], check: Check, errors: GoalErrors) -> dict[str, Goal]:
    own, total, spread = (
        errors.beside(errors.scatter),
        errors.total.tolist(),
        errors.spread.tolist(),
    )
    return {
        name: Goal(check.functions[k].with_error(own[k]), total[k], spread_error=spread[k])
        for k, name in enumerate(names)
    }


def goal_targets(
    goals: Mapping[str, Goal], errors: GoalErrors, tolerance: Tolerance
) -> Float[np.ndarray, " goals"]:
    """Return positive targets. A function that is still far off has the size of its checks."""
    sizes = [
        max(goal.rms, size) if goal.error > goal.rms / 2 else goal.rms
        for goal, size in zip(goals.values(), errors.sizes, strict=True)
    ]
    return np.maximum(tolerance.targets(sizes), 1e-13 * errors.products + 1e-150)


def _learned(
    work: StepWork, plan: Plan, samples: GoalSamples, regression: Regression
) -> tuple[SolutionFit, Expansion]:
    """The solution shares the goals' terms and points, but hardly steers them."""
    source, count, units = samples.source, len(plan.allowed), []

    def values(y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n k"]:
        goals, coordinates = samples(y) / plan.allowed, padded(source(y))
        norm = math.sqrt((coordinates**2).sum(axis=1).mean() + source.basis.lift_square) or 1.0
        units.append(norm / steering.SOLUTION_WEIGHT)
        return np.hstack([goals, coordinates / units[-1]])

    design, steered = regression.grown(work, plan, source, values, lambda _: 1.0, 1.0)
    solution = steered.of_outputs(slice(count, None), units[-1])
    return regression.trained(work, plan, source, design, solution), steered


def _function(
    variables: Variables, bases: Sequence[Basis], expansion: Expansion, allowed: float
) -> FunctionalTT:
    terms, coefficients = expansion.shrunk()
    tol = steering.SAMPLED_ROUNDING * max(expansion.error, 0.01 * allowed)
    tol = relative_rounding(tol, coefficients)
    cores = to_cores(terms, coefficients, terms.max(axis=0) + 1, tol)
    for k, (basis, law) in enumerate(zip(bases, variables.laws, strict=True)):
        if basis != law:  # Settings.fit_width has widened it.
            cores[k] = basis.change_to(law, cores[k].shape[1]) @ cores[k]
    return FunctionalTT(TT(cores), variables)


def _constant(value: float, variables: Variables) -> FunctionalTT:
    cores = [np.full((1, 1, 1), value), *[np.ones((1, 1, 1))] * (len(variables) - 1)]
    return (FunctionalTT if len(variables) else Constant)(TT(cores), variables)


def _validating_count(samples: int, scatter: float) -> int:
    """``scatter`` is the fit's error over the target of a mean, which these points must reach."""
    least, most = steering.VALIDATING_POINTS
    for_mean = min(MEAN_ERRORS * scatter / steering.MEAN_AIM, 1e6) ** 2
    count = max(least, min(samples / 2, most), min(for_mean, steering.MEAN_POINTS * samples))
    return int(count) // 2 * 2


def _checked(
    work: StepWork,
    check: Check,
    draw: Callable[[], ValidationPoints],
    targets: Float[np.ndarray, " goals"],
) -> GoalErrors:
    """Further batches follow while the run may end, and chance could decide whether it does."""
    for batch in range(1, steering.MOST_CHECKS + 1):
        start = time.perf_counter()
        check.add(points := draw())
        errors, likely = check.errors(), check.errors(0).excesses(targets)
        is_sure = batch > 1 and errors.excesses(targets).max() <= 1
        if is_sure or likely.max() > (steering.AIM if batch > 1 else 1) or len(points.y) == 1:
            break
        if not work.limits.allow(time.perf_counter() - start, 0):
            break
    return errors
