"""The discretisation that a surrogate belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

import fem
from fem._coefficients import positive_values
from fem._geometry import Geometry
from jaxtt._bases import Basis, Hermite
from jaxtt.learning import ValidationPoints

from ._fields import FieldTrain
from ._problem import Problem
from ._settings import FIT_WIDTH, Settings
from ._setup import Setup

_MAX_WIDTH = 1.4  # beyond it, the law's own far tails would draw all the terms


@dataclass(frozen=True, eq=False)
class Pairs:
    """Which products A_j W_k of the field's and the surrogate's functions count, at each bond."""

    ranks: tuple[tuple[int, int], ...]
    """The ranks of the field and the surrogate that they were chosen for."""
    kept: tuple[Int[np.ndarray, "2 _"], ...]


@dataclass(frozen=True, eq=False)
class Draws:
    """What a sampled estimate holds fixed."""

    points: ValidationPoints
    """The parameters over which it averages."""
    typical: Float[np.ndarray, "m q"]
    """The coefficient whose matrix preconditions the residuals."""


@dataclass(frozen=True, eq=False)
class Space:
    """Everything that is held fixed when the estimator is differentiated."""

    elements: fem.Space
    free: Bool[np.ndarray, " size"]
    """The nodes without a Dirichlet value."""
    lift: Float[np.ndarray, " size"] | None
    """A function with the Dirichlet values, which is added to the train. None if they are zero."""
    laws: tuple[Basis, ...]
    """The parameters' own laws."""
    bases: tuple[Basis, ...]
    """The bases of the surrogate, orthonormal under π_ρ."""
    test_bases: tuple[Basis, ...]
    """The bases that split the residual, orthonormal under π_ϑρ."""
    field: FieldTrain | None
    """The exact estimator's train of the coefficient. None if the estimate is sampled."""
    mesh_weight: float
    lookahead: int
    pairs: Pairs | None = None
    draws: Draws | None = None

    @classmethod
    def sampled(cls, setup: Setup, settings: Settings, fit_width: float | None = None) -> "Space":
        """For the sampled estimator, as yet without draws."""
        field, width = setup.problem.field, settings.fit_width
        width, cloud = fit_width if width is None else width, setup.problem._cloud()
        return cls(
            elements=setup.elements,
            free=setup.boundary.free,
            lift=setup.lift,
            laws=field._laws,
            bases=_tilted(setup) if width is None else field._widened(cloud, width),
            test_bases=field._laws,
            field=None,
            mesh_weight=settings._mesh_weight(setup.elements.degree, 1.0),
            lookahead=settings.lookahead,
        )

    @classmethod
    def of(cls, setup: Setup, settings: Settings, field_tol: float) -> "Space":
        """For the exact estimator. Raises ValueError if its ζ weight does not exist."""
        return cls.sampled(setup, settings, FIT_WIDTH).for_exact(setup.problem, settings, field_tol)

    def for_exact(self, problem: Problem, settings: Settings, field_tol: float) -> "Space":
        field, cloud = problem.field, problem._cloud()
        test_bases = field._widened(cloud, settings.zeta_width)
        _check_zeta_exists(test_bases, field._laws, settings.zeta_width)
        # Under a wider law a field's train loses accuracy.
        width = FIT_WIDTH if settings.fit_width is None else min(settings.fit_width, FIT_WIDTH)
        field_bases = field._widened(cloud, width)
        build = field._papers_cores if settings.rules == "paper" else field._stochastic_cores
        return replace(
            self,
            test_bases=test_bases,
            field=_train(field_bases, build(cloud, field_bases, field_tol), field_tol),
            mesh_weight=settings._mesh_weight(self.elements.degree, field._contrast(cloud)),
            draws=None,
        )

    def for_sampled(self, settings: Settings, draws: Draws | None) -> "Space":
        weight = settings._mesh_weight(self.elements.degree, 1.0)
        return replace(
            self, test_bases=self.laws, field=None, mesh_weight=weight, pairs=None, draws=draws
        )

    @property
    def estimator(self) -> Literal["exact", "sampled"]:
        return "sampled" if self.field is None else "exact"

    @property
    def train(self) -> FieldTrain:
        """``field``, for the exact estimator."""
        assert self.field is not None
        return self.field

    def with_field(self, problem: Problem, tol: float) -> "Space":
        """The space with the field's train built anew, to the relative tolerance ``tol``."""
        cores = problem.field._stochastic_cores(problem._cloud(), self.train.bases, tol)
        return replace(self, field=_train(self.train.bases, cores, tol), pairs=None)

    def with_elements(self, setup: Setup) -> "Space":
        return replace(
            self, elements=setup.elements, free=setup.boundary.free, lift=setup.lift, pairs=None
        )

    def check_serves(self, problem: Problem) -> None:
        """Raise ValueError if the problem has other parameters or another domain."""
        if problem.field._laws != self.laws:
            raise ValueError(
                f"The parameters of {problem.field} differ in number or law from those of {self}."
            )
        areas = [Geometry.of(m).determinants.sum() for m in (problem.mesh, self.elements.mesh)]
        if np.ptp(areas) > 1e-9 * areas[0]:
            raise ValueError(f"The domain of {problem} is not that of {self}.")

    def __repr__(self) -> str:
        return f"Space({self.elements}, {len(self.laws)} parameters)"


def _tilted(setup: Setup) -> tuple[Basis, ...]:
    """The energy norm weighs an error at x by a(x, y). That shifts a normal law by the slope of
    log a. These bases match the mean and the variance of the mixture over the domain.
    """
    laws, shares = (
        setup.problem.field._laws,
        setup.elements._weights / setup.elements._weights.sum(),
    )
    bases = list(laws)
    for k, law in enumerate(laws):
        if isinstance(law, Hermite):
            y = setup.problem.field._centre + np.outer([-1, 1], law.scale * np.eye(len(laws))[k])
            slopes = np.diff(np.log(positive_values(setup.coefficient, y)))[:, :, 0] / 2
            shift = (shares * slopes).sum()
            width = min(np.sqrt(1 + (shares * (slopes - shift) ** 2).sum()), _MAX_WIDTH)
            bases[k] = Hermite(law.mean + law.scale * shift, law.scale * width)
    return tuple(bases)


def _train(bases: tuple[Basis, ...], cores: Sequence[np.ndarray], tol: float) -> FieldTrain:
    # In the layout of a loaded file, so that a resumed run rounds as an unbroken one.
    return FieldTrain(bases, tuple(map(np.ascontiguousarray, cores)), tol)


def _check_zeta_exists(
    test_bases: Sequence[Basis], laws: Sequence[Basis], zeta_width: float
) -> None:
    for mode, (basis, law) in enumerate(zip(test_bases, laws, strict=True)):
        if (ratio := basis._width / law._width) ** 2 >= 2:
            raise ValueError(
                f"The lognormal field is too strong for the ζ (zeta) weight: mode {mode} reaches "
                f"{np.log(ratio) / zeta_width:.3g}, and the weight has no integral from "
                f"{np.log(2) / (2 * zeta_width):.3g} on. Use the sampled estimator, or "
                "lower Settings.zeta_width."
            )
