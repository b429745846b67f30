import numpy as np
import pytest
from problems import FIELDS, SHAPES, crooked_mesh

import adaptive
import fem
import jaxtt
from adaptive.discrete import DiscreteProblem
from adaptive.sampling import ProjectedSamples, Snapshots, SpatialBasis
from jaxtt.learning import ValidationPoints, constant_term
from jaxtt.polynomials import draw

MODES = adaptive.Modes.from_functions(SHAPES, amplitudes=[0.5, 0.3, 0.1])
SAMPLED = adaptive.SampledField(
    lambda x, y: 1 + (y[0] * x[0] + y[1]) ** 2 * np.exp(y[2] * x[1]), [jaxtt.Legendre()] * 3
)
CONDITIONS = [
    {},
    {"source": 0.0, "dirichlet": {"left": 101.0, "right": 100.0}},
    {"dirichlet": {"left": lambda x: np.sin(3 * x[1])}, "neumann": {"top": 2.0}},
    {"robin": (2.0, 20.0), "reaction": lambda x: x[0], "anisotropy": [[2, 1], [1, 3]]},
    {
        "source": adaptive.Random(lambda x, y: np.cos(x[0] + y[0]), jaxtt.Hermite()),
        "dirichlet": {"left": adaptive.Random(lambda x, y: np.exp(y[0] * x[1]), jaxtt.Legendre())},
        "robin": {"top": (adaptive.Random(lambda x, y: 3 ** (y[0] * x[0]), jaxtt.Legendre()), 1.0)},
    },
]


@pytest.mark.parametrize(
    "conditions", CONDITIONS, ids=["zero", "heads", "mixed", "lower", "random"]
)
@pytest.mark.parametrize("field", [*(kind(MODES) for kind in FIELDS.values()), SAMPLED], ids=repr)
def test_projected_samples_are_as_near_the_solves_as_they_say(field, conditions):
    problem = adaptive.Problem(crooked_mesh().refined(), field, **{"source": 1.0} | conditions)
    discrete, rng, laws = (
        DiscreteProblem(problem, fem.Space(problem.mesh, 2)),
        np.random.default_rng(0),
        problem.laws,
    )
    residuals = discrete.residuals
    basis, first = (
        SpatialBasis(discrete, 1e-5),
        Snapshots.unsolved(problem.centre, discrete.elements.size),
    )
    model = ProjectedSamples(discrete, basis, first, lambda y, _: discrete.solve(y))
    model.enrich(
        lambda _: 2e-3,
        6e-4,
        lambda n: ValidationPoints.drawn(laws, laws, constant_term(len(laws)), n, rng),
        rng,
        bool,
    )
    y = draw(laws, 300, rng)
    exact = discrete.solve(y).T - discrete.boundary.level
    errors, equation = basis.nodal(model(y)) - exact, discrete.equation
    error, whole = (
        residuals.norms(discrete.coefficient(y), v).energy.sum() for v in (errors, exact)
    )
    error += (errors * equation.lower_images(y, errors)).sum()
    whole += equation.lower_squares(y, exact).sum()
    assert model.error <= 2e-3 and 0.5 < np.sqrt(error / whole) / model.error < 2
    assert len(model.snapshots.y) < 10 * len(laws)
    gram = basis.functions.T @ discrete.energy_metric @ basis.functions
    np.testing.assert_allclose(gram, np.eye(len(basis)), atol=1e-10)
