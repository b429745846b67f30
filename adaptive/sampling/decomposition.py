"""The affine decomposition of the discrete equation: fixed matrices and loads, times factors."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from fem.meshes import Varying
from jaxtt.backend import pad_to
from jaxtt.solvers import StackedFactors

from ..discrete import DiscreteProblem
from .separation import Draw, Separation, constant, separate_datum, separate_field

_BATCH = 16  # coefficients that are assembled together
_DATA_SHARE = 0.1  # of the field's tolerance; terms of the data may nearly cancel


@dataclass(frozen=True, eq=False)
class AffineDecomposition:
    """Σ_j θ_j(y) A_j u = Σ_j θ_j(y) b_j, for solutions u less the boundary's level.

    Attributes:
        parts: the separated data by name, in the order of their terms. Those with a matrix lead.
    """

    discrete: DiscreteProblem
    parts: dict[str, Separation]

    @classmethod
    def of(
        cls, discrete: DiscreteProblem, tol: float, draw: Draw, rng: np.random.Generator
    ) -> "AffineDecomposition":
        boundary, source = discrete.boundary, discrete.equation.random_source
        separated = partial(separate_datum, tol=_DATA_SHARE * tol, draw=draw, rng=rng)
        side_points, centre = len(discrete.elements.reference.side_weights), boundary.centre

        parts = {"field": separate_field(discrete, tol, draw, rng), "fixed": constant()}
        if boundary.film.random:
            points = _rows(boundary.film.is_random, side_points)
            parts["film"] = separated(boundary.film.picked, points, _modes(boundary.film))
        if boundary.has_random_inflow:
            points = _rows(_has_random_inflow(discrete), side_points)
            modes = _modes(boundary.flux, boundary.film, boundary.outside)
            parts["inflow"] = separated(lambda at: partial(boundary.inflow, at=at), points, modes)
        if source.is_random.any():
            points = _rows(source.is_random, discrete.typical.shape[1])
            parts["source"] = separated(source.picked, points, _modes(source))
        if boundary.given.is_random.any():
            given = boundary.given.picked(np.flatnonzero(boundary.given.is_random))
            typical = given(centre)
            parts["dirichlet"] = separated(
                lambda at: lambda y: given.picked(at)(y) - typical[at],
                np.arange(len(typical))[:, None],
                _modes(given),
            )
        return cls(discrete, parts)

    @property
    def factors(self) -> StackedFactors:
        return StackedFactors([part.factors for part in self.parts.values()])

    def factors_at(
        self, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]:
        """Return the θ_j, and the largest relative error of any datum."""
        found, misfits = zip(*(part.at(y) for part in self.parts.values()), strict=True)
        return np.hstack(found), np.max(misfits, axis=0)

    def spread(self, rows: int, **columns: np.ndarray) -> Float[np.ndarray, "rows j"]:
        """Return a column for each term: those that are given for a part, or else zeros."""
        zeros = {name: np.zeros((rows, part.count)) for name, part in self.parts.items()}
        return np.hstack([columns.get(name, zero) for name, zero in zeros.items()])

    def _functions(self, name: str, rows: int) -> Float[np.ndarray, "rows _"]:
        return self.parts[name].functions if name in self.parts else np.zeros((rows, 0))

    @cached_property
    def films(self) -> Float[np.ndarray, "points j"]:
        """The film coefficient's terms, at the boundary's points."""
        fixed = self.discrete.boundary.film.fixed[:, None]
        return self.spread(len(fixed), fixed=fixed, film=self._functions("film", len(fixed)))

    @cached_property
    def inflows(self) -> Float[np.ndarray, "points j"]:
        """The inflow's terms there."""
        boundary = self.discrete.boundary
        fixed = boundary.inflow(boundary.centre) * ~_has_random_inflow(self.discrete)[:, None]
        return self.spread(len(fixed), fixed=fixed, inflow=self._functions("inflow", len(fixed)))

    @cached_property
    def _coefficients(self) -> list[Float[np.ndarray, "m q _"]]:
        functions = self.parts["field"].functions.reshape(*self.discrete.typical.shape, -1)
        return np.split(functions, range(_BATCH, functions.shape[2], _BATCH), axis=2)

    @cached_property
    def _lower(self) -> list[sp.csr_array]:
        """The matrices of the reaction and the film, over all nodes."""
        equation = self.discrete.equation
        fixed = equation.mass + equation.film_matrix(equation.boundary.film.fixed)
        return [fixed, *map(equation.film_matrix, self._functions("film", 0).T)]

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The A_j on the varying nodes, for the leading terms that have one."""
        assembly = self.discrete.varying_assembly
        entries = [each for batch in self._coefficients for each in assembly.entries(batch)]
        return list(map(assembly.whole, entries + list(map(assembly.entries_of, self._lower))))

    @cached_property
    def loads(self) -> Float[np.ndarray, "size j"]:
        """The b_j over all nodes."""
        discrete, sources = self.discrete, {"fixed": self.discrete.solver.source_load[:, None]}
        if "source" in self.parts:
            sources["source"] = discrete.equation.source_loads(self.parts["source"].functions)
        return discrete.boundary.load(self.inflows) + self.spread(discrete.elements.size, **sources)

    def images(self, nodal: Float[np.ndarray, "size 1"]) -> Float[np.ndarray, "size j"]:
        """Return the A_j times a function, over all nodes."""
        if not nodal.any():
            return np.zeros(self.loads.shape)
        upper = [self.discrete.equation.diffusion(batch, nodal) for batch in self._coefficients]
        return pad_to(np.hstack(upper + [each @ nodal for each in self._lower]), self.loads.shape)


def _has_random_inflow(discrete: DiscreteProblem) -> Bool[np.ndarray, " points"]:
    boundary = discrete.boundary
    return boundary.flux.is_random | boundary.film.is_random | boundary.outside.is_random


def _rows(is_random: Bool[np.ndarray, " points"], width: int) -> Int[np.ndarray, "_ width"]:
    return np.flatnonzero(is_random).reshape(-1, width)


def _modes(*data: Varying) -> list[int]:
    """Return the parameters on which some data depend."""
    return sorted({k for datum in data for _, piece in datum.random for k in piece.columns})
