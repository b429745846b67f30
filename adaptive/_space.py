"""The discretisation that a surrogate belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

import fem
from fem._geometry import Geometry
from jaxtt._bases import Basis

from ._fields import FieldTrain
from ._problem import Problem
from ._settings import Settings
from ._setup import Setup

_FIELD_WIDTH = 0.4  # as Settings.fit_width; under a wider law a field's train loses accuracy


@dataclass(frozen=True, eq=False)
class Pairs:
    """Which products A_j W_k of the field's and the surrogate's functions count, at each bond."""

    ranks: tuple[tuple[int, int], ...]
    """The ranks of the field and the surrogate that they were chosen for."""
    kept: tuple[Int[np.ndarray, "2 _"], ...]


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
    field: FieldTrain
    mesh_weight: float
    lookahead: int
    pairs: Pairs | None = None

    @classmethod
    def of(cls, setup: Setup, settings: Settings, field_tol: float) -> "Space":
        """Raises ValueError if the ζ weight does not exist for this field."""
        field, cloud = setup.problem.field, setup.problem._cloud()
        test_bases = field._widened(cloud, settings.zeta_width)
        _check_zeta_exists(test_bases, field._laws, settings.zeta_width)
        field_bases = field._widened(cloud, min(settings.fit_width, _FIELD_WIDTH))
        build = field._papers_cores if settings.rules == "paper" else field._stochastic_cores
        return cls(
            elements=setup.elements,
            free=setup.boundary.free,
            lift=setup.lift,
            laws=field._laws,
            bases=field._widened(cloud, settings.fit_width),
            test_bases=test_bases,
            field=_train(field_bases, build(cloud, field_bases, field_tol), field_tol),
            mesh_weight=settings._mesh_weight(setup.elements.degree, field._contrast(cloud)),
            lookahead=settings.lookahead,
        )

    def with_field(self, problem: Problem, tol: float) -> "Space":
        """The space with the field's train built anew, to the relative tolerance ``tol``."""
        cores = problem.field._stochastic_cores(problem._cloud(), self.field.bases, tol)
        return replace(self, field=_train(self.field.bases, cores, tol), pairs=None)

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
                f"{np.log(2) / (2 * zeta_width):.3g} on. Lower its amplitude, or "
                "Settings.zeta_width."
            )
