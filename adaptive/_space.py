"""The discretisation that a surrogate belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

import fem
from jaxtt import Hermite
from jaxtt._bases import Basis

from ._problem import Problem
from ._settings import Settings

_TRAIN_POINTS = 2000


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
    laws: tuple[Basis, ...]
    """The parameters' own laws."""
    bases: tuple[Basis, ...]
    """The bases of the surrogate and the field, orthonormal under π_ρ."""
    test_bases: tuple[Basis, ...]
    """The bases that split the residual, orthonormal under π_ϑρ."""
    field_cores: tuple[Float[np.ndarray, "_ _ _"], ...]
    field_tol: float
    mesh_weight: float
    lookahead: int
    pairs: Pairs | None = None

    @classmethod
    def of(
        cls, problem: Problem, elements: fem.Space, settings: Settings, field_tol: float
    ) -> "Space":
        """Raises ValueError if the ζ weight does not exist for this field."""
        cloud = problem._cloud()
        test_bases = problem.field._widened(cloud, settings.zeta_width)
        _check_zeta_exists(test_bases, settings.zeta_width)
        space = cls(
            elements=elements,
            free=problem._boundary(elements).free,
            laws=problem.field._laws,
            bases=problem.field._widened(cloud, settings.fit_width),
            test_bases=test_bases,
            field_cores=(),
            field_tol=field_tol,
            mesh_weight=settings._mesh_weight(elements.degree, problem.field._contrast(cloud)),
            lookahead=settings.lookahead,
        )
        return space.with_field(problem, field_tol)

    def with_field(self, problem: Problem, tol: float) -> "Space":
        """The space with the field's train built anew, to the relative tolerance ``tol``."""
        cloud = problem._cloud()
        modes = cloud.modes.reshape(cloud.offset.size, len(self.laws))
        chosen = np.random.default_rng(0).permutation(len(modes))[:_TRAIN_POINTS]
        # The peaks of the modes set the degrees, so they must not be missed.
        points = modes[np.union1d(chosen, np.abs(modes).argmax(axis=0))]
        cores = problem.field._stochastic_cores(points, self.bases, tol)
        return replace(self, field_cores=tuple(cores), field_tol=tol, pairs=None)

    def with_elements(self, problem: Problem, elements: fem.Space) -> "Space":
        return replace(self, elements=elements, free=problem._boundary(elements).free, pairs=None)

    def __repr__(self) -> str:
        return f"Space({self.elements}, {len(self.laws)} parameters)"


def _check_zeta_exists(test_bases: Sequence[Basis], zeta_width: float) -> None:
    for mode, basis in enumerate(test_bases):
        if isinstance(basis, Hermite) and basis.scale**2 >= 2:
            raise ValueError(
                f"The lognormal field is too strong for the ζ (zeta) weight: mode {mode} reaches "
                f"{np.log(basis.scale) / zeta_width:.3g}, and the weight has no integral from "
                f"{np.log(2) / (2 * zeta_width):.3g} on. Lower its amplitude, or "
                "Settings.zeta_width."
            )
