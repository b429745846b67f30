"""What the loop carries from one step to the next."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtt.backend import Arrays, numbered, sequence
from jaxtt.learning import Design, Terms, constant_term

from ..discrete import DiscreteProblem
from ..sampling import Snapshots
from ..surrogates import Discretisation
from . import steering


@dataclass(frozen=True, eq=False, kw_only=True)
class StepPlan(ABC):
    """What the next step is to do."""

    discrete: DiscreteProblem
    space: Discretisation
    snapshots: Snapshots
    """Those that are taken over, or to be solved again."""
    num_samples: int
    """The least that the next fit will have."""
    relative_error: float = steering.FIRST_ERROR
    """The last η over the flux. Rounding and compression are fractions of it."""

    @property
    def kind(self) -> tuple[int, int]:
        """The dimension, and the elements' degree."""
        return self.space.elements.kind

    @property
    @abstractmethod
    def degrees(self) -> list[int]: ...

    @abstractmethod
    def own_parts(self) -> tuple[dict[str, Any], Arrays]:
        """The header and the arrays of what a subclass adds, for a checkpoint."""

    @classmethod
    @abstractmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: Arrays, **shared: Any) -> "StepPlan": ...


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperPlan(StepPlan):
    expected: tuple[Float[np.ndarray, " _"], ...]
    """For each mode and degree, the expected size of that term relative to the mean."""

    @property
    def sizes(self) -> list[int]:
        """The number of polynomials in each mode: the paper's d."""
        return [len(terms) for terms in self.expected]

    @property
    def active(self) -> list[int]:
        return [mode for mode, size in enumerate(self.sizes) if size > 1]

    @property
    def degrees(self) -> list[int]:
        return [size - 1 for size in self.sizes]

    def own_parts(self) -> tuple[dict[str, Any], Arrays]:
        return {}, numbered("expected", self.expected)

    @classmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: Arrays, **shared: Any) -> StepPlan:
        return cls(expected=tuple(sequence("expected", arrays)), **shared)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(StepPlan):
    """That of the default rules."""

    terms: Terms
    design: Design
    accuracy: float | None = None
    """The relative error of the fit and its samples together. None stands for the mean field.

    With goals it is that of the projection alone.
    """
    aim: float | None = None
    """For a sweep, the relative η that would end the run. Its step may then revise the accuracy."""
    overestimate: float = 1.0
    """The fit's part of that, over its own error."""
    allowed: tuple[float, ...] = ()
    """The fit's own error in each goal."""
    method: str = "regression"
    """It is "galerkin" until the run has taken to regression, to which it then keeps."""
    projection_pays: bool = False
    """With the built-in solver."""

    @property
    def degrees(self) -> list[int]:
        return self.terms.max(axis=0).tolist()

    def own_parts(self) -> tuple[dict[str, Any], Arrays]:
        design = {"design/y": self.design.y, "design/origins": self.design.origins}
        header: dict[str, Any] = {"goal": self.accuracy, "projection_pays": self.projection_pays}
        header |= {"allowed": self.allowed, "method": self.method}
        header |= {"aim": self.aim, "overestimate": self.overestimate}
        return header, design | {"terms": self.terms}

    @classmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: Arrays, **shared: Any) -> StepPlan:
        if "goal" not in header:
            return cls._from_version_1(PaperPlan.from_parts(header, arrays, **shared))
        design = Design(shared["space"].bases, arrays["design/y"], arrays["design/origins"])
        aims = {"accuracy": header["goal"], "projection_pays": header["projection_pays"]}
        aims["allowed"] = tuple(header.get("allowed", ()))
        aims |= {name: header[name] for name in ("method", "aim", "overestimate") if name in header}
        return cls(terms=arrays["terms"], design=design, **aims, **shared)

    @classmethod
    def _from_version_1(cls, old: StepPlan) -> StepPlan:
        """Its degrees give the first terms. Its samples left some parameters at their mean, so
        they suit no new fit, but their solutions span the first basis.
        """
        snapshots, unit = old.snapshots, np.eye(len(old.degrees), dtype=int)
        along = [(1 + j) * unit[k] for k, degree in enumerate(old.degrees) for j in range(degree)]
        if not len(snapshots.y):
            snapshots = replace(snapshots, y=old.discrete.problem.centre)
        return cls(
            discrete=old.discrete,
            space=old.space,
            snapshots=snapshots,
            num_samples=old.num_samples,
            relative_error=old.relative_error,
            terms=np.vstack([constant_term(len(unit)), *along]),
            design=Design.empty(old.space.bases),
            accuracy=old.relative_error / 4 if old.space.laws else None,
            projection_pays=True,
        )
