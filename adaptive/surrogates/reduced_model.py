"""The reduced basis model: a small linear system for each parameter vector."""

from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

import fem
from jaxtt.backend import (
    Array,
    as_floats,
    block_rows,
    is_traced,
    kernel,
    require_finite,
    stream,
    wrap,
)
from jaxtt.polynomials import FunctionalTT, Variables
from jaxtt.solvers import AffineTerms, assemble_systems, solve_systems

_BLOCK = 128  # parameter vectors in one call of the kernel


class FactorBlock(eqx.Module):
    """The factors θ_j(y) of one datum, from its parameters ``modes``.

    Without an ``inner`` map they are 1 and those parameters. Otherwise they are that map's values,
    or with a ``mixing``, combinations of their exponentials.
    """

    modes: tuple[int, ...] = eqx.field(static=True)
    inner: Float[Array, "values modes"] | FunctionalTT | None = None
    mixing: Float[Array, "j values"] | None = None

    def __call__(self, y: Float[Array, "n count"]) -> Float[Array, "n j"]:
        own = y[:, np.array(self.modes, dtype=int)]
        if self.inner is None:
            return jnp.hstack([jnp.ones((len(y), 1)), own])
        values = self.inner(own) if isinstance(self.inner, FunctionalTT) else own @ self.inner.T
        return values if self.mixing is None else jnp.exp(values) @ self.mixing.T


class ReducedEquation(eqx.Module):
    """Σ_j θ_j(y) A_j c = Σ_j θ_j(y) b_j for the coordinates c in a reduced basis."""

    blocks: tuple[FactorBlock, ...]
    matrices: Float[Array, "j k k"]
    loads: Float[Array, "j k"]
    is_symmetric: bool = eqx.field(static=True)


@partial(kernel, static_argnames="is_goal")
def reduced_outputs(
    equation: ReducedEquation, readout: Array, y: Float[Array, "n count"], is_goal: bool
) -> Float[Array, "n *outputs"]:
    """Solve at each y, and apply a goal's affine decomposition or else a fixed matrix to [1, c]."""
    factors = jnp.hstack([block(y) for block in equation.blocks])
    systems = assemble_systems(AffineTerms(equation.matrices, equation.loads), factors, None)
    x = jnp.insert(solve_systems(*systems, equation.is_symmetric), 0, 1.0, axis=1)
    return (factors @ readout * x).sum(axis=1) if is_goal else x @ readout.T


class ReducedFunction(eqx.Module):
    """Outputs of the reduced model, as a pure function of the parameters.

    It is a pytree, and works under jit, vmap and grad.

    Attributes:
        error: for a goal, its absolute root mean square error. It is None for values at points.
        variables: the parameters' laws and names.
    """

    equation: ReducedEquation
    readout: Float[Array, "_ _"]
    is_goal: bool = eqx.field(static=True)
    variables: Variables = eqx.field(static=True)
    error: float | None = eqx.field(static=True)

    def __hash__(self) -> int:
        # jax.jit(model) needs a hash, and arrays have none.
        return id(self)

    def __call__(self, y: ArrayLike | Mapping[str, ArrayLike]) -> Float[jax.Array, "..."]:
        """Return the outputs for ``y`` of shape (..., count), or a dict or table by name.

        Raises:
            ValueError: for another shape, and where the reduced system is not definite. That can
                happen far out in a strong field's tails. Under jit such values are NaN.
        """
        (points,), count = as_floats([self.variables.arranged(y)], "y"), len(self.variables)
        if points.shape[-1:] != (count,):
            raise ValueError(f"y must have shape (..., {count}), got {points.shape}.")
        rows = points.reshape(-1, count).astype(float)
        require_finite([rows], "y")
        size = min(block_rows(_BLOCK, len(rows), 24 * self.readout.shape[1] ** 2), 4 * len(rows))
        if is_traced((self, rows)) and len(rows) <= size:
            values = reduced_outputs(self.equation, self.readout, rows, self.is_goal)
        else:
            # Copies fill the last block, since zeros may lie outside the laws.
            size = 1 << max(size // 2, 1).bit_length() if len(rows) > 1 else 1
            filled = rows[np.arange(-(-len(rows) // size) * size) % max(len(rows), 1)]
            values = stream(_block, self, None, filled, size)[1][: len(rows)]
        if not is_traced(values) and not np.isfinite(values).all():
            first = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(
                f"The reduced system is not definite at y = {rows[first]}. That is outside the "
                "laws, or too far in their tails for this model. Solve with a smaller tolerance."
            )
        return wrap(values.reshape((*points.shape[:-1], *values.shape[1:])))

    def __repr__(self) -> str:
        terms, size = self.equation.loads.shape[-2:]
        error = "" if self.error is None else f", error {self.error:.2g}"
        return f"{type(self).__name__}({size} basis functions, {terms} terms{error})"


def _block(function: ReducedFunction, total: None, y: Array) -> tuple[None, Array]:
    return None, reduced_outputs(function.equation, function.readout, y, function.is_goal)


class ReducedModel(ReducedFunction):
    """The Galerkin projection of a problem onto a reduced basis, as a function of the parameters.

    ``model(y)`` gives the nodal values on the surrogate's mesh. Unlike the train it is no
    polynomial, so it has no moments in closed form, but it is the more accurate of the two.

    Attributes:
        error: the relative root mean square energy error, with that of the mesh.
    """

    outputs: Float[Array, "goals j _"]
    goal_errors: tuple[tuple[str, float], ...] = eqx.field(static=True)
    elements: fem.Space = eqx.field(static=True)

    __hash__ = ReducedFunction.__hash__
    __repr__ = ReducedFunction.__repr__

    def at(self, points: ArrayLike) -> ReducedFunction:
        """Return the values at ``points`` of shape (n, d), as a function of y with n outputs.

        Raises:
            ValueError: for a point outside the mesh.
        """
        probes = self.elements.probes(points)
        shape = (probes.shape[0], self.elements.dofs.shape[1])
        nodes, weights = probes.indices.reshape(shape), probes.data.reshape(shape)
        readout = jnp.einsum("nl,nlk->nk", weights, self.readout[nodes])
        return ReducedFunction(self.equation, readout, False, self.variables, None)

    def goal(self, name: str | None = None) -> ReducedFunction:
        """Return one of the run's goals as a scalar function of y. A single one needs no name.

        Raises:
            ValueError: if the run had no such goal.
        """
        names = [each for each, _ in self.goal_errors]
        if name not in names and (name is not None or len(names) != 1):
            known = f"Name one of {names}." if names else "Pass it to solve as goal=."
            raise ValueError(f"The model has no goal {name!r}. {known}")
        k = names.index(name) if name in names else 0
        return ReducedFunction(
            self.equation, self.outputs[k], True, self.variables, self.goal_errors[k][1]
        )
