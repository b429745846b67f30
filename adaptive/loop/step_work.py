"""One step's means and accounts, and its fit."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from fem.solving import available_cores
from jaxtt.learning import Tails, Terms, ValidationPoints
from jaxtt.polynomials import Basis

from ..discrete import DiscreteProblem
from ..goals import Goal
from ..results import Step
from ..sampling import Reduction, Sampler, Snapshots
from ..surrogates import Estimate, Surrogate
from .limits import Limits, seconds_per_solve
from .validating import validation_points

_PHASES = ("sample", "solve", "fit", "estimate", "certify", "verify", "refine")


@dataclass(eq=False)
class StepWork:
    discrete: DiscreteProblem
    history: tuple[Step, ...]
    rng: np.random.Generator
    tails: Tails | None
    sampler: Sampler
    limits: Limits
    threads: ThreadpoolController
    solves: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_PHASES, 0.0))

    def __post_init__(self) -> None:
        # BLAS knows the user's own limit, but not a container's quota.
        counts = [pool["num_threads"] for pool in self.threads.info()]
        self._cores = min([available_cores(), *counts])

    @contextmanager
    def phase(self, name: str, *, threaded: bool = False) -> Iterator[None]:
        """Count the time that no inner phase counts.

        XLA brings its own threads, and idle BLAS threads would spin against them. So only large
        factorisations and users' solvers are ``threaded``.
        """
        start = time.perf_counter() - sum(self.seconds.values())
        try:
            with self.threads.limit(limits=self._cores if threaded else 1):
                yield
        finally:
            self.seconds[name] += time.perf_counter() - sum(self.seconds.values()) - start

    def points(self, bases: Sequence[Basis], terms: Terms, count: int) -> ValidationPoints:
        """Draw fresh points at which to measure an expansion with these terms."""
        return validation_points(self.discrete, self.tails, bases, terms, self.rng, count)

    def solve(self, y: Float[np.ndarray, "n count"], first: int) -> Float[np.ndarray, "n size"]:
        with self.phase("solve", threaded=True):
            solutions = self.sampler(self.discrete, y, first)
        self.solves += len(y)
        return solutions

    def seconds_per_solve(self) -> float:
        if self.solves:
            return self.seconds["solve"] / self.solves
        return seconds_per_solve(self.history, self.discrete.elements.size)

    def record(self, fit: "StepFit", surrogate: Surrogate, estimate: Estimate) -> Step:
        return Step(
            number=len(self.history),
            triangles=len(self.discrete.elements.mesh.cells),
            nodes=self.discrete.elements.size,
            degrees=surrogate.degrees,
            ranks=surrogate.ranks,
            dofs=surrogate.dofs,
            samples=fit.num_samples,
            solves=self.solves,
            total=float(estimate.total),
            det=float(estimate.det),
            sto=float(estimate.sto),
            alg=float(estimate.alg),
            flux=float(estimate.flux),
            decision=(),
            seconds=self.seconds,
            method=fit.method,
            estimator=surrogate.space.estimator,
            goal_errors=tuple(goal.error for goal in fit.goals.values()),
            goal_sizes=tuple(goal.rms for goal in fit.goals.values()),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StepFit:
    """A surrogate, and what it was made of."""

    surrogate: Surrogate
    terms: Terms
    num_samples: int
    snapshots: Snapshots
    method: str = "regression"
    fault: str | None = None
    """Why no further step can help."""
    goals: dict[str, Goal] = field(default_factory=dict)
    reduction: Reduction | None = None
    """Of projected samples."""
    rates: Float[np.ndarray, " m"] | None = None
    """The share of each cell's error that halving it leaves, if a verification has failed."""
