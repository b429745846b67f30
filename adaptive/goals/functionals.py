"""Quantities on one mesh, and their dual problems."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from fem.solving import available_cores
from fem.spaces import nodal_loads

from ..discrete import DiscreteProblem
from ..sampling import AffineDecomposition
from .quantities import Form, Quantity


class Functionals:
    """Each quantity is weights·u + tests·(loads − A u) + the outflow through its natural facets.

    Its dual solution z has the problem's own matrix A, and the ``tests`` as its Dirichlet values.
    Solutions are given less the boundary's level.

    Attributes:
        natural: for each of the boundary's points, whether its outflow counts.
    """

    def __init__(self, discrete: DiscreteProblem, quantities: Mapping[str, Quantity]) -> None:
        self.discrete, space, boundary = discrete, discrete.elements, discrete.boundary
        self.forms = [_form(name, quantity, discrete) for name, quantity in quantities.items()]
        self.is_expected = np.array([form.is_expected for form in self.forms])
        self.weights = np.column_stack([nodal_loads(space, form.moments) for form in self.forms])
        outlets = np.column_stack([form.outlets for form in self.forms])
        self.natural = outlets[boundary.natural].repeat(len(space.reference.side_weights), axis=0)
        self.shares = _shares(discrete, outlets)
        self._duals: dict[bytes, Float[np.ndarray, "goals size"]] = {}

    def __len__(self) -> int:
        return len(self.forms)

    @cached_property
    def tests(self) -> Float[np.ndarray, "size goals"]:
        """The ``shares``, extended smoothly, so that errors of the field hardly count."""
        if not self.shares.any():
            return self.shares
        discrete, lifts = self.discrete, self.shares.T[:, :, None]
        found = discrete.solver.solve_each(
            discrete.typical[:, :, None], discrete.problem.centre, 0 * lifts, lifts
        )
        return found[:, :, 0].T

    def of_solutions(
        self,
        y: Float[np.ndarray, "n count"],
        nodal: Float[np.ndarray, "size n"],
        tests: Float[np.ndarray, "size goals"] | None = None,
    ) -> Float[np.ndarray, "n goals"]:
        """Evaluate the goals. For exact solutions the ``shares`` serve as ``tests`` too."""
        discrete, tested = self.discrete, np.zeros((len(y), len(self)))
        if self.shares.any():
            imbalance = discrete.solver.imbalance(discrete.coefficient(y), y, nodal)
            tested = imbalance.T @ (self.tests if tests is None else tests)
        boundary, at = discrete.boundary, np.flatnonzero(self.natural.any(axis=1))
        values = nodal.T @ self.weights + tested + boundary.level * self.weights.sum(axis=0)
        if len(at):
            outer = boundary.trace[at] @ nodal
            outflow = boundary.film.picked(at)(y) * outer - boundary.inflow(y, at)
            values += outflow.T @ (boundary.weights[at, None] * self.natural[at])
        return values

    def decomposed(
        self, decomposition: AffineDecomposition, functions: Float[np.ndarray, "size k"]
    ) -> Float[np.ndarray, "goals j k"]:
        """Return G, so that the goals of functions @ c are θ·G c if the first coordinate is 1."""
        boundary, outputs = self.discrete.boundary, []
        is_fixed = decomposition.spread(1, fixed=np.ones((1, 1)))[0]
        for weights, test, natural in zip(
            *(a.T for a in (self.weights, self.tests, self.natural)), strict=True
        ):
            slopes = np.outer(weights, is_fixed) - decomposition.images(test[:, None])
            slopes += boundary.load(natural[:, None] * decomposition.films)
            outputs.append(slopes.T @ functions)
            outputs[-1][:, 0] += (
                boundary.level * weights.sum() * is_fixed
                + test @ decomposition.loads
                - (boundary.weights * natural) @ decomposition.inflows
            )
        return np.array(outputs)

    def solved(
        self, y: Float[np.ndarray, "n count"], *, with_primal: bool
    ) -> Float[np.ndarray, "_ size n"]:
        """The dual solutions, by the built-in solver. The primal one may come first."""
        discrete, boundary = self.discrete, self.discrete.boundary

        def sides(y: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
            film, lifts = boundary.film(y), list(self.shares.T[:, :, None])
            loads = [
                weights[:, None] + boundary.load(film * counts[:, None])
                for weights, counts in zip(self.weights.T, self.natural.T, strict=True)
            ]
            if with_primal:
                return [discrete.solver.loads(y), *loads], [boundary.lifts(y), *lifts]
            return loads, lifts

        return discrete.solver.for_sides(discrete.coefficient, y, sides, available_cores())

    def changes(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "size _"]:
        """The dual solutions less the ``tests``. None is solved twice."""
        new = y[[row.tobytes() not in self._duals for row in y]]
        if len(new):
            found = self.solved(new, with_primal=False).transpose(2, 0, 1) - self.tests.T
            self._duals.update(zip((row.tobytes() for row in new), found, strict=True))
        return np.vstack([self._duals[row.tobytes()] for row in y]).T


def _form(name: str, quantity: Quantity, discrete: DiscreteProblem) -> Form:
    try:
        return quantity.form(discrete.elements)
    except ValueError as error:
        raise ValueError(f"In the goal {name!r}: {error}") from error


def _shares(
    discrete: DiscreteProblem, outlets: Bool[np.ndarray, "e goals"]
) -> Float[np.ndarray, "size goals"]:
    """Of each Dirichlet node's residual. Where boundaries meet, it goes by their facets' sizes."""
    space, fixed = discrete.elements, discrete.boundary.is_dirichlet
    sizes = space.geometry.facet_sizes[fixed, None, None]
    parts = np.zeros((space.size, 1 + outlets.shape[1]))
    counted = np.insert(outlets[fixed], 0, True, axis=1)[:, None]
    np.add.at(parts, space.facet_nodes[fixed], sizes * counted)
    return parts[:, 1:] / np.where(parts[:, :1] > 0, parts[:, :1], 1)
