"""What a run returns."""

from dataclasses import dataclass

from jaxtt._archive import PathLike

from ._certificate import RmsCertificate
from ._surrogate import Surrogate
from .estimators import Estimate


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one step of the loop.

    Attributes:
        number: counts from 0.
        triangles, nodes: the size of the mesh and of the finite element space.
        degrees, ranks, dofs: those of the surrogate.
        samples: how many the fit used.
        solves: the new calls to the solver. Projected samples need none.
        total, det, sto, alg: η and its parts, as in ``Estimate``.
        decision: what was refined next: any of "mesh", "degrees", "modes" and "samples".
        seconds: the time of the phases "sample", "solve", "fit", "estimate", "certify" and
            "refine". Projecting counts as "sample".
        estimator: "exact" or "sampled".
    """

    number: int
    triangles: int
    nodes: int
    degrees: tuple[int, ...]
    ranks: tuple[int, ...]
    dofs: int
    samples: int
    solves: int
    total: float
    det: float
    sto: float
    alg: float
    decision: tuple[str, ...]
    seconds: dict[str, float]
    estimator: str = "exact"


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of ``solve``.

    Attributes:
        converged: whether the tolerance holds.
        reason: why the run stopped, and what to try next.
        surrogate: the one with the smallest η.
        estimate: its estimate.
        num_samples: the size of its fit.
        history: a ``Step`` for each step.
        certificate: with ``certify=True``, the surrogate's ``RmsCertificate``. Else None.
    """

    converged: bool
    reason: str
    surrogate: Surrogate
    estimate: Estimate
    num_samples: int
    history: tuple[Step, ...]
    certificate: RmsCertificate | None = None

    @property
    def num_solves(self) -> int:
        """How many exact solves the whole run took."""
        return sum(step.solves for step in self.history)

    def save(self, path: PathLike) -> None:
        """Write the result to ``path``, atomically and without pickle.

        ``adaptive.load`` reads it.
        """
        from ._storage import save

        save(self, path)

    def report(self, folder: PathLike) -> None:
        """Write history.csv, solution.vtu (mean and standard deviation) and summary.png."""
        from ._report import write_report

        write_report(self, folder)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        total = float(self.estimate.total)
        return f"Result({state} after {len(self.history)} steps, η={total:.3e}, {self.surrogate})"
