"""The estimate as an average over the parameters that a space has drawn."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxtt.backend import (
    Array,
    has_accelerator,
    is_traced,
    namespace,
    pad_to,
    require_finite,
    stream,
    to_host,
    wrap,
)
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
# From so many quadrature points on, nodal arrays stay on an accelerator. Each mesh then compiles.
_RESIDENT_POINTS = 100_000
_PROBES, _ENOUGH_PROBES = 2, 256  # points for each mode's indicator; very many modes get one each


class PointErrors(NamedTuple):
    """The squared energy norms that a sampled estimate averages, at each of its points."""

    energies: Float[Array, " n"]
    """Of the surrogate itself."""
    meshes: Float[Array, " n"]
    """Of what the next two degrees show of the mesh's error."""
    discretes: Float[Array, " n"]
    """Bounds on the distance from the finite element solution."""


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
        return self.with_points(mean, amplitudes, source, surrogate)[0]

    def with_points(
        self, mean: Any, amplitudes: Any, source: Any, surrogate: Surrogate
    ) -> tuple[Estimate, PointErrors]:
        inputs = (mean, amplitudes, source, surrogate.cores)
        if is_traced(inputs):
            return self._compiled(*inputs)
        stays = has_accelerator() and self._typical.size >= _RESIDENT_POINTS
        return self._estimate(*(wrap if stays else to_host)(inputs))

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._estimate)

    def _estimate(
        self, mean: Any, amplitudes: Any, source: Any, cores: Sequence[Array]
    ) -> tuple[Estimate, PointErrors]:
        def block(shared: Any, cells: Array, rows: Any) -> Any:
            (mean, amplitudes, source, spatial), (y, functions, weights) = shared, rows
            field, nodal = self._field(mean, amplitudes, y), self._nodal(spatial, functions)
            found = self._residuals.errors(field, nodal, source, y)
            parts = (*found.norms[:2], found.cells.sum(axis=0), found.discrete)
            return cells + found.cells @ weights, parts

        space, y, weights = self.space, self._draws.y, self._draws.weights
        cells, (energies, fluxes, meshes, discretes) = stream(
            block,
            (mean, amplitudes, source, cores[0]),
            np.zeros(len(self._typical)),
            _filled((y, self._functions(cores, self._polynomials(cores, y))), weights),
            POINTS,
        )
        energies, fluxes, meshes, discretes = (
            a[: len(y)] for a in (energies, fluxes, meshes, discretes)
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
        return wrap(Estimate(total, *map(root, parts))), PointErrors(energies, meshes, discretes)

    def _modes(self, mean: Any, amplitudes: Any, cores: Sequence[Array]) -> Float[Array, " count"]:
        """The energy of the flux at each mode's next degree.

        That is the coefficient's linear part in the mode, times the surrogate's top degree in it.
        """
        laws, count = self.space.laws, self._count
        if not count:
            return np.zeros(0)
        sizes = np.array([core.shape[1] for core in cores[1:]])
        probes = max(min(_PROBES * count, _ENOUGH_PROBES), count)
        modes = np.arange(-(-probes // POINTS) * POINTS) % count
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
            (mean, amplitudes, spatial), (y, steps, functions, lifted) = shared, part
            both = self._field(mean, amplitudes, namespace(y).vstack([y - steps, y + steps]))
            low, high = both[:, :, :POINTS], both[:, :, POINTS:]
            weight = (high - low) ** 2 / (2 * (high + low))
            return None, self._residuals.norms(
                weight, self._nodal(spatial, functions, lifted)
            ).energy

        parts = (y, steps, self._functions(cores, rows), 1.0 * (sizes[modes] == 1))
        energies = stream(block, (mean, amplitudes, cores[0]), None, parts, POINTS)[1]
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
            (mean, amplitudes, source, spatial), (y, functions, shares) = shared, rows
            field, nodal = self._field(mean, amplitudes, y), self._nodal(spatial, functions)
            return total + self._residuals.responses(field, nodal, source, y) @ shares, None

        start = np.zeros((self.space.elements.size, len(lines)))
        rows = _filled((y, self._functions(cores, self._polynomials(cores, y))), shares)
        total, _ = stream(block, (mean, amplitudes, source, cores[0]), start, rows, POINTS)
        return self._residuals.response_squares(total)

    def _polynomials(self, cores: Sequence[Array], y: Float[Array, "n count"]) -> list[Array]:
        columns = zip(self.space.bases, y.T, cores[1:], strict=True)
        return [basis.values(column, core.shape[1]) for basis, column, core in columns]

    def _functions(self, cores: Sequence[Array], rows: Sequence[Array]) -> Float[Array, "n r"]:
        """The factors of the spatial core's columns."""
        return contract_rows(cores[1:], rows) if rows else np.ones((1, 1))

    def _nodal(
        self, spatial: Float[Array, "1 size r"], functions: Float[Array, "n r"], lifted: Any = 1.0
    ) -> Float[Array, "size n"]:
        nodal, lift = spatial[0] @ functions.T, self.space.lift
        # Only gradients count, and without its level a constant has exactly none.
        return nodal if lift is None else nodal + (lift - self._level)[:, None] * lifted


def _filled(rows: Sequence[Array], weights: np.ndarray) -> tuple[Array, ...]:
    """Whole blocks, by points of no weight. Zeros might lie outside the laws' range."""
    count = -(-len(weights) // POINTS) * POINTS
    if count > len(weights):
        rows = [part[np.arange(count) % len(weights)] for part in rows]
    return *rows, pad_to(weights, [count])
