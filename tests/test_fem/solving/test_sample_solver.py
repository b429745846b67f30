import subprocess
import sys

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import fem
from fem.solving import ParametricCoefficient, SampleSolver
from fem.spaces import Boundary, Conditions


def solve(space, y, threads=1):
    x, boundary = space.quadrature_points, Boundary.of(space, Conditions())
    coefficient = ParametricCoefficient(1 + x[0], np.sin(3 * x).transpose(1, 2, 0), False)
    solver = SampleSolver(space, boundary, x[1])
    return solver(coefficient, y, threads=threads)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_samples_agree_with_scikit_fem(degree):
    space = fem.Space(fem.Mesh.lshape().refined([0, 7]).refined(), degree)
    y = np.random.default_rng(0).uniform(-0.4, 0.4, (35, 2))
    found, basis = solve(space, y, threads=2), space.basis
    np.testing.assert_array_equal(found, solve(space, y))
    load = skfem.LinearForm(lambda v, at: at.x[1] * v).assemble(basis)
    for k in (0, 34):

        def form(u, v, at, k=k):
            return (1 + at.x[0] + np.tensordot(y[k], np.sin(3 * at.x), 1)) * dot(grad(u), grad(v))

        system = skfem.condense(skfem.BilinearForm(form).assemble(basis), load, D=basis.get_dofs())
        np.testing.assert_allclose(found[k], skfem.solve(*system), atol=1e-13)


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
