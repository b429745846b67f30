"""Solids, curved and merged meshes, and measured data."""

import meshio
import numpy as np
import pytest
from meshes import box, volumes, without_corner
from problems import DATA, ESTIMATORS, POISSON

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from benchmarks.errors import relative_energy_error

GMSH = DATA / "gmsh"


def solved(problem, estimator="auto", **options):
    result = adaptive.solve(problem, settings=adaptive.Settings(estimator=estimator), **options)
    assert result.converged, result.reason
    return result


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("degree", "rtol"), [(1, 0.2), (2, 0.03)])
def test_unit_cube(degree, rtol, estimator):
    """The integral's relative error is the square of the energy's."""
    result = solved(
        adaptive.Problem(fem.Mesh.unit_cube(), 1.0), estimator, rtol=rtol, degree=degree
    )
    error = np.sqrt(1 - result.surrogate.integral().mean() / POISSON["cube"])
    assert 1 < result.estimate.total / result.estimate.flux / error < 2.2


@pytest.mark.parametrize(("degree", "tolerances"), [(1, (0.3, 0.1)), (2, (0.13, 0.015))])
def test_fichera_corner_at_the_optimal_rate(degree, tolerances):
    """u = r^½. Under uniform refinement the power stays below 1/3 at either degree."""
    mesh = without_corner(fem.Mesh.unit_cube(divisions=2), -1, 1)

    def power(x, exponent):
        return np.linalg.norm(x, axis=0) ** exponent

    problem = adaptive.Problem(
        mesh, 1.0, lambda x: -0.75 * power(x, -1.5), dirichlet=lambda x: power(x, 0.5)
    )
    found = []
    for rtol in tolerances:
        u = solved(problem, rtol=rtol, degree=degree).surrogate
        x = np.asarray(u.basis.global_coordinates())
        slopes = u.basis.interpolate(np.asarray(u.mean())).grad - x * power(x, -1.5) / 2
        found.append((u.basis.N, np.sqrt((slopes**2 * u.basis.dx).sum())))
    growth, gain = np.diff(np.log(found), axis=0)[0]
    assert growth > 2 and -gain / growth > 0.95 * degree / 3


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_random_solid_through_a_checkpoint_to_its_files(estimator, tmp_path):
    mesh = box(3)
    modes = adaptive.Modes.from_covariance(mesh, adaptive.matern(1.0, variance=0.05), 3)
    problem = adaptive.Problem(mesh, adaptive.LognormalField(modes), 1.0, dirichlet={"top": 1.0})
    options = {"rtol": 0.02, "checkpoint": tmp_path / "run"}
    adaptive.solve(problem, settings=adaptive.Settings(estimator=estimator, max_steps=1), **options)
    resumed, whole = solved(problem, estimator, **options), solved(problem, estimator, rtol=0.02)
    u, estimate = adaptive.load(tmp_path / "run").surrogate, resumed.estimate
    np.testing.assert_allclose(u.mean(), whole.surrogate.mean(), rtol=1e-9)
    error = relative_energy_error(problem, u, fine=4, coarse=64)
    assert 1 < estimate.total / estimate.flux / error < 3
    assert adaptive.Estimator(problem, u.space)(u).total == pytest.approx(
        float(estimate.total), rel=1e-2
    )
    assert 0 < adaptive.sampled_error(problem, u, num_samples=64) < estimate.total

    y, x = np.array([[0.5, -1, 0.3]]), np.array([[0.2, 0.7, 0.1]])
    exact = u.basis.probes(x.T) @ DiscreteProblem(problem, u.space.elements).solve(y)[0]
    assert u.at(x)(y)[0] == pytest.approx(exact, rel=5e-3)
    resumed.report(tmp_path)
    written = meshio.read(tmp_path / "solution.vtu")
    assert volumes(fem.Mesh.load(tmp_path / "solution.vtu")).sum() == pytest.approx(1)
    np.testing.assert_allclose(written.point_data["mean"], u.mean())


def test_modes_of_a_solid_give_back_their_kernel():
    mesh, kernel = fem.Mesh.unit_cube(divisions=2), adaptive.squared_exponential(1.0)
    field = adaptive.LognormalField(adaptive.Modes.from_covariance(mesh, kernel, 40))
    discrete = DiscreteProblem(adaptive.Problem(mesh, field), fem.Space(mesh, 1))
    modes = np.log(discrete.coefficient(np.eye(40)))[:, 0]
    x = discrete.elements.quadrature_points[:, :, 0].T
    np.testing.assert_allclose(
        modes @ modes.T, kernel(np.linalg.norm(x - x[:, None], axis=2)), atol=5e-3
    )


