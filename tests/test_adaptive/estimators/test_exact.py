import brute_force
import jax
import numpy as np
import pytest
from problems import AMPLITUDES, FIELDS, SHAPES, crooked_mesh, random_surrogate, small_run

import adaptive


def mean(x):
    return 1 + 0.3 * x[0] * np.sin(x[1])


def source(x):
    return 1 + np.sin(3 * x[0]) * x[1]


def reference_estimate(field, u, neumann=None):
    def coefficient(x, y):
        linear = mean(x) + np.tensordot(y * AMPLITUDES, [shape(x) for shape in SHAPES], axes=1)
        return linear if field == "affine" else np.exp(linear)

    scales = [getattr(basis, "scale", None) for basis in u.space.test_bases]
    grid = brute_force.Grid(scales, (6, 6, 6) if field == "affine" else (20, 16, 13))
    sizes = [degree + 1 for degree in u.degrees]
    return brute_force.estimate(
        u.basis, coefficient, source, lambda y: np.asarray(u(y)), sizes, grid, 2, neumann
    )


def crooked_problem(field, **conditions):
    modes = adaptive.Modes.from_functions(SHAPES, amplitudes=AMPLITUDES)
    return adaptive.Problem(crooked_mesh(), FIELDS[field](modes, mean=mean), source, **conditions)


def assert_agrees(estimate, expected, space):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(estimate, name), value, rtol=1e-8, err_msg=name)
    linear = space.mesh_weight * expected["det"] + expected["sto"] + expected["alg"]
    assert estimate.total == pytest.approx(np.hypot(linear, expected["alg"]), rel=1e-8)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("field", FIELDS)
def test_every_term_agrees_with_brute_force(field, degree):
    problem = crooked_problem(field)
    u = random_surrogate(problem, degree)
    estimate = adaptive.Estimator(problem, u.space, compression=False)(u)
    assert_agrees(estimate, reference_estimate(field, u), u.space)


def test_lognormal_measures_are_the_papers():
    u = small_run("lognormal", estimator="exact")[1].surrogate
    peaks = 0.9 / (np.pi**2 / 6) / np.arange(1, 4) ** 2
    np.testing.assert_allclose([b.scale for b in u.space.test_bases], np.exp(0.1 * peaks))
    np.testing.assert_allclose([b.scale for b in u.space.bases], np.exp(0.4 * peaks))


def test_tiny_stochastic_part_does_not_cancel():
    """As the whole flux minus its active part, η_sto would be rounding noise here."""

    def sto(amplitude):
        modes = adaptive.Modes.from_functions(SHAPES, amplitudes=amplitude)
        problem = adaptive.Problem(crooked_mesh(), adaptive.AffineField(modes))
        u = random_surrogate(problem, 1)
        return float(adaptive.Estimator(problem, u.space)(u).sto)

    assert sto(1e-10) == pytest.approx(1e-9 * sto(0.1), rel=1e-4, abs=0)


@pytest.mark.parametrize("field", FIELDS)
def test_compression_changes_the_estimate_little(field):
    modes = adaptive.fourier_modes(2, 12)
    problem = adaptive.Problem(crooked_mesh(), FIELDS[field](modes))
    result = adaptive.solve(problem, tol=8e-3, settings=adaptive.Settings(estimator="exact"))
    u = result.surrogate
    assert u.space.pairs.kept[0].shape[1] < np.prod(u.space.pairs.ranks[0])
    exact = adaptive.Estimator(problem, u.space, compression=False)(u)
    assert result.estimate.total == pytest.approx(float(exact.total), rel=0.02)
    again = adaptive.Estimator(problem, u.space, compression=True)(u)
    assert again.total == pytest.approx(float(result.estimate.total), rel=1e-10)


def test_foreign_surrogate_and_nan_are_refused():
    problem, result = small_run()
    estimator = adaptive.Estimator(problem, result.surrogate.space)
    with pytest.raises(ValueError, match="another space"):
        estimator(small_run(degree=1)[1].surrogate)
    with pytest.raises(ValueError, match="NaN"):
        estimator(jax.tree.map(lambda core: core * np.nan, result.surrogate))
    with pytest.raises(ValueError, match="differ in number or law"):
        adaptive.Estimator(small_run("lognormal")[0], result.surrogate.space)


@pytest.mark.parametrize(("field", "degree"), [("affine", 3), ("lognormal", 1)])
def test_boundary_terms_agree_with_brute_force(field, degree):
    def inflow(x):
        return 0.3 + x[0] * x[1] ** (degree - 1)  # of a degree that both rules integrate exactly

    problem = crooked_problem(field, dirichlet=lambda x: x[0] - 2 * x[1], neumann={"top": inflow})
    u = random_surrogate(problem, degree)
    facets = u.basis.mesh.facets.T.tolist()
    top = np.array([facets.index(edge) for edge in problem.mesh.boundaries["top"].tolist()])
    estimate = adaptive.Estimator(problem, u.space, compression=False)(u)
    assert_agrees(estimate, reference_estimate(field, u, (top, inflow)), u.space)
