"""What a run returns."""

from dataclasses import dataclass, field

from jaxtt.backend import MAX_BYTES, FormatError, PathLike, read_archive, write_archive

from ..estimators import RmsCertificate
from ..goals import Goals, by_name
from ..sampling import Reduction
from ..surrogates import Estimate, ReducedModel, Surrogate
from ..verification import Verification
from .history import Step
from .storage import built, pack_result, unpack_result


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of ``solve``.

    Attributes:
        converged: whether the tolerance holds.
        reason: why the run stopped, and what to try next.
        surrogate: the one with the smallest η, or the one that was fitted beside the best goals.
            Steps whose estimate a later one refuted do not count.
        estimate: its estimate.
        num_samples: the size of its fit.
        history: a ``Step`` for each step.
        certificate: with ``certify=True``, the surrogate's ``RmsCertificate``. Else None.
        goal: the ``Goal`` that ``solve`` was asked for, a dict of them for a dict, or None.
        verification: what the independent check found. A converged run always has one, except
            under the paper's rules.
    """

    converged: bool
    reason: str
    surrogate: Surrogate
    estimate: Estimate
    num_samples: int
    history: tuple[Step, ...]
    certificate: RmsCertificate | None = None
    goal: Goals = None
    verification: Verification | None = None
    _model: ReducedModel | Reduction | None = field(default=None, repr=False)

    @property
    def model(self) -> ReducedModel | None:
        """The reduced basis model behind the surrogate, or None if no sample was projected."""
        return built(self._model)

    @property
    def num_solves(self) -> int:
        """How many exact solves the whole run took."""
        return sum(step.solves for step in self.history)

    def save(self, path: PathLike) -> None:
        """Write the result to ``path``, atomically and without pickle.

        ``adaptive.load`` reads it.
        """
        write_archive(path, "result", *pack_result(vars(self)))

    def report(self, folder: PathLike) -> None:
        """Write history.csv, solution.vtu (mean and standard deviation) and summary.png."""
        from .report import write_report  # Matplotlib is slow to import.

        write_report(self.surrogate, self.history, by_name(self.goal), self.converged, folder)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        total = float(self.estimate.total)
        found = f"η={total:.3e}, {self.surrogate}" if self.goal is None else self.goal
        return f"Result({state} after {len(self.history)} steps, {found})"


def load(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Result:
    """Open a saved result or a checkpoint. That needs no function of the problem, and runs no code.

    Raises:
        ValueError: if the file is damaged, is from a newer jaxtt, or unpacks to more than
            ``max_bytes``.
    """
    with read_archive(path, ["result", "checkpoint"], max_bytes) as (header, arrays):
        if header["kind"] == "checkpoint" and "plan" not in header:
            raise FormatError(f"The run of {path} has not finished a step yet. Resume it first.")
        return Result(**unpack_result(header, arrays))
