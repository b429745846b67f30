"""What a step asks of a set of rules, and what it gives them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from jaxtt.learning import Terms

from .._result import Step
from .._solver import Sampler
from .._surrogate import Surrogate
from ..estimators import Estimate
from ..sampling import Snapshots
from .limits import Limits
from .plan import Level, Plan

_PHASES = ("sample", "solve", "fit", "estimate", "certify", "refine")


@dataclass(eq=False)
class Work:
    """One step's means, and its accounts."""

    level: Level
    history: tuple[Step, ...]
    rng: np.random.Generator
    sampler: Sampler
    limits: Limits
    threads: ThreadpoolController
    solves: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_PHASES, 0.0))

    def __post_init__(self) -> None:
        self._cores = min((pool["num_threads"] for pool in self.threads.info()), default=1)

    @contextmanager
    def phase(self, name: str, *, threaded: bool = False) -> Iterator[None]:
        """Count the time that no inner phase counts.

        XLA brings its own threads, and idle BLAS threads would spin against them. So only large
        factorisations and users' solvers are ``threaded``.
        """
        start = time.perf_counter() - sum(self.seconds.values())
        with self.threads.limit(limits=self._cores if threaded else 1):
            yield
        self.seconds[name] += time.perf_counter() - sum(self.seconds.values()) - start

    def solve(self, y: Float[np.ndarray, "n count"], first: int) -> Float[np.ndarray, "n size"]:
        with self.phase("solve", threaded=True):
            solutions = self.sampler(self.level, y, first)
        self.solves += len(y)
        return solutions


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A surrogate, and what it was made of."""

    surrogate: Surrogate
    terms: Terms
    num_samples: int
    snapshots: Snapshots


P = TypeVar("P", bound=Plan)
F = TypeVar("F", bound=Fit)


class Rules(Protocol[P, F]):
    """How to sample, fit and refine."""

    def first_plan(self, level: Level) -> P: ...

    def fit(self, work: Work, plan: P) -> F: ...

    def refine(
        self, work: Work, plan: P, fit: F, estimate: Estimate, target: float
    ) -> tuple[P, Level, list[int]]:
        """The next plan towards η = ``target``, its level, and its degrees."""

    def pending_solves(self, plan: P, sampler: Sampler) -> int:
        """How many a step needs at the least."""
