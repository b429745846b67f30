"""When a run ends, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from ._estimator import Estimate
from ._result import Step
from ._settings import Settings

_DEFAULT_RTOL = 1e-2
_PROGRESS = 0.97  # a step makes progress if η falls below this share of the best so far


@dataclass(frozen=True)
class Tolerance:
    """η must fall to ``absolute``, or to ``relative`` times the flux."""

    absolute: float
    relative: float

    @classmethod
    def of(cls, tol: float | None, rtol: float | None) -> "Tolerance":
        for name, value in (("tol", tol), ("rtol", rtol)):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise ValueError(
                    f"The tolerance {name} must be a positive, finite number, got {value!r}."
                )
        return cls(tol or 0.0, rtol or (0.0 if tol else _DEFAULT_RTOL))

    def target(self, estimate: Estimate) -> float:
        return max(self.absolute, self.relative * float(estimate.flux))


def obstacle(history: Sequence[Step], settings: Settings) -> str | None:
    """Why a run that has not reached its tolerance cannot go on, and what to try."""
    last = history[-1]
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
    if settings.patience is not None and is_stalled(history, settings.patience):
        return (
            f"η has stopped improving: no progress in {settings.patience} steps. Ask for a "
            "larger tolerance, weaken the field, or raise Settings.patience."
        )
    return None


def is_stalled(history: Sequence[Step], steps: int) -> bool:
    """Whether the last ``steps`` steps have made no progress."""
    totals = [step.total for step in history]
    return len(totals) > steps and min(totals[-steps:]) > _PROGRESS * min(totals[:-steps])
