"""Problems that are made for a solution u(x, y), whose data comes from JAX's derivatives."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from meshes import box, sizes
from scipy.stats import qmc

import adaptive
import jaxtt

NORMALS = {"left": (0, -1), "right": (0, 1), "top": (-1, 1), "bottom": (-1, -1)}


def on_arrays(function):
    """From a function of one point to one of many. Padding spares compilations."""
    mapped = jax.jit(jax.vmap(function, (1, None), -1))

    def values(x, y):
        flat = x.reshape(len(x), -1)
        padded = np.resize(flat.T, (-(-flat.shape[1] // 2048), 2048, len(x))).transpose(0, 2, 1)
        found = np.concatenate([mapped(block, y) for block in padded], axis=-1)
        return found[..., : flat.shape[1]].reshape(*found.shape[:-1], *x.shape[1:])

    return values


@dataclass
class Manufactured:
    """With a = 1 + x₀, and some of the ``terms``: tensor, reaction, robin, only robin, random."""

    dimension: int
    terms: tuple[str, ...]

    def u(self, x, y):
        return jnp.exp(x[0] * (1 + 0.5 * y[0])) * jnp.cos(2 * x[1] + x[-1] + 0.6 * y[1]) + y[0]

    def tensor(self, x):
        size, is_used = self.dimension, "tensor" in self.terms
        return jnp.eye(size) + is_used * (0.8 + jnp.diag(jnp.arange(size) * 3 * (1 + x[1])))

    def reaction(self, x):
        return ("reaction" in self.terms) * 20 * x[1]

    def film(self, x, y):
        return (3 + x[1]) * (1 + 0.6 * y[1])

    def flux(self, x, y):
        return (1 + x[0]) * self.tensor(x) @ jax.grad(self.u)(x, y)

    def source(self, x, y):
        return -jnp.trace(jax.jacfwd(self.flux)(x, y)) + self.reaction(x) * self.u(x, y)

    def datum(self, function):
        values = on_arrays(function)
        if "random" in self.terms:
            return adaptive.Random(values, dict.fromkeys("pq", jaxtt.Legendre()))
        return lambda x: values(x, np.zeros(2))

    def inflow(self, side):
        axis, sign = (NORMALS | {"front": (1, -1), "back": (1, 1)})[side]
        return lambda x, y: sign * self.flux(x, y)[axis]

    def robin(self, side):
        def outside(x, y):
            return self.u(x, y) + self.inflow(side)(x, y) / self.film(x, y)

        return self.datum(self.film), self.datum(outside)

    @cached_property
    def problem(self):
        mesh, tensor = box(self.dimension), on_arrays(lambda x, _: self.tensor(x))
        cooled = ["top"] * ("robin" in self.terms)
        if "only robin" in self.terms:
            cooled = set(mesh.boundaries) - {"right"}
        return adaptive.Problem(
            mesh,
            lambda x: 1 + x[0],
            self.datum(self.source),
            dirichlet={} if "only robin" in self.terms else self.datum(self.u),
            neumann={"right": self.datum(self.inflow("right"))},
            robin={side: self.robin(side) for side in sorted(cooled)},
            reaction=self.reaction if "reaction" in self.terms else None,
            anisotropy=(lambda x: tensor(x, 0.0)) if "tensor" in self.terms else None,
        )

    @cached_property
    def _exact(self):
        return [on_arrays(f) for f in (self.u, jax.grad(self.u), lambda x, _: self.tensor(x))]

    def energies(self, elements, nodal, y):
        """Of the error, whose part in the film is of a higher order, and of the solution."""
        basis, y, nodal = elements.basis, np.pad(y, (0, 2 - len(y))), np.asarray(nodal)
        x, found = np.asarray(basis.global_coordinates()), basis.interpolate(nodal)
        value, slope, tensor = (f(x, y) for f in self._exact)
        squares = np.zeros(2)
        for k, (v, g) in enumerate(((value - found, slope - found.grad), (value, slope))):
            density = (1 + x[0]) * np.einsum("a...,ab...,b...", g, tensor, g)
            squares[k] = ((density + self.reaction(x) * np.asarray(v) ** 2) * basis.dx).sum()
        for side, (_, outside) in self.problem.conditions.robin.items():
            facets = elements.mesh.points[elements.mesh.boundaries[side]]
            x, areas = (
                facets.mean(axis=1).T,
                sizes(elements.mesh.points, elements.mesh.boundaries[side]),
            )
            typical = outside.function(x, 0 * y) if "random" in self.terms else outside(x)
            squares[1] += areas @ (self.film(x, y) * (self._exact[0](x, y) - typical) ** 2)
        return squares

    def relative_error(self, u, count=16):
        size = len(u.degrees)
        y = 2 * qmc.Sobol(size, seed=0).random(count) - 1 if size else np.zeros((1, 0))
        error, whole = sum(self.energies(u.space.elements, u(row), row) for row in y)
        return np.sqrt(error / whole)
