"""Coordinates of the cores in which the estimator is well conditioned, on any mesh."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import spsolve_triangular

from jaxtt.backend import apply_left, is_traced
from jaxtt.polynomials import sandwich
from jaxtt.trains import orthogonalise_cores

from ..discrete import DiscreteProblem
from ..problems import Problem
from ..surrogates import Surrogate


class Coordinates:
    """A step of length 1 from ``origin`` changes the flux by about ``unit``.

    ``origin`` is the given function with each bond in the basis of its singular vectors. Nodes with
    a fixed Dirichlet value have no coordinates.
    """

    def __init__(self, problem: Problem, surrogate: Surrogate, unit: float) -> None:
        space = surrogate.space
        metric = DiscreteProblem(problem, space.elements).metric
        self._free = np.flatnonzero(space.free)
        if not len(self._free):
            raise ValueError("The mesh has no free node, so there is nothing to polish.")
        lower, diagonal, order = qdldl.Solver(metric.tocsc()).factors()
        self._lower = sp.csc_array(lower + sp.eye_array(len(diagonal)))
        self._free, self._scales = self._free[order], unit / np.sqrt(diagonal)[:, None]

        cores = orthogonalise_cores([np.asarray(core) for core in surrogate.cores], 0)
        inner = cores[0][0, space.free]
        gram, self._steps = inner.T @ (metric @ inner), []
        for k in range(1, len(cores)):
            squares, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
            cores[k - 1], cores[k] = cores[k - 1] @ vectors, apply_left(vectors.T, cores[k])
            gram = sandwich(cores[k].transpose(2, 1, 0), np.diag(squares))
            # A function smaller than the error may grow, which must not make the steps too long.
            self._steps.append(unit / np.sqrt(np.maximum(squares, unit**2 or 1))[:, None, None])
        self.origin, self._cores = Surrogate(cores, space), cores
        sizes = [len(self._free) * cores[0].shape[2], *(core.size for core in cores[1:])]
        self.size, self._ends = sum(sizes), np.cumsum(sizes)[:-1]

    def cores(self, z: Float[Any, " size"]) -> list[Any]:
        """The cores at ``z``. Under a trace, a callback does the sparse solve."""
        if not is_traced(z):
            return self._cores_on_host(z)
        like = [jax.ShapeDtypeStruct(core.shape, core.dtype) for core in self._cores]

        @jax.custom_vjp
        def traced(z: jax.Array) -> list[jax.Array]:
            return jax.pure_callback(self._cores_on_host, like, z)

        def backward(_: None, slopes: list[jax.Array]) -> tuple[jax.Array]:
            flat = jax.ShapeDtypeStruct((self.size,), like[0].dtype)
            return (jax.pure_callback(self.gradient, flat, slopes),)

        traced.defvjp(lambda z: (traced(z), None), backward)
        return traced(z)

    def _cores_on_host(self, z: Any) -> list[np.ndarray]:
        first, *others = np.split(np.asarray(z), self._ends)
        scaled, spatial = self._scales * first.reshape(len(self._free), -1), self._cores[0].copy()
        spatial[0, self._free] += spsolve_triangular(
            self._lower.T, scaled, lower=False, unit_diagonal=True
        )
        parts = zip(self._cores[1:], self._steps, others, strict=True)
        return [spatial, *(core + step * part.reshape(core.shape) for core, step, part in parts)]

    def gradient(self, slopes: Sequence[Any]) -> Float[np.ndarray, " size"]:
        """From a gradient in the cores to that in the coordinates."""
        first, *others = map(np.asarray, slopes)
        solved = spsolve_triangular(self._lower, first[0, self._free], unit_diagonal=True)
        parts = (self._scales * solved, *map(np.multiply, self._steps, others))
        return np.concatenate([part.ravel() for part in parts])
