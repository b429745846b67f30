import brute_force
import numpy as np
import pytest
import skfem
from problems import FIELDS, small_run


@pytest.mark.parametrize("field", FIELDS)
def test_moments_are_under_the_parameters_own_law(field):
    u = small_run(field)[1].surrogate
    grid = brute_force.Grid([None if field == "affine" else 1.0] * 3, [d + 1 for d in u.degrees])
    values = np.asarray(u(grid.y))
    mean = grid.pi @ values
    np.testing.assert_allclose(u.mean(), mean, atol=1e-14)
    np.testing.assert_allclose(u.variance(), grid.pi @ (values - mean) ** 2, atol=1e-16)


@pytest.mark.parametrize("field", FIELDS)
def test_quantities_agree_with_scikit_fem(field):
    u = small_run(field)[1].surrogate
    y, points = np.array([0.3, -0.8, 0.5]), np.array([[0.1, 0.2], [0.5, 0.25], [0.3, 0.9]])
    nodal = np.asarray(u(y))
    assert nodal.shape == (u.basis.N,)
    integral = skfem.Functional(lambda at: at.u).assemble(u.basis, u=nodal)
    assert u.integral()(y) == pytest.approx(integral, rel=1e-12)
    np.testing.assert_allclose(u.at(points)(y), u.basis.probes(points.T) @ nodal, rtol=1e-10)


def test_wrong_shapes_and_outside_points():
    u = small_run()[1].surrogate
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        u(np.zeros((3, 2)))
    with pytest.raises(ValueError, match="outside the mesh"):
        u.at([[0.9, 0.9]])
