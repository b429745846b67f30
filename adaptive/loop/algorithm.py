"""The paper's Algorithm 3."""

from collections.abc import Iterator
from dataclasses import replace

from .estimating import estimated
from .plan import StepPlan
from .request import Request
from .verdict import Verdict, judged_step


def steps(request: Request, plan: StepPlan, verdict: Verdict) -> Iterator[tuple[Verdict, StepPlan]]:
    """After each step, where the run stands, and the plan from which it can go on."""
    rules = request.rules
    while not verdict.is_final and request.affords(plan, verdict.history):
        work = request.start_step(plan, verdict.history)
        samples = rules.sample(work, plan)
        fit = rules.fit(work, plan, samples)
        surrogate, estimate = estimated(request, work, plan, fit)
        verdict, target = judged_step(request, work, verdict, fit, surrogate, estimate)
        if verdict.is_sound and (request.plans_ahead or not verdict.is_final):
            with work.phase("refine"):
                plan = replace(plan, space=surrogate.space)
                plan = rules.refine(work, plan, fit, estimate, target)
            verdict = verdict.with_decision(fit, plan)
        yield verdict, plan
