"""The functions of the next two degrees, against which a residual shows the mesh's error."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..meshes import barycentric, exponents, subsets
from .cell_moments import MORE_DEGREES, Moments, in_monomials
from .equation import Equation
from .quadrature import rule
from .reference_cell import on_sides, reference

Carrier = tuple[int, ...]
"""The corners of an edge, a face or the cell."""


@dataclass(frozen=True, eq=False)
class Bubbles:
    """Each lives on the cells at one edge or face, or on one cell, and none on a Dirichlet facet.

    They are nearly orthogonal in energy, to each other and to the space. So a residual's squared
    dual norm over them is about the sum of its squares over their energies.
    """

    values: Float[np.ndarray, "q local"]
    gradients: Float[np.ndarray, "d q local"]
    scatter: sp.csr_array
    """Sums local entries, numbered cell by cell, into those of the bubbles."""
    energies: sp.csr_array
    """From a coefficient that is constant on each cell to the bubbles' energies."""
    lower_energies: Float[np.ndarray, " count"]
    """Those of the reaction and the typical film."""
    shares: sp.csr_array
    """From the bubbles to the cells, which share each equally."""
    mass: sp.csr_array
    """From nodal values to the reaction's integral against each."""
    trace: sp.csr_array
    """From the bubbles to their values at the boundary's points."""
    coefficients: Float[np.ndarray, "monomials local"]

    def loads(self, moments: Moments) -> Float[np.ndarray, " count"]:
        """A functional's value on each."""
        return self.scatter @ (moments @ self.coefficients).ravel()

    @classmethod
    def of(cls, equation: Equation) -> "Bubbles":
        space, boundary = equation.space, equation.boundary
        tables, dimension = _tables(space.mesh.dimension, space.degree), space.mesh.dimension
        numbers, (m, _) = _numbers(equation, tables.carriers), space.dofs.shape
        size, owners = numbers.max() + 1, np.repeat(np.arange(m), numbers.shape[1])
        kept, topology = np.ones(size, dtype=bool), space.mesh.topology
        lies_on = np.array(
            [
                [set(c) <= set(side) for c in tables.carriers]
                for side in subsets(dimension, dimension)
            ]
        )
        fixed = boundary.is_dirichlet
        kept[numbers[topology.neighbours[fixed, 0]][lies_on[topology.sides[fixed, 0]]]] = False

        def summing(entries: np.ndarray, columns: np.ndarray) -> sp.csr_array:
            return sp.csr_array((entries.ravel(), (numbers.ravel(), columns)))[kept]

        scatter = summing(np.ones(numbers.size), np.arange(numbers.size))
        trace = boundary.trace_of(numbers, tables.side_values, size)[:, kept]
        lower = trace.power(2).T @ (boundary.weights * boundary.film(boundary.centre)[:, 0])
        if equation.reaction is not None:
            lower += scatter @ (equation.reaction * space.weights @ tables.values**2).ravel()
        return cls(
            tables.values,
            tables.gradients,
            scatter,
            summing(np.tensordot(equation.metrics.mean(axis=1), tables.products, axes=2), owners),
            lower,
            sp.csr_array(summing(1 / np.bincount(numbers.ravel())[numbers], owners).T),
            equation.coupling(numbers, tables.values, size)[kept],
            trace,
            tables.coefficients,
        )


def _numbers(equation: Equation, carriers: list[Carrier]) -> Int[np.ndarray, "m local"]:
    """Bubbles of one carrier, and of one place among its bubbles, are the same in all cells."""
    topology, dimension = equation.space.mesh.topology, equation.space.mesh.dimension
    cells = np.arange(len(topology.corners))[:, None]
    entities = {
        2: topology.edges.of_cells,
        dimension: topology.facets.of_cells,
        dimension + 1: cells,
    }
    parts, start = [], 0
    for size, of_cells in entities.items():
        each = carriers.count(tuple(range(size)))
        parts.append(
            start + (each * of_cells[:, :, None] + np.arange(each)).reshape(len(cells), -1)
        )
        start += each * (of_cells.max() + 1)
    return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class _Tables:
    carriers: list[Carrier]
    values: Float[np.ndarray, "q local"]
    gradients: Float[np.ndarray, "d q local"]
    side_values: Float[np.ndarray, "sides g local"]
    products: Float[np.ndarray, "d d local"]
    """The integrals of the products of each bubble's derivatives."""
    coefficients: Float[np.ndarray, "monomials local"]


@cache
def _tables(dimension: int, degree: int) -> _Tables:
    top, tables = degree + MORE_DEGREES, reference(dimension, degree)
    # The polynomials that vanish at the corners: a carrier's bubble times a monomial.
    family = [
        (tuple(carrier), powers)
        for size in range(2, min(dimension + 1, top) + 1)
        for carrier in subsets(dimension, size).tolist()
        for powers in sorted(exponents(size - 1, top - size).tolist(), key=sum)
    ]

    def values(points: np.ndarray) -> np.ndarray:
        weights = barycentric(points)
        columns = [(weights[..., c] ** np.add(1, [0, *p])).prod(axis=-1) for c, p in family]
        return np.stack(columns, axis=-1)

    def gradients(points: np.ndarray) -> np.ndarray:
        """By a complex step, which is exact for polynomials."""
        return np.array([values(points + 1e-30j * step).imag * 1e30 for step in np.eye(dimension)])

    # On the regular cell all sides get the same traces, so that neighbours match.
    points, weights = rule(dimension, 2 * top)
    slopes, regular = gradients(points), (dimension + 1) * np.eye(dimension) - 1
    gram = np.einsum("q,ab,aqi,bqj->ij", weights, regular, slopes, slopes, optimize=True)
    carriers, columns = [], []
    for k, (carrier, powers) in enumerate(family):
        if len(carrier) + sum(powers) > degree:
            # Gram and Schmidt's process, after its carrier's earlier ones and all larger carriers'.
            before = [
                j
                for j, (c, _) in enumerate(family)
                if set(c) > set(carrier) or (c == carrier and j < k)
            ]
            column = np.eye(len(family))[k]
            column[before] = -np.linalg.solve(gram[np.ix_(before, before)], gram[before, k])
            carriers.append(carrier)
            columns.append(column / np.sqrt(column @ gram @ column))
    chosen = np.transpose(columns)
    return _Tables(
        carriers,
        values(tables.points) @ chosen,
        gradients(tables.points) @ chosen,
        values(on_sides(tables.side_points)) @ chosen,
        np.einsum("q,aql,bql->abl", weights, slopes @ chosen, slopes @ chosen),
        in_monomials(dimension, degree, values) @ chosen,
    )
