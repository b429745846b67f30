"""The energy error of functions at single parameters, from their residuals."""

import contextlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from fem.solving import EXACT, Assembly, inverse
from fem.spaces import Equation
from jaxtt.backend import Array, is_traced, namespace, ratio, to_host

from .riesz import Riesz, at_parameters, picked_rows, sparse_product, symmetric_solve
from .weak_terms import Norms, Realised, WeakForm

_CG_STEPS = 2
_EXTREME = 1e4  # at this contrast of a/a₀ the bound gets loose, so a is its own preconditioner
_DIRICHLET_ENERGY = 0.3  # of boundary values beyond degree 1, over h ∫ a (their slope)²
_VOLUME_ENERGY = 4  # of a lost share of the volume, over its square and the whole energy


class Errors(NamedTuple):
    """Of functions w at n parameters, against the finite element solutions u_h there."""

    norms: Norms
    discrete: Float[Array, " n"]
    """A bound on the squared energy norm of u_h − w. With a factorised matrix it is guaranteed."""
    corrections: Float[Array, "varying n"]
    """Near u_h − w."""
    cells: Float[Array, "m n"]
    """About the squared energy error of u_h on each cell."""


class Beyond(NamedTuple):
    """What the bubbles show of the errors of n finite element solutions."""

    residuals: Float[np.ndarray, "bubbles n"]
    """Over the bubbles' energy norms."""
    unseen: Float[np.ndarray, "m n"]
    energy: Float[np.ndarray, " n"]
    """Of the solutions themselves."""


