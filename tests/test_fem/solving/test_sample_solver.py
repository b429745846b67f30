import subprocess
import sys

import numpy as np
import pytest
import skfem
from meshes import box
from skfem.helpers import dot, grad

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from fem.solving import ParametricCoefficient, inverses
from fem.solving.inverses import Inverses, _Factor


def solve(space, y, threads=1, **terms):
    x = space.quadrature_points
    coefficient = ParametricCoefficient(
        1 + x[0], np.sin(3 * x[:2]).transpose(1, 2, 0), np.ones(2), False
    )
    problem = adaptive.Problem(space.mesh, 1.0, lambda x: x[1], **terms)
    return DiscreteProblem(problem, space).solver(coefficient, y, threads=threads)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_samples_agree_with_scikit_fem(dimension, degree):
    space = fem.Space(box(dimension).refined([0, 7]).refined(), degree)
    y = np.random.default_rng(0).uniform(-0.4, 0.4, (35, 2))
    tensor = np.diag([1.0, 2, 3][:dimension]) + 0.5
    terms = {"anisotropy": tensor, "reaction": lambda x: x[0], "robin": {"left": (3.0, 2.0)}}
    found, basis = solve(space, y, threads=2, **terms), space.basis
    np.testing.assert_array_equal(found, solve(space, y, **terms))
    wall = skfem.FacetBasis(
        basis.mesh, basis.elem, facets=basis.mesh.facets_satisfying(lambda x: x[0] == 0)
    )
    load = skfem.LinearForm(lambda v, at: at.x[1] * v).assemble(basis)
    load += skfem.LinearForm(lambda v, _: 6 * v).assemble(wall)
    film = skfem.BilinearForm(lambda u, v, _: 3 * u * v).assemble(wall)
    fixed = basis.get_dofs(np.setdiff1d(basis.mesh.boundary_facets(), wall.find))
    for k in (0, 34):

        def form(u, v, at, k=k):
            a = 1 + at.x[0] + np.tensordot(y[k], np.sin(3 * at.x[:2]), 1)
            return a * dot(np.tensordot(tensor, grad(u), 1), grad(v)) + at.x[0] * u * v

        system = skfem.condense(skfem.BilinearForm(form).assemble(basis) + film, load, D=fixed)
        np.testing.assert_allclose(
            found[k], skfem.solve(*system), atol=1e-9 if dimension == 3 else 1e-12
        )


@pytest.mark.parametrize(("degree", "divisions"), [(1, 14), (2, 12)])
def test_multigrid_gives_the_factorisations_solution(degree, divisions, monkeypatch):
    space, y = fem.Space(box(3, divisions), degree), np.array([[0.4, -0.5]])
    terms = {"dirichlet": {"top": 1.0}, "anisotropy": {"west": [1e3, 1e3, 1e4]}}
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    iterated = solve(space, y, **terms)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    monkeypatch.setitem(inverses.MOST_FACTORISED, 3, 10**6)
    assert 0 < abs(iterated - solve(space, y, **terms)).max() < 1e-8


def test_coefficient_that_is_not_positive():
    with pytest.raises(ValueError, match=r"not positive and finite at y = \[-5"):
        solve(fem.Space(fem.Mesh.lshape(), 1), np.array([[0.0, 0.0], [-5.0, 0.0]]))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_transfer_to_a_finer_mesh_is_exact(degree):
    rng = np.random.default_rng(0)
    coarse = fem.Space(fem.Mesh.lshape().refined([3]), degree)
    values, points = rng.standard_normal(coarse.size), rng.uniform(0, [1, 0.5], (50, 2))
    expected = coarse.basis.probes(points.T) @ values
    local = fem.Space(coarse.mesh.refined([0, 5, 9]), degree)
    for fine, transfer in (coarse.refined_uniformly(), (local, coarse.probes(local.nodes))):
        np.testing.assert_allclose(
            fine.basis.probes(points.T) @ (transfer @ values), expected, atol=1e-11
        )


def test_layers():
    """Workers import fem, which must start without JAX. jaxtt knows no mesh and sets nothing."""
    check = """
import sys, {}
assert not {{{}}} & set(sys.modules)
assert 'jax' not in sys.modules or not sys.modules['jax'].config.jax_enable_x64
"""
    for package, banned in (("fem", "'jax', 'jaxtt'"), ("jaxtt", "'fem', 'skfem', 'adaptive'")):
        assert subprocess.run([sys.executable, "-c", check.format(package, banned)]).returncode == 0


def unit_problem():
    field = adaptive.LognormalField(adaptive.fourier_modes(2, 1))
    problem = adaptive.Problem(fem.Mesh.unit_square(), field)
    return DiscreteProblem(problem, fem.Space(problem.mesh, 2))


def test_update_that_fails_in_silence_gives_no_wrong_sample(monkeypatch):
    y = np.array([[0.0], [1e-4], [1.0]])
    right = unit_problem().solve(y)
    monkeypatch.setattr("fem.solving.inverses._Factor.update", lambda self, entries: None)
    np.testing.assert_allclose(unit_problem().solve(y), right, rtol=1e-12)


@pytest.mark.parametrize("fault", [1.001, np.nan])
def test_wrong_solution_is_refused(monkeypatch, fault):
    solve = _Factor.solve
    monkeypatch.setattr(_Factor, "solve", lambda *arguments: fault * solve(*arguments))
    with pytest.raises(RuntimeError, match=r"y = \[0.5\].*large residual"):
        unit_problem().solve(np.array([[0.5]]))


def test_singular_matrix_is_not_solved_with_the_previous_one():
    assembly = unit_problem().assembly
    entries = assembly.entries(np.ones((*assembly.space.weights.shape, 1)))[0]
    inverses, loads = Inverses(assembly), np.ones((assembly.size, 1))
    inverses.solve(entries, loads)
    with pytest.raises(FloatingPointError, match="singular"):
        inverses.solve(0 * entries, loads)
