import subprocess
import sys

import numpy as np
import pytest
from problems import DATA, paper_problem

import adaptive
import fem
from benchmarks.problems import cookies

SQUARE = fem.Mesh.unit_square(divisions=2)
NO_MODES = adaptive.fourier_modes(2, 0)


@pytest.mark.parametrize(
    ("domain", "expected", "tol"),
    [
        ("square", 0.190117126, 1e-3),  # ML-SGFEM, github.com/ceapowell/ML-SGFEM
        # Stochastic T-IFISS, github.com/albespalov/Stochastic_T-IFISS
        pytest.param("lshape", 0.470149, 3e-3, marks=pytest.mark.slow),
    ],
)
def test_published_energy_norms(domain, expected, tol):
    lshape = fem.Mesh.lshape(divisions=8)
    mesh = SQUARE if domain == "square" else fem.Mesh(1 - 2 * lshape.points, lshape.triangles)
    field = adaptive.AffineField(adaptive.fourier_modes(2, 30, amplitude=0.547))
    u = adaptive.solve(adaptive.Problem(mesh, field), tol=tol).surrogate
    assert np.sqrt(u.integral().mean()) == pytest.approx(expected, rel=5e-5)


def test_cookies_mean():
    """The value of UM-Bridge's benchmark, github.com/UM-Bridge/benchmarks."""
    result = adaptive.solve(cookies(), rtol=0.02, degree=2)
    assert result.converged
    assert result.surrogate.integral("F").mean() == pytest.approx(0.0642024, rel=2e-3)


def manufactured():
    """u = exp(x) sin(2y + 1) for a = 1 + x y."""

    def exact(x):
        return np.exp(x[0]) * np.sin(2 * x[1] + 1)

    def gradient(x):
        return np.array([exact(x), 2 * np.exp(x[0]) * np.cos(2 * x[1] + 1)])

    def a(x):
        return 1 + x[0] * x[1]

    problem = adaptive.Problem(
        SQUARE,
        adaptive.AffineField(NO_MODES, mean=a),
        lambda x: 3 * a(x) * exact(x) - (x[::-1] * gradient(x)).sum(axis=0),
        dirichlet=exact,
        neumann={
            "right": lambda x: a(x) * gradient(x)[0],
            "bottom": lambda x: -a(x) * gradient(x)[1],
        },
    )
    return problem, gradient, a


@pytest.mark.parametrize(
    ("degree", "tols"), [(1, (0.2, 0.04)), (2, (1e-2, 1e-3)), (3, (1e-3, 4e-5))]
)
def test_manufactured_solution_has_the_optimal_rate_and_lies_within_its_bound(degree, tols):
    problem, gradient, a = manufactured()
    errors, sizes = [], []
    for tol in tols:
        result = adaptive.solve(problem, tol=tol, degree=degree)
        basis = result.surrogate.basis
        x = np.asarray(basis.global_coordinates())
        squares = (basis.interpolate(np.asarray(result.surrogate.mean())).grad - gradient(x)) ** 2
        errors.append(np.sqrt((a(x) * squares * basis.dx).sum()))
        sizes.append(basis.N)
        assert 0.8 < result.estimate.total / errors[-1] < 5
        assert 1 <= adaptive.certify(problem, result.surrogate, []).bound / errors[-1] < 1.3
    rate = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
    assert 0.9 * degree / 2 < rate < 1.25 * degree / 2


def test_dirichlet_values_that_vanish_at_the_first_nodes_are_seen():
    field = adaptive.AffineField(NO_MODES)
    values = {"top": lambda x: np.sin(2 * np.pi * x[0]) ** 2 * (x[0] % 0.5 > 0), "bottom": 0.0}
    result = adaptive.solve(
        adaptive.Problem(SQUARE, field, 0.0, dirichlet=values), tol=0.3, degree=1
    )
    assert result.surrogate.integral().mean() == pytest.approx(0.25, rel=0.02)


def test_constant_solution_converges():
    problem = adaptive.Problem(SQUARE, paper_problem(count=2).field, 0.0, dirichlet=5.0)
    result = adaptive.solve(problem, rtol=1e-3)
    assert result.converged and (result.surrogate.mean() == 5).all()


