"""A problem on one finite element space."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

import fem
from fem.solving import Assembly, Coefficient, SampleSolver, available_cores
from fem.spaces import Boundary
from jaxtt.backend import Array

from ..problems import Problem, tabulate
from .residuals import Residuals
from .riesz import Riesz


class DiscreteProblem:
    """Tables and matrices that the solver, the fit and the estimator share while the mesh stays."""

    def __init__(self, problem: Problem, elements: fem.Space) -> None:
        self.problem, self.elements = problem, elements
        self.boundary = Boundary.of(elements, problem.conditions)
        self.table = problem.field.table(elements.mesh, elements.quadrature_points)
        self.source: Array = tabulate(
            problem.source, elements.mesh, elements.quadrature_points, "The source"
        )

    @property
    def leaves(self) -> tuple[Array | None, Array | None, Array]:
        """The mean, the amplitudes and the source: what an estimate is differentiable in."""
        return self.table.mean, self.problem.field.amplitudes, self.source

    @cached_property
    def coefficient(self) -> Coefficient:
        return self.problem.field.coefficient(self.table)

    @cached_property
    def typical(self) -> Float[np.ndarray, "m q"]:
        """The coefficient at the parameters' mean."""
        return self.coefficient(self.problem.field.centre)[:, :, 0]

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.elements, self.boundary.free)

    @cached_property
    def solver(self) -> SampleSolver:
        source = np.broadcast_to(self.source, self.elements.weights.shape)
        return SampleSolver(self.elements, self.boundary, source, self.assembly)

    @cached_property
    def riesz(self) -> Riesz:
        laplacian = self.assembly.matrix(np.ones_like(self.elements.weights))
        return Riesz(self.elements.scatter[self.boundary.free], laplacian)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.elements, self.boundary, self.assembly, self.typical)

    @cached_property
    def metric(self) -> sp.csr_array:
        """The matrix of ‖a(x, E[y]) ∇v‖². Errors in it compare with η, in any mesh and units."""
        return self.assembly.matrix(self.typical**2)

    @cached_property
    def lift(self) -> Float[np.ndarray, " size"] | None:
        """The Dirichlet values, extended as smoothly as the typical coefficient allows."""
        return None if self.boundary.is_homogeneous else self.solver.extension(self.typical)

    def lift_square(self, weight: Float[np.ndarray, "m q"]) -> float:
        """∫ weight |∇lift|²"""
        if self.lift is None:
            return 0.0
        slopes = self.elements.gradients(self.lift[:, None] - self.boundary.level)[..., 0]
        return float(((slopes**2).sum(axis=1) * weight * self.elements.weights).sum())

    def solve(self, y: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n size"]:
        """The built-in solver, on all cores."""
        return self.solver(self.coefficient, y, threads=available_cores())
