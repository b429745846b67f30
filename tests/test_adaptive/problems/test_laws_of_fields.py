import numpy as np
import pytest
from scipy import stats

import adaptive
import fem
import jaxtt
from benchmarks.errors import relative_energy_error

MESH = fem.Mesh.unit_square()
EVERYWHERE = adaptive.Modes.from_functions([lambda x: 1 + 0 * x[0]])
HALVES = adaptive.Modes.from_functions([lambda x: x[0] < 0.5, lambda x: x[0] > 0.5])
TORSION = 0.035144253  # ∫u for −Δu = 1 on the unit square, by its Fourier series


@pytest.mark.parametrize(
    ("law", "estimator"),
    [
        (stats.beta(2, 5, 0.5, 2), "exact"),
        (stats.gamma(3, 0.5, 0.2), "exact"),
        (stats.gamma(12), "sampled"),
        (stats.lognorm(0.4), "auto"),
    ],
)
def test_mean_under_any_law_has_its_closed_form(law, estimator):
    problem = adaptive.Problem(MESH, adaptive.AffineField(EVERYWHERE, 0.0, laws=law))
    result = adaptive.solve(problem, rtol=0.01, settings=adaptive.Settings(estimator=estimator))
    assert result.converged and relative_energy_error(problem, result.surrogate) < 0.01
    expected = TORSION * law.expect(lambda a: 1 / a)
    assert result.surrogate.integral().mean() == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("kind", ["affine", "sampled"])
def test_names_and_laws_reach_the_result_and_its_file(kind, tmp_path):
    laws = {"clay": stats.lognorm(0.3), "sand": stats.triang(0.2, 1, 4)}
    field = adaptive.AffineField(HALVES, 0.0, laws=laws)
    if kind == "sampled":
        field = adaptive.SampledField(lambda x, y: np.where(x[0] < 0.5, *y), laws)
    problem = adaptive.Problem(MESH, field, 0.0, dirichlet={"left": 1.0, "right": 0.0})
    result = adaptive.solve(problem, rtol=0.01, degree=1, checkpoint=tmp_path / "run")
    u = adaptive.load(tmp_path / "run").surrogate
    middle = u.at([[0.5, 0.3]])
    assert result.converged and u.names == u.sobol().names == middle.names == ("clay", "sand")
    assert middle({"sand": 2.0, "clay": 1.2})[0] == pytest.approx(1.2 / 3.2, abs=5e-3)


def test_sobol_maps_are_zero_where_only_rounding_varies():
    field = adaptive.LognormalField(
        adaptive.Modes.from_functions([lambda x: x[1], lambda x: x[1] ** 2])
    )
    problem = adaptive.Problem(MESH, field, 0.0, dirichlet={"left": -1.0, "right": 1.0})
    assert not np.any(adaptive.solve(problem, rtol=0.01).surrogate.sobol())


def test_laws_that_cannot_serve_say_why():
    def affine(laws, **options):
        return adaptive.Problem(MESH, adaptive.AffineField(HALVES, 0.0, laws=laws, **options))

    exact = adaptive.Settings(estimator="exact")
    for call, cause in (
        (lambda: affine(stats.norm(5, 0.1)), "truncate the laws"),
        (lambda: affine(stats.uniform()), "can reach zero"),
        (lambda: affine([stats.expon()] * 3), "2 variables but 3"),
        (lambda: affine(stats.expon(1), bounds=(1, 2)), "not both"),
        (
            lambda: affine(jaxtt.gaussian_copula(stats.expon(1), [[1, 0.5], [0.5, 1]])),
            "independent",
        ),
        (lambda: adaptive.solve(affine(stats.lognorm(0.3)), settings=exact), "sampled"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