def test_layers_in_series_have_a_closed_form():
    west = SQUARE.points[SQUARE.triangles].mean(axis=1)[:, 0] < 0.5
    mesh = fem.Mesh(
        SQUARE.points,
        SQUARE.triangles,
        boundaries=SQUARE.boundaries,
        subdomains={"w": west, "e": ~west},
    )
    modes = adaptive.Modes.from_subdomains(["w", "e"], amplitudes=[0.5, 2.0])
    field = adaptive.AffineField(modes, mean={"w": 1.0, "e": 10.0})
    problem = adaptive.Problem(mesh, field, 0.0, dirichlet={"left": 3.0}, neumann={"right": 2.0})
    u = adaptive.solve(problem, rtol=1e-4, degree=1).surrogate
    y = np.array([0.7, -0.4])
    west, east = 2 / (1 + 0.5 * y[0]), 2 / (10 + 2 * y[1])
    assert u.at([[1.0, 0.3]])(y)[0] == pytest.approx(3 + (west + east) / 2, rel=1e-4)
    assert u.integral("w", weight=lambda x: x[1])(y) == pytest.approx(0.75 + west / 16, rel=1e-4)
    disc = u.integral(lambda x: np.hypot(x[0] - 0.25, x[1] - 0.4) < 0.2)
    assert disc(y) == pytest.approx(0.04 * np.pi * (3 + west / 4), rel=2e-3)
    x, maps = u.basis.doflocs[0], u.sobol()
    np.testing.assert_allclose(maps.first[(x > 0) & (x <= 0.5), 0], 1, atol=1e-6)
    variances = np.array([4 / 3 - np.log(3) ** 2, 1 / 96 - (np.log(1.5) / 4) ** 2])
    np.testing.assert_allclose(maps.total[x.argmax()], variances / variances.sum(), rtol=0.02)


def steps(result):
    return [(s.nodes, s.degrees, s.samples, s.decision) for s in result.history]


@pytest.mark.parametrize(("field", "sweeps"), [("affine", 1), ("lognormal", 0)])
def test_other_units_take_the_same_steps(field, sweeps):
    def run(length, scale):
        mesh = fem.Mesh(length * SQUARE.points, SQUARE.triangles, boundaries=SQUARE.boundaries)
        kernel = adaptive.matern(length / 2, variance=0.1 * (scale**2 if field == "affine" else 1))
        modes = adaptive.Modes.from_covariance(mesh, kernel, 3)
        made = (
            adaptive.AffineField(modes, scale)
            if field == "affine"
            else adaptive.LognormalField(modes, np.log(scale))
        )
        conditions = {"dirichlet": {"left": 0.1, "top": 0.1}, "neumann": {"right": scale / length}}
        problem = adaptive.Problem(mesh, made, scale / length**2, **conditions)
        return adaptive.solve(
            problem, rtol=0.01, degree=2, settings=adaptive.Settings(sweeps=sweeps)
        )

    plain, scaled = run(1, 1), run(1000, 1e-5)
    assert steps(plain) == steps(scaled)
    assert scaled.estimate.total == pytest.approx(1e-5 * float(plain.estimate.total), rel=1e-4)


@pytest.mark.parametrize("field", [adaptive.AffineField, adaptive.LognormalField])
def test_order_of_the_modes_and_idle_modes_cost_little(field):
    shapes = [lambda x, k=k: np.cos(k * np.pi * x[k % 2]) * 0.5 / k**2 for k in range(1, 7)]
    samples = []
    for listed in (shapes, shapes[::-1], [0.0, *shapes]):
        problem = adaptive.Problem(SQUARE, field(adaptive.Modes.from_functions(listed)))
        runs = [adaptive.solve(problem, tol=3e-3, seed=seed) for seed in range(10)]
        assert all(run.converged for run in runs)
        samples.append(sum(run.num_samples for run in runs))
    assert max(samples) < 1.5 * min(samples)
    assert runs[0].surrogate.degrees[0] == 0


def test_result_opens_in_a_new_process_without_the_users_functions(tmp_path):
    result = adaptive.solve(manufactured()[0], tol=0.1)
    result.save(tmp_path / "result")
    script = (
        "import sys, adaptive; print(float(adaptive.load(sys.argv[1]).surrogate.integral().mean()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "result"])
    assert float(printed) == pytest.approx((np.e - 1) * (np.cos(1) - np.cos(3)) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({"dirichlet": {"inlet": 1.0}}, "Unknown boundary name 'inlet'.*'left'"),
        ({"dirichlet": {}}, "no Dirichlet boundary"),
        ({"neumann": {"outer": 0.0, "77": 1.0}}, "no Dirichlet boundary"),
        ({"neumann": 1.0}, "no Dirichlet boundary"),
        ({"dirichlet": {"left": 0.0}, "neumann": {"outer": 1.0}}, "sides that have a condition"),
        ({"dirichlet": {"left": 0.0, "outer": 1.0}}, "infinite energy"),
        ({"dirichlet": lambda x: x}, "Dirichlet value has shape"),
        ({"neumann": {"left": np.nan}}, "not finite"),
    ],
)
def test_bad_conditions_name_their_cause(conditions, cause):
    mesh = fem.Mesh.load(DATA / "gmsh/frame-4.1-text.msh")
    with pytest.raises(ValueError, match=cause):
        adaptive.Problem(mesh, adaptive.AffineField(NO_MODES), **conditions)
