"""The whole discrete equation as short sums over fixed matrices and vectors."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from ..discrete import DiscreteProblem
from .separation import Draw, Factors, separate_datum, separate_field

_BATCH = 16  # coefficients that are assembled together
_DATA_SHARE = 0.1  # of the field's tolerance; terms of the data may nearly cancel


@dataclass(frozen=True, eq=False)
class Sum:
    """Σ_j θ_j(y) vectors_j, on the varying nodes. The θ_j come from several separations."""

    vectors: Float[np.ndarray, "varying j"]
    parts: list[Factors]

    def factors(
        self, y: Float[np.ndarray, "n count"]
    ) -> tuple[Float[np.ndarray, "n j"], Float[np.ndarray, " n"]]:
        """Also the largest relative error."""
        found, misfits = zip(*(part(y) for part in self.parts), strict=True)
        return np.hstack(found), np.max(misfits, axis=0)


@dataclass(frozen=True, eq=False)
class ShortSums:
    """Σ_j θ_j (matrices_j v + lifted_j) = loads at the free nodes, for v = u − lift."""

    matrices: list[sp.csr_array]
    lifted: Sum
    loads: Sum
    values: Sum | None
    """Of v at the random Dirichlet nodes."""
    tests: Float[np.ndarray, "size t"]
    """Functions, which need not vanish on the boundary, with which residuals are multiplied."""
    tested_matrices: Float[np.ndarray, "t size j"]
    tested_loads: Float[np.ndarray, "l t"]

    @classmethod
    def of(
        cls,
        discrete: DiscreteProblem,
        lift: Float[np.ndarray, "size 1"],
        tests: Float[np.ndarray, "size t"],
        tol: float,
        draw: Draw,
        rng: np.random.Generator,
    ) -> "ShortSums":
        equation, boundary, varying = (
            discrete.equation,
            discrete.boundary,
            discrete.boundary.varying,
        )
        assembly, shape = discrete.varying_assembly, discrete.typical.shape
        separated = partial(separate_datum, tol=_DATA_SHARE * tol, draw=draw, rng=rng)
        g, centre = len(discrete.elements.reference.side_weights), discrete.problem.centre

        field = separate_field(discrete, tol, draw, rng)
        functions = field.functions.reshape(*shape, -1)
        batches = np.split(functions, range(_BATCH, functions.shape[2], _BATCH), axis=2)
        matrices = [
            assembly.whole(entries) for batch in batches for entries in assembly.entries(batch)
        ]
        lower, parts = [], [field.factors]
        if equation.has_lower_terms:
            lower.append(equation.mass + equation.film_matrix(boundary.film.fixed))
            parts.append(_one)
        if boundary.film.random:
            film = separated(boundary.film.picked, _rows(boundary.film.is_random, g))
            lower += map(equation.film_matrix, film.functions.T)
            parts.append(film.factors)
        matrices += [assembly.whole(assembly.entries_of(matrix)) for matrix in lower]

        def images(nodal: Float[np.ndarray, "size 1"]) -> Float[np.ndarray, "size j"]:
            if not nodal.any():
                return np.zeros((len(nodal), len(matrices)))
            upper = [equation.diffusion(batch, nodal) for batch in batches]
            return np.hstack(upper + [matrix @ nodal for matrix in lower])

        lifted = Sum(images(lift)[varying], parts)
        tested = np.reshape([images(t[:, None]) for t in tests.T], (-1, len(lift), len(matrices)))

        is_random = boundary.flux.is_random | boundary.film.is_random | boundary.outside.is_random
        fixed = boundary.load(boundary.inflow(centre) * ~is_random[:, None])
        loads, parts = [discrete.solver.source_load[:, None] + fixed], [_one]
        if is_random.any():
            inflow = separated(lambda at: partial(boundary.inflow, at=at), _rows(is_random, g))
            loads.append(boundary.load(inflow.functions))
            parts.append(inflow.factors)
        if (is_random := equation.random_source.is_random).any():
            source = separated(equation.random_source.picked, _rows(is_random, shape[1]))
            loads.append(equation.source_loads(source.functions))
            parts.append(source.factors)

        values = None
        if (is_random := boundary.given.is_random).any():
            given = boundary.given.picked(np.flatnonzero(is_random))
            typical = given(centre)
            changes = separated(
                lambda at: lambda y: given.picked(at)(y) - typical[at],
                np.arange(len(typical))[:, None],
            )
            values = Sum(changes.functions, [changes.factors])
        whole = np.hstack(loads)
        return cls(
            matrices, lifted, Sum(whole[varying], parts), values, tests, tested, whole.T @ tests
        )


def _rows(is_random: Bool[np.ndarray, " points"], width: int) -> Int[np.ndarray, "_ width"]:
    return np.flatnonzero(is_random).reshape(-1, width)


def _one(y: Float[np.ndarray, "n count"]) -> tuple[np.ndarray, np.ndarray]:
    return np.ones((len(y), 1)), np.zeros(len(y))
