"""What steers the adaptive loop."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

from . import steering

_OPTIONAL = (
    "mesh_weight", "rounding", "field_tol", "fit_width", "max_seconds", "max_memory", "patience",
    "batch_size",
)  # fmt: skip
_OF_REGRESSION = (
    "mode_share", "initial_samples", "sample_growth", "min_eigenvalue", "sweeps", "rounding",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of ``solve``. The paper's symbols are in brackets.

    Attributes:
        rules: ``"paper"`` samples, marks and refines as Algorithms 1 to 3 are printed, and builds a
            lognormal field's train by ExpTT.
        estimator: ``"exact"`` contracts trains, and ``"sampled"`` averages over drawn parameters.
            ``"auto"`` takes the exact one while it applies and is the cheaper, and always under the
            paper's rules.
        projection: whether most samples are Galerkin projections onto a few exact solves.
            ``"auto"`` projects for your own solver, and for ours where that is the cheaper.
        method: how the solution's train is found. ``"galerkin"`` sweeps over a reduced system, and
            ``"regression"`` fits polynomials to samples. ``"auto"`` takes the quicker, and
            regression if you change one of its options. A goal's function is always regressed.
        mesh_weight: the factor of η_det in η [c_det]. None picks it by the degree and field.
        mesh_share: the share of η_det² on the cells that are marked at a time [θ_det].
        mode_share: the share of η_sto on the marked modes [θ_sto]. By default, of its square, and
            of the candidates' promise on the terms that are added at a time.
        lookahead: how many further degrees a mode's exact indicator and a new term reach [t].
        initial_samples: the least size of the first fit.
        sample_growth: the most samples that are added at a time, as a share [θ_alg].
        min_eigenvalue: samples are added while the Gramian has a smaller eigenvalue [ε_G].
        sweeps: of ALS, after least squares on the terms. With the default rules they do not pay.
        rounding: the fit is rounded to this share of the last η. None is 0.02 for the exact
            estimator. For the sampled one, it rounds to a fifth of the fit's own error.
        field_tol: the relative error of the field's train, which only the exact estimator needs.
            None makes it follow ``rounding``.
        fit_width: a lognormal mode γ is fitted under a normal law of standard deviation
            exp(fit_width · max|γ|) [ρ]. None is 0.4 if the run starts with the exact estimator,
            and else takes the law that the energy norm weighs by.
        zeta_width: the same for the law that the exact estimator weighs by [ϑρ].
        max_steps, max_dofs, max_samples, max_nodes: limits that end a run [N_iter, N_TT].
        max_rank: of a Galerkin sweep. A run ends as soon as it is clear that this will not do.
        max_seconds: a run ends before it would take longer, and a step that is late is dropped. A
            large mesh whose first step cannot fit is refused.
        max_memory: the same for the whole process's main memory, in bytes. None is half of what
            the machine, a container or a batch job allows.
        patience: a run ends after this many steps without progress. None never does.
        batch_size: how many samples one call to a solver or executor gets. None makes at most 32
            batches at a time, of at least 16 samples, or 2 for your own solver on an executor.
    """

    rules: Literal["default", "paper"] = "default"
    estimator: Literal["auto", "exact", "sampled"] = "auto"
    projection: Literal["auto"] | bool = "auto"
    method: Literal["auto", "galerkin", "regression"] = "auto"
    mesh_weight: float | None = None
    mesh_share: float = 0.6
    mode_share: float = 0.95
    lookahead: int = 2
    initial_samples: int = 20
    sample_growth: float = 0.6
    min_eigenvalue: float = 0.1
    sweeps: int = 0
    rounding: float | None = None
    field_tol: float | None = None
    fit_width: float | None = None
    zeta_width: float = 0.1
    max_steps: int = 100
    max_dofs: int = 50_000_000
    max_samples: int = 30_000
    max_rank: int = 512
    max_nodes: int = 1_000_000
    max_seconds: float | None = None
    max_memory: float | None = None
    patience: int | None = 4
    batch_size: int | None = None

    def __post_init__(self) -> None:
        if self.rules not in ("default", "paper"):
            raise ValueError(f"rules must be 'default' or 'paper', got {self.rules!r}.")
        if self.estimator not in ("auto", "exact", "sampled"):
            raise ValueError(
                f"Settings.estimator must be 'auto', 'exact' or 'sampled', got {self.estimator!r}."
            )
        if not isinstance(self.projection, bool) and self.projection != "auto":
            raise ValueError(
                f"Settings.projection must be 'auto', True or False, got {self.projection!r}."
            )
        if self.rules == "paper" and self.projection is True:
            raise ValueError(
                "The paper's rules solve for every sample. Leave out projection=True, or use the "
                "default rules."
            )
        if self.method not in ("auto", "galerkin", "regression"):
            raise ValueError(
                f"Settings.method must be 'auto', 'galerkin' or 'regression', got {self.method!r}."
            )
        if self.method == "galerkin" and (self.rules == "paper" or self.projection is False):
            raise ValueError(
                "A Galerkin sweep needs the projection, which projection=False and the paper's "
                "rules leave out. Drop one of the two settings."
            )
        for name in ("max_seconds", "max_memory"):
            self._require(name, Real, lambda value: value > 0, "positive")
        for name in ("mesh_share", "mode_share"):
            self._require(name, Real, lambda value: 0 < value <= 1, "in (0, 1]")
        for name in ("min_eigenvalue", "rounding", "field_tol"):
            self._require(name, Real, lambda value: 0 < value < 1, "in (0, 1)")
        for name in ("fit_width", "zeta_width"):
            self._require(
                name, Real, lambda value: 0 <= value < math.inf, "finite and not negative"
            )
        for name in ("sample_growth", "mesh_weight"):
            self._require(name, Real, lambda value: 0 < value < math.inf, "finite and positive")
        limits = ("max_steps", "max_dofs", "max_samples", "max_rank", "max_nodes", "patience")
        for name in ("lookahead", "initial_samples", "batch_size", *limits):
            self._require(name, Integral, lambda value: value >= 1, "a whole number from 1")
        self._require("sweeps", Integral, lambda value: value >= 0, "a whole number from 0")

    @property
    def asks_for_regression(self) -> bool:
        """Whether an option is set that only a regression would heed."""
        changed = (getattr(self, name) != getattr(Settings, name) for name in _OF_REGRESSION)
        return self.projection is False or any(changed)

    def _require(self, name: str, kind: type, holds: Any, wording: str) -> None:
        value = getattr(self, name)
        if value is None and name in _OPTIONAL:
            return
        if not (isinstance(value, kind) and holds(value)):
            raise ValueError(f"Settings.{name} must be {wording}, got {value!r}.")

    @classmethod
    def paper(cls, **changes: Any) -> "Settings":
        """The rules and values of the paper's section 6, with any ``changes``."""
        printed = cls(
            rules="paper",
            mesh_weight=1.0,
            mesh_share=0.3,
            mode_share=0.5,
            initial_samples=100,
            sample_growth=0.3,
            min_eigenvalue=1e-3,
            sweeps=1,
            rounding=steering.ROUNDING,
            field_tol=5e-5,
            fit_width=1.0,
            max_steps=50,
            max_dofs=100_000,
            max_samples=100_000,
            patience=None,
        )
        return replace(printed, **changes)