def test_integrals_over_parts_of_a_solid():
    u = solved(adaptive.Problem(box(3), 1.0, 0.0, dirichlet=lambda x: x[2])).surrogate
    assert u.integral("west", weight=lambda x: x[0]).mean() == pytest.approx(1 / 16)
    ball = u.integral(lambda x: sum((part - 0.5) ** 2 for part in x) < 0.16)
    assert ball.mean() == pytest.approx(2 / 3 * np.pi * 0.4**3, rel=0.01)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("name", "rtol"), [("disc", 0.005), ("disc-quads", 0.02), ("ball", 0.08)])
def test_curved_domains(name, rtol, estimator):
    """u = (1 − r²) / 2d lies in the elements, so the gap makes all the error."""
    mesh = fem.Mesh.load(GMSH / f"{name}.msh")
    result, d = solved(adaptive.Problem(mesh, 1.0), estimator, rtol=rtol), mesh.dimension
    u, exact = result.surrogate, np.pi / 8 if d == 2 else 4 * np.pi / 45
    assert u.integral().mean() == pytest.approx(exact, rel=rtol)
    slopes = u.basis.interpolate(np.asarray(u.mean())).grad + u.basis.global_coordinates() / d
    error = np.sqrt((np.asarray(slopes) ** 2 * u.basis.dx).sum() / exact)
    assert 1 < result.estimate.total / result.estimate.flux / error < 5


def test_curved_interface_through_a_checkpoint(tmp_path):
    problem = adaptive.Problem(fem.Mesh.load(GMSH / "disc.msh"), {"core": 0.02, "ring": 1.0})
    for rtol in (0.1, 0.005):
        u = solved(problem, rtol=rtol, checkpoint=tmp_path / "run").surrogate
    centre, rim = u.at([[0, 0], [np.cos(0.1), np.sin(0.1)]]).mean()
    assert centre == pytest.approx(3 / 16 + 50 / 16, rel=1e-3) and abs(rim) < 1e-3


@pytest.mark.parametrize(("name", "cause"), [("disc", "curved"), ("mixed", "3D")])
def test_certify_says_what_it_does_not_cover(name, cause):
    problem = adaptive.Problem(fem.Mesh.load(GMSH / f"{name}.msh"), 1.0)
    with pytest.raises(ValueError, match=cause):
        adaptive.solve(problem, certify=True)
    with pytest.raises(ValueError, match=cause):
        adaptive.certify_rms(problem, solved(problem, rtol=0.9).surrogate)


@pytest.mark.parametrize(
    ("choice", "exact"), [("merge", 0.1143408), ("keep", 2 * POISSON["square"])]
)
def test_doubled_points(choice, exact):
    """The rectangle's value is the sum of its sine series."""
    mesh = fem.Mesh.load(GMSH / "unmerged.msh", doubled_points=choice)
    u = solved(adaptive.Problem(mesh, 1.0), rtol=0.005).surrogate
    assert u.integral().mean() == pytest.approx(exact, rel=0.005**2)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("is_named", [False, True])
def test_measured_arrays_act_as_their_functions_on_every_mesh(dimension, is_named):
    plain = box(dimension)
    mean = 2 + plain.points[:, 0] - plain.points[:, -1]
    mode = 0.5 * np.isin(np.arange(len(plain.cells)), plain.subdomains["west"])
    mesh = fem.Mesh(plain.points, plain.cells, point_data={"k": mean}, cell_data={"clay": mode})
    given = ("k", "clay") if is_named else (mean, mode)
    found = []
    for base, shape in (given, (lambda x: 2 + x[0] - x[-1], lambda x: 0.5 * (x[0] < 0.5))):
        field = adaptive.AffineField(adaptive.Modes.from_functions([shape]), base)
        result = solved(
            adaptive.Problem(mesh, field), "sampled", rtol=0.4 / dimension, degree=dimension - 1
        )
        found.append(result.surrogate.variance())
    assert result.history[-1].triangles > len(mesh.cells)
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize(
    ("mean", "cause"),
    [("porosity", r"'porosity'.*\['height', 'east'\]"), (np.ones(5), "75 cells and 49 points")],
)
def test_arrays_that_do_not_fit(mean, cause):
    with pytest.raises(ValueError, match=cause):
        adaptive.Problem(fem.Mesh.load(GMSH / "section.msh"), mean)
