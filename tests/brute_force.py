"""The estimator from its definition: tensor Gauss quadrature in y and plain scikit-fem in x.

Nothing is imported from the packages under test.
"""

import itertools
import math
from functools import reduce

import numpy as np
import skfem
from numpy.polynomial import hermite_e, legendre
from skfem.models import laplace, mass


def polynomials(scale, y, size):
    """Orthonormal for N(0, scale²), or for the uniform law on [-1, 1] if scale is None."""
    if scale is None:
        return legendre.legvander(y, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    norms = [math.sqrt(math.factorial(k)) for k in range(size)]
    return hermite_e.hermevander(y / scale, size - 1) / norms


def density(y, scale):
    return np.exp(-((y / scale) ** 2) / 2) / (scale * np.sqrt(2 * np.pi))


class Grid:
    """A tensor grid with the weights of π (which is ζ π₀), of π₀ and of ζ² π₀."""

    def __init__(self, scales, points):
        axes = []
        for scale, count in zip(scales, points, strict=True):
            if scale is None:
                y, weights = legendre.leggauss(count)
                axes.append((y, weights / 2, np.ones(count)))
            else:
                y, weights = hermite_e.hermegauss(count)
                y = y * scale
                axes.append((y, weights / weights.sum(), density(y, scale) / density(y, 1.0)))
        self.scales, self.axes = scales, [axis[0] for axis in axes]
        self.y = np.array(list(itertools.product(*self.axes)))
        self.pi, zeta = (reduce(np.kron, [axis[k] for axis in axes]) for k in (1, 2))
        self.pi_0, self.zeta_squared = self.pi / zeta, self.pi * zeta

    def basis(self, ranges):
        """The product polynomials whose degree in each parameter lies in its range."""
        factors = zip(self.scales, self.axes, ranges, strict=True)
        return reduce(np.kron, [polynomials(s, y, r.stop)[:, r.start :] for s, y, r in factors])

    def project(self, values, ranges):
        basis = self.basis(ranges)
        return np.tensordot(basis, np.tensordot(basis.T * self.pi, values, axes=1), axes=1)

    def square(self, values):
        return np.tensordot(self.zeta_squared, values**2, axes=1)


def _table(basis, pick):
    """The matrix of a linear map of the nodal values, with the node as first axis."""
    return np.array([pick(basis.interpolate(unit)) for unit in np.eye(basis.N)])


def estimate(basis, coefficient, source, solution, sizes, grid, lookahead, neumann=None):
    """All terms, unsquared.

    coefficient(x, y) has shape (len(y), *x[0].shape), and solution(y) holds nodal values.
    ``neumann`` is a pair of facet numbers and a function of x.
    """
    mesh, order = basis.mesh, 2 * basis.elem.maxdeg + 2
    cells = skfem.Basis(mesh, basis.elem, intorder=order)
    broken = cells.with_element(skfem.ElementDG(basis.elem))
    x, dx = np.asarray(cells.global_coordinates()), cells.dx
    values, slopes = _table(broken, np.asarray), _table(broken, lambda f: f.grad)
    fit = np.tensordot(np.linalg.inv(mass.assemble(broken).toarray()), values * dx, axes=1)

    def fitted(function):
        return np.tensordot(function, fit, axes=((-2, -1), (1, 2)))

    inside = [range(size) for size in sizes]
    a, w = coefficient(x, grid.y), solution(grid.y)
    a_fit, gradients = fitted(a), _table(cells, lambda f: f.grad)
    grad_w = np.tensordot(w, gradients, axes=1)
    flux = a[:, None] * grad_w
    smooth = np.tensordot(a_fit, values, axes=1)
    laplacian = np.tensordot(fitted(grad_w), slopes, axes=((1, 2), (1, 0)))
    divergence = smooth * laplacian + (np.tensordot(a_fit, slopes, axes=1) * grad_w).sum(axis=1)
    lengths = np.linalg.norm(np.diff(mesh.p[:, mesh.facets], axis=1)[:, 0], axis=0)
    strong = grid.square(source(x) + grid.project(divergence, inside))
    missed = grid.square(grid.project((a - smooth)[:, None] * grad_w, inside)).sum(axis=0)
    triangles = ((lengths[mesh.t2f].max(axis=0)[:, None] ** 2 * strong + missed) * dx).sum(axis=1)

    def outflow(kind, **where):
        facets = kind(mesh, basis.elem, intorder=2 * order, **where)
        normal = _table(facets, lambda f: (f.grad * facets.normals).sum(axis=0))
        one_sided = _table(kind(mesh, broken.elem, intorder=2 * order, **where), np.asarray)
        product = np.tensordot(a_fit, one_sided, axes=1) * np.tensordot(w, normal, axes=1)
        return facets, grid.project(product, inside)

    def add_edges(facets, jumps, shares):
        squares = lengths[facets.find] * (grid.square(jumps) * facets.dx).sum(axis=1)
        for owners in mesh.f2t[:shares, facets.find]:
            np.add.at(triangles, owners, squares / shares)

    (inner, first), (_, second) = (outflow(skfem.InteriorFacetBasis, side=k) for k in (0, 1))
    add_edges(inner, first - second, 2)
    load = skfem.LinearForm(lambda v, at: source(at.x) * v).assemble(cells)
    fixed = mesh.boundary_facets()
    if neumann is not None:
        outer, flow = outflow(skfem.FacetBasis, facets=neumann[0])
        add_edges(outer, flow - neumann[1](np.asarray(outer.global_coordinates())), 1)
        load += skfem.LinearForm(lambda v, at: neumann[1](at.x) * v).assemble(outer)
        fixed = np.setdiff1d(fixed, neumann[0])

    def norm(field):
        return np.sqrt((grid.square(field) * dx).sum())

    bands = [[*inside[:k], range(d, d + lookahead), *inside[k + 1 :]] for k, d in enumerate(sizes)]
    free = cells.complement_dofs(cells.get_dofs(fixed))
    tests = grid.basis(inside)
    weak = np.tensordot(flux * dx, gradients, axes=((1, 2, 3), (1, 2, 3))) - load
    residual = (tests.T * grid.pi) @ weak[:, free]
    stiffness = laplace.assemble(cells).toarray()[np.ix_(free, free)]
    base_change = (tests.T * grid.pi_0) @ tests
    dual = np.linalg.solve(base_change, np.linalg.solve(stiffness, residual.T).T)
    return {
        "det": np.sqrt(triangles.sum()),
        "sto": norm(flux - grid.project(flux, inside)),
        "alg": np.sqrt((dual * residual).sum()),
        "per_triangle": np.sqrt(triangles),
        "per_mode": np.array([norm(grid.project(flux, band)) for band in bands]),
        "flux": norm(flux),
    }
