"""The estimate as an average over the parameters that a space has drawn."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxtt.backend import Array, is_traced, namespace, require_finite, stream, to_host, wrap
from jaxtt.trains import contract_rows

from ..discrete import POINTS, DiscreteProblem, Residuals
from ..surrogates import Discretisation, Estimate, Surrogate, root

# By dimension and degree. c_det is about the inverse of the factor by which η_det exceeds the
# spatial error.
MESH_WEIGHTS = {(2, 1): 0.2, (2, 2): 0.15, (2, 3): 0.12, (3, 1): 0.19, (3, 2): 0.14}
# The mesh's error over what the next two degrees show of it, where the solution is singular.
SATURATIONS = {(2, 1): 1.25, (2, 2): 1.55, (2, 3): 1.6, (3, 1): 1.25, (3, 2): 1.4}
SAFETY = 1.25  # η over the error that is expected
STANDARD_ERRORS = 2  # are added to the mean square
_PROBES = 2  # the least points for each mode's indicator


class SampledEstimator:
    """The relative energy error, times the flux. Its cost on the mesh is linear in the rank."""

    def __init__(
        self, discrete: DiscreteProblem, space: Discretisation, residuals: Residuals
    ) -> None:
        assert space.draws is not None
        self.space, self._draws, self._residuals = space, space.draws.points, residuals
        self._field = discrete.problem.field.realiser(discrete.table)
        self._level = discrete.boundary.level
        self._typical = residuals.typical
        self._count = len(discrete.problem.field.laws)

    def __call__(self, mean: Any, amplitudes: Any, source: Any, surrogate: Surrogate) -> Estimate:
        inputs = (mean, amplitudes, source, surrogate.cores)
        return self._compiled(*inputs) if is_traced(inputs) else self._estimate(*to_host(inputs))

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._estimate)

    def _estimate(
        self, mean: Any, amplitudes: Any, source: Any, cores: Sequence[Array]
    ) -> Estimate:
        def block(shared: Any, cells: Array, rows: Any) -> Any:
            (mean, amplitudes, source, cores), (numbers, weights) = shared, rows
            y = namespace(numbers).asarray(self._draws.y)[numbers]
            nodal = self._nodal(cores, self._polynomials(cores, y), np.ones(POINTS))
            found = self._residuals.errors(self._field(mean, amplitudes, y), nodal, source, y)
            parts = (*found.norms[:2], found.cells.sum(axis=0), found.discrete)
            return cells + found.cells @ weights, parts

        space, weights = self.space, self._draws.weights
        cells, (energies, fluxes, meshes, discretes) = stream(
            block,
            (mean, amplitudes, source, cores),
            np.zeros(len(self._typical)),
            (np.arange(len(weights)), weights),
            POINTS,
        )
        xp, energy, flux = namespace(cells), energies @ weights, fluxes @ weights
        units = xp.where(energy > 0, flux / xp.where(energy > 0, energy, 1), self._typical.mean())
        # In the exact estimator's scale, so that c_det means the same in both.
        scale = (SATURATIONS[space.elements.kind] / MESH_WEIGHTS[space.elements.kind]) ** 2
        squares = space.mesh_weight**2 * scale * meshes + discretes
        square = squares @ weights
        spread = root((weights * (squares - square)) ** 2 @ np.ones(len(weights)))
        total = SAFETY * root(units * (square + STANDARD_ERRORS * spread))
        require_finite([total], "the estimate, which overflowed")
        modes = [
            self._modes(mean, amplitudes, cores),
            self._data_modes(mean, amplitudes, source, cores),
        ]
        cells, modes = units * scale * cells, units * xp.concatenate(modes)
        parts = (cells.sum(), modes.sum(), units * (discretes @ weights), cells, modes, flux)
        return wrap(Estimate(total, *map(root, parts)))

    def _modes(self, mean: Any, amplitudes: Any, cores: Sequence[Array]) -> Float[Array, " count"]:
        """The energy of the flux at each mode's next degree.

        That is the coefficient's linear part in the mode, times the surrogate's top degree in it.
        """
        laws, count = self.space.laws, self._count
        if not count:
            return np.zeros(0)
        sizes = np.array([core.shape[1] for core in cores[1:]])
        modes = np.arange(-(-_PROBES * count // POINTS) * POINTS) % count
        is_probed = modes[:, None] == np.arange(len(laws))
        plain = self._draws.y[::2]
        y = np.where(is_probed, [law.centre for law in laws], np.resize(plain, is_probed.shape))
        # A step of one standard deviation could leave the range of a skewed law.
        reaches = np.array([min(law.recurrence(1)[0], 1.0) for law in laws])
        steps = is_probed * ([law.width for law in laws] * reaches)
        rows = [
            np.where(is_probed[:, [k]], np.eye(size)[-1], values)
            for k, (size, values) in enumerate(zip(sizes, self._polynomials(cores, y), strict=True))
        ]

        def block(shared: Any, total: None, part: Any) -> Any:
            (mean, amplitudes, cores), (y, steps, rows, lifted) = shared, part
            low, high = (self._field(mean, amplitudes, y + sign * steps) for sign in (-1, 1))
            weight = (high - low) ** 2 / (2 * (high + low))
            return None, self._residuals.norms(weight, self._nodal(cores, rows, lifted)).energy

        parts = (y, steps, rows, 1.0 * (sizes[modes] == 1))
        energies = stream(block, (mean, amplitudes, cores), None, parts, POINTS)[1]
        gains = [law.recurrence(size) for law, size in zip(laws, sizes, strict=True)]
        shares = is_probed / is_probed.sum(axis=0).clip(1) * ([b[-1] for b in gains] / reaches) ** 2
        return energies @ shares[:, :count]

    def _data_modes(
        self, mean: Any, amplitudes: Any, source: Any, cores: Sequence[Array]
    ) -> Float[Array, " _"]:
        """For each parameter of the data, the energy of the residual's next degree in it."""
        laws, plain, lines, weights = self.space.laws, self._draws.y[::2], [], []
        for k in range(self._count, len(laws)):
            size = cores[1 + k].shape[1]
            points, shares = laws[k].quadrature(size + 2)
            line = np.tile(plain[k % len(plain)], (len(points), 1))
            line[:, k] = points
            lines.append(line)
            weights.append((shares * laws[k].values(points, size + 1)[:, size])[:, None])
        if not lines:
            return np.zeros(0)
        y, shares = np.vstack(lines), scipy.linalg.block_diag(*weights)

        def block(shared: Any, total: Array, rows: Any) -> Any:
            (mean, amplitudes, source, cores), (numbers, shares) = shared, rows
            at = namespace(numbers).asarray(y)[numbers]
            nodal = self._nodal(cores, self._polynomials(cores, at), np.ones(POINTS))
            found = self._residuals.responses(self._field(mean, amplitudes, at), nodal, source, at)
            return total + found @ shares, None

        start, rows = np.zeros((self.space.elements.size, len(lines))), (np.arange(len(y)), shares)
        total, _ = stream(block, (mean, amplitudes, source, cores), start, rows, POINTS)
        return self._residuals.response_squares(total)

    def _polynomials(self, cores: Sequence[Array], y: Float[Array, "n count"]) -> list[Array]:
        columns = zip(self.space.bases, y.T, cores[1:], strict=True)
        return [basis.values(column, core.shape[1]) for basis, column, core in columns]

    def _nodal(
        self, cores: Sequence[Array], rows: Sequence[Array], lifted: Float[Array, " n"]
    ) -> Float[Array, "size n"]:
        functions = contract_rows(cores[1:], rows).T if rows else np.ones((1, len(lifted)))
        nodal, lift = cores[0][0] @ functions, self.space.lift
        # Only gradients count, and without its level a constant has exactly none.
        return nodal if lift is None else nodal + (lift - self._level)[:, None] * lifted
