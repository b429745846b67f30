import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from meshes import sizes
from problems import EXAMPLES

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from benchmarks.errors import relative_energy_error
from benchmarks.functions import relative_error
from fem.spaces import integration_weights

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "docs"})


def test_ngsolve_gives_the_built_in_result():
    pytest.importorskip("ngsolve")
    script = example("ngsolve_solver")
    foreign, settings = script["main"](), adaptive.Settings(projection=True)
    own = adaptive.solve(script["problem"], tol=3e-3, settings=settings)
    assert foreign.converged
    mean = float(own.surrogate.integral().mean())
    assert foreign.surrogate.integral().mean() == pytest.approx(mean, rel=1e-5)


def test_calibration_finds_the_parameters(tmp_path):
    truth, found, deviations = example("calibration")["main"](3, path=tmp_path / "figure.png")
    assert (abs(found - truth) < 4 * deviations).all() and deviations.max() < 0.05


@pytest.mark.slow
def test_polishing_lowers_the_errors(tmp_path):
    before, after, errors = example("polishing")["main"](path=tmp_path / "figure.png")
    assert after.estimate.alg < before.estimate.alg / 2 and errors[1] < errors[0]


def test_thermal_block_agrees_with_solves(tmp_path):
    script = example("thermal_block")
    result, problem = script["main"](tmp_path), script["problem"]
    assert result.converged and (tmp_path / "summary.png").exists()
    assert relative_energy_error(problem, result.surrogate, coarse=200) < 0.01


def test_groundwater_agrees_with_monte_carlo():
    script = example("groundwater")
    result, problem, count = script["main"](), script["problem"], 4000
    elements = fem.Space(problem.mesh.refined(), 3)
    y = np.random.default_rng(0).standard_normal((count, 30))
    heads = DiscreteProblem(problem, elements).solve(y) @ elements.probes(script["wells"]).T
    found, deviation = result.surrogate.at(script["wells"]), heads.std(axis=0)
    assert result.converged
    assert (abs(found.mean() - heads.mean(axis=0)) < 3 * deviation / np.sqrt(count)).all()
    np.testing.assert_allclose(np.sqrt(found.variance()), deviation, rtol=3 / np.sqrt(2 * count))


def test_heat_sink_agrees_with_solves_and_balances_its_heat(tmp_path):
    script = example("heat_sink")
    (result, temperature), problem = script["main"](tmp_path), script["problem"]
    assert result.converged and temperature.names == ("alloy", "load", "film")
    y, elements = np.array([[150.0, 34, 45], [210, 27, 80]]), fem.Space(problem.mesh.refined(), 2)
    discrete = DiscreteProblem(problem, elements)
    rises = discrete.solve(y) - script["AIR"]
    base = integration_weights(elements, "base", 1 / script["BASE_VOLUME"])
    np.testing.assert_allclose(temperature(y) - script["AIR"], rises @ base, rtol=0.01)
    in_air = elements.facet_nodes[
        elements.mesh.topology.facets.find(elements.mesh.boundaries["air"])
    ]
    # The rule at the middles of a triangle's edges is exact for quadratics.
    middles = np.sort(in_air)[:, 3:]
    areas = sizes(elements.mesh.points, elements.mesh.boundaries["air"])
    np.testing.assert_allclose(y[:, 2] * (rises[:, middles].mean(axis=2) @ areas), y[:, 1])


def test_cooks_membrane(tmp_path):
    script = example("cooks_membrane")
    # The published deflection for E = 1 and a total shear of 1.
    assert script["deflection"](np.ones((1, 5)))[0] == pytest.approx(23.97, rel=2e-3)
    found = script["main"](tmp_path / "figure.png")
    rng = np.random.default_rng(0)
    y = np.column_stack([law.rvs(30, random_state=rng) for law in script["LAWS"].values()])
    assert found.converged and relative_error(found.function(y), script["deflection"](y)) < 2e-3


def test_nonlinear_diffusion_agrees_with_kirchhoffs_transform(tmp_path):
    script = example("nonlinear_diffusion")
    found, basis = script["main"](tmp_path / "figure.png"), script["basis"]
    k, beta, power, x0, y0 = y = [1.1, 1.5, 22.0, 0.45, 0.55]
    data = {"k": 1, "beta": 0, "power": power, "x0": x0, "y0": y0}
    linear = script["temperature"](list(data.values()))
    assert found.converged and found.function.output_shape[0] == basis.N
    assert relative_error(found.function(y), np.log1p(beta * linear / k) / beta) < 6e-3


def test_inversion_agrees_with_importance_sampling(tmp_path):
    script = example("inversion")
    sensors, data, draws = script["main"](1500, tmp_path / "figure.png")
    mean, deviation = draws.mean(axis=0), draws.std(axis=0)
    assert (abs(mean - script["TRUTH"]) < 3 * deviation).all() and deviation.max() < 0.05
    y = mean + 4.5 * deviation * np.random.default_rng(0).uniform(-1, 1, (100_000, 4))
    weights = np.exp(-(((sensors(y) - data) / script["NOISE"]) ** 2).sum(axis=1) / 2)
    assert (abs(weights @ y / weights.sum() - mean) < 0.2 * deviation).all()
