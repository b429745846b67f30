"""A problem on one finite element space."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

import fem
from fem._assembly import Assembly
from fem._boundary import Boundary
from fem._coefficients import Coefficient
from fem._solver import Progress, SampleSolver, available_cores
from jaxtt._arrays import Array

from ._fields import tabulate
from ._problem import Problem
from ._riesz import Riesz


class Setup:
    """Tables and matrices that the solver, the fit and the estimator share while the mesh stays."""

    def __init__(self, problem: Problem, elements: fem.Space) -> None:
        self.problem, self.elements = problem, elements
        self.boundary = Boundary.of(elements, problem._conditions)
        self.table = problem.field._table(elements.mesh, elements._points)
        self.source: Array = tabulate(problem.source, elements.mesh, elements._points, "The source")

    @property
    def leaves(self) -> tuple[Array | None, Array | None, Array]:
        """The mean, the amplitudes and the source: what an estimate is differentiable in."""
        return self.table.mean, self.problem.field._amplitudes, self.source

    @cached_property
    def coefficient(self) -> Coefficient:
        return self.problem.field._coefficient(self.table)

    @cached_property
    def typical(self) -> Float[np.ndarray, "m q"]:
        """The coefficient at the parameters' mean."""
        return self.coefficient(self.problem.field._centre)[:, :, 0]

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.elements, self.boundary.free)

    @cached_property
    def solver(self) -> SampleSolver:
        source = np.broadcast_to(self.source, self.elements._weights.shape)
        return SampleSolver(self.elements, self.boundary, source, self.assembly)

    @cached_property
    def riesz(self) -> Riesz:
        laplacian = self.assembly.matrix(np.ones_like(self.elements._weights))
        return Riesz(self.elements._scatter[self.boundary.free], laplacian)

    @cached_property
    def metric(self) -> sp.csr_array:
        """The matrix of ‖a(x, E[y]) ∇v‖². Errors in it compare with η, in any mesh and units."""
        return self.assembly.matrix(self.typical**2)

    @cached_property
    def lift(self) -> Float[np.ndarray, " size"] | None:
        """The Dirichlet values, extended as smoothly as the typical coefficient allows."""
        return None if self.boundary.is_homogeneous else self.solver.extension(self.typical)

    def solve(
        self, y: Float[np.ndarray, "n count"], progress: Progress = int
    ) -> Float[np.ndarray, "n size"]:
        """The built-in solver, on all cores."""
        return self.solver(self.coefficient, y, threads=available_cores(), progress=progress)