class Residuals:
    """Measures functions on one mesh, ``POINTS`` at a time, with a single matrix.

    Functions are given less the boundary's level. It holds nothing that may be traced, and every
    method works under a transformation.

    Attributes:
        typical: the coefficient a₀ of that matrix.
    """

    def __init__(
        self, equation: Equation, assembly: Assembly, typical: Float[np.ndarray, "m q"]
    ) -> None:
        space, boundary, geometry = equation.space, equation.boundary, equation.space.geometry
        self._equation, self._boundary, self.typical = equation, boundary, typical
        self.form, self._assembly = WeakForm(equation, typical), assembly
        lower = assembly.entries_of(equation.typical_lower)
        self._riesz = Riesz(assembly, assembly.entries(typical[:, :, None])[0] + lower)
        self._places = (boundary.free * np.cumsum(boundary.free))[:, None]
        self._typical_lift = boundary.lifts(boundary.centre)
        missed = boundary.missed_slopes**2 @ space.reference.side_weights
        missed *= geometry.facet_diameters * geometry.facet_sizes * equation.tensor_scale
        self._missed = missed[space.mesh.topology.facets.of_cells].sum(axis=1)
        self._missed *= _DIRICHLET_ENERGY / space.degree
        lost = space.mesh.gaps.volumes / geometry.volume
        self._lost = _VOLUME_ENERGY * lost * lost.sum()

    def norms(self, field: Float[Array, "m q n"], nodal: Float[Array, "size n"]) -> Norms:
        """Of the diffusion alone."""
        return self.form.norms(self.form.realised(field, None), nodal)

    def errors(
        self,
        field: Float[Array, "m q n"],
        nodal: Float[Array, "size n"],
        source: Array,
        y: Float[Array, "n count"],
    ) -> Errors:
        """Two steps of conjugate gradients, preconditioned by a₀, gain a known share of the error.

        What is left has the flux a₀∇z for the last preconditioned residual z, and the
        complementary energy of any such flux bounds it.
        """
        boundary, form, film = self._boundary, self.form, at_parameters(self._boundary.film, y)
        if boundary.given.random:
            mending = self.extended(at_parameters(boundary.lifts, y) - nodal)
            nodal = nodal + mending
        realised = form.realised(field, film)
        norms, images = form.norms(realised, nodal, True), form.images(realised, nodal)[:2]
        residual, beyond = (a - b for a, b in zip(self.loads(source, y), images, strict=True))
        xp, solved = namespace(residual), self._riesz.solve(residual)
        solved = self._exact_where_extreme(field, film, realised, residual, solved)
        zeros: Any = np.zeros(len(y))
        gained = previous = corrections = zeros
        search: list[Any] = []
        for step in range(_CG_STEPS):
            solved = self._riesz.solve(residual) if step else solved
            *new, complementary = solved, *form.images(realised, self._embedded(solved))
            bound, square = gained + complementary, _dots(residual, solved)
            kept = ratio(square, previous)
            search = [a + kept * b for a, b in zip(new, search, strict=True)] if step else new
            length = ratio(square, _dots(*search[:2]))
            gained, previous = gained + length * square, square
            corrections = corrections + length * search[0]
            residual, beyond = residual - length * search[1], beyond - length * search[2]

        if boundary.given.random:
            own, image = form.norms(realised, mending), form.images(realised, mending).nodes
            # The mending's product with the rest of the error is known but for what the steps left.
            crossed = 2 * (image * corrections).sum(axis=0) + own.energy + bound
            bound = xp.maximum(crossed, 0) + self.anchors @ mending**2
            corrections = (self._embedded(corrections) + mending)[boundary.varying]
            anchored = self.anchors @ (nodal - self._typical_lift) ** 2
            scale = self._equation.tensor_scale * self.typical.mean()
            norms = Norms(norms.energy + anchored, norms.flux + scale * anchored, norms.unseen)

        means, energies = self._bubble_energies(field)
        cells = sparse_product(form.bubbles.shares, beyond**2 / energies) + norms.unseen
        cells += self._missed[:, None] * means + self._lost[:, None] * norms.energy
        return Errors(norms, bound, corrections, cells)

    def beyond(
        self,
        field: Float[np.ndarray, "m q n"],
        film: Float[np.ndarray, "points #n"],
        nodal: Float[np.ndarray, "size n"],
        loads: Float[np.ndarray, "bubbles #n"],
    ) -> Beyond:
        realised = self.form.realised(field, film)
        norms, images = self.form.norms(realised, nodal), self.form.images(realised, nodal)
        residuals = (loads - images.bubbles) / np.sqrt(self._bubble_energies(field)[1])
        return Beyond(residuals, *(np.maximum(a, 0) for a in (norms.unseen, norms.energy)))

    def _embedded(self, inner: Float[Array, "free n"]) -> Float[Array, "size n"]:
        """With zeros at the other nodes."""
        padded = namespace(inner).concatenate([np.zeros((1, inner.shape[1])), inner])
        return picked_rows(padded, self._places)

    def _bubble_energies(
        self, field: Float[Array, "m q n"]
    ) -> tuple[Float[Array, "m n"], Float[Array, "bubbles n"]]:
        """After the coefficient's mean on each cell."""
        weights, bubbles = self._equation.space.reference.weights, self.form.bubbles
        means = namespace(field).matmul(weights / weights.sum(), field)
        return means, sparse_product(bubbles.energies, means) + bubbles.lower_energies[:, None]

    def responses(
        self,
        field: Float[Array, "m q n"],
        nodal: Float[Array, "size n"],
        source: Array,
        y: Float[Array, "n count"],
    ) -> Float[Array, "size n"]:
        """The residuals at the free nodes, and what is missing of the values at the others."""
        missing = (at_parameters(self._boundary.lifts, y) - nodal) * ~self._boundary.free[:, None]
        realised = self.form.realised(field, at_parameters(self._boundary.film, y))
        images = self.form.images(realised, nodal).nodes
        return missing + self._embedded(self.loads(source, y)[0] - images)

    def response_squares(self, responses: Float[Array, "size k"]) -> Float[Array, " k"]:
        """The typical energy of the changes that would make them zero."""
        residuals = responses[self._boundary.free]
        squares = (residuals * self._riesz.solve(residuals)).sum(axis=0)
        if not self._boundary.given.random:
            return squares
        mending = self.extended(responses)
        images = sparse_product(self._whole_matrix, mending)
        return squares + (mending * images).sum(axis=0) + self.anchors @ mending**2

    def extended(self, nodal: Float[Array, "size k"]) -> Float[Array, "size k"]:
        """The functions of least typical energy with these values at the random Dirichlet nodes."""
        given = nodal * (self.anchors > 0)[:, None]
        loads = sparse_product(self._whole_matrix, given)[self._boundary.free]
        return given - self._embedded(self._riesz.solve(loads, EXACT))

    @cached_property
    def anchors(self) -> Float[np.ndarray, " size"]:
        """Weights at the random Dirichlet nodes. Without them, a wrong constant has no energy."""
        is_random, mesh = self._boundary.varying & ~self._boundary.free, self._equation.space.mesh
        stiffness = self._equation.tensor_scale * np.exp(np.log(self.typical).mean())
        whole = stiffness * mesh.geometry.volume / (np.ptp(mesh.points, axis=0) ** 2).sum()
        return is_random * whole / max(is_random.sum(), 1)

    @cached_property
    def _whole_matrix(self) -> sp.csr_array:
        equation = self._equation
        assembly = Assembly(equation.space, np.ones(equation.space.size, bool), equation.metrics)
        return (
            assembly.whole(assembly.entries(self.typical[:, :, None])[0]) + equation.typical_lower
        )

    def loads(self, source: Array, y: Float[Array, "n count"]) -> list[Array]:
        """For the free nodes and for the bubbles."""
        source, random = source[..., None], self._equation.random_source
        if random.random:
            source = source + at_parameters(random, y).reshape(*self.typical.shape, -1)
        return self.form.loads(source, at_parameters(self._boundary.inflow, y))

    def _exact_where_extreme(
        self,
        field: Array,
        film: Array,
        realised: Realised,
        loads: Float[Array, "free n"],
        solved: Float[Array, "free n"],
    ) -> Float[Array, "free n"]:
        ratios = field[:, 0] / self.typical[:, :1]
        is_extreme = ratios.max(axis=0) > _EXTREME * ratios.min(axis=0)
        if not is_traced(is_extreme) and not to_host(is_extreme).any():
            return solved

        def product(inner: Array) -> Array:
            return self.form.images(realised, self._embedded(inner)).nodes

        exact = symmetric_solve(product, self._solve_each, loads, field, film, is_extreme)
        return namespace(exact).where(is_extreme, exact, solved)

    def _solve_each(
        self, loads: Array, field: Array, film: Array, chosen: Bool[Array, " n"]
    ) -> Float[np.ndarray, "free n"]:
        loads, field, solutions = np.asarray(loads), np.asarray(field), np.zeros(loads.shape)
        assembly, equation = self._assembly, self._equation
        films = np.broadcast_to(film, (len(film), len(chosen)))
        for k in np.flatnonzero(chosen):
            entries = assembly.entries(field[:, :, [k]])[0]
            entries += assembly.entries_of(equation.mass + equation.film_matrix(films[:, k]))
            with contextlib.suppress(RuntimeError):  # singular in floats: the bound stays loose
                solutions[:, [k]] = inverse(assembly, entries).solve(loads[:, [k]], EXACT)
        return solutions


def _dots(a: Float[Array, "m n"], b: Float[Array, "m n"]) -> Float[Array, " n"]:
    return namespace((a, b)).einsum("mn,mn->n", a, b)
