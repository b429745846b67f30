"""Tensors, reactions, Robin boundaries and random data, in 2D and 3D."""

import jax
import numpy as np
import pytest
import skfem
from manufactured import Manufactured
from meshes import box
from scipy import stats

import adaptive
import fem
import jaxtt
from adaptive.discrete import DiscreteProblem

FIXED = [("tensor",), ("reaction",), ("robin",), ("only robin",)]
RANDOM = [("random",), ("only robin", "random"), ("tensor", "reaction", "robin", "random")]
UNIT = jaxtt.Legendre()


@pytest.mark.parametrize("terms", FIXED + RANDOM, ids=" ".join)
@pytest.mark.parametrize("dimension", [2, 3])
def test_solves_converge_at_the_elements_rate(dimension, terms):
    case = Manufactured(dimension, terms)
    y, coarse = np.array([[0.8, -0.5]])[:, : len(case.problem.laws)], case.problem.mesh.refined()
    for degree in (1, 2):
        squares = [
            case.energies(space, DiscreteProblem(case.problem, space).solve(y)[0], y[0])[0]
            for space in (fem.Space(mesh, degree) for mesh in (coarse, coarse.refined()))
        ]
        assert np.log2(squares[0] / squares[1]) / 2 == pytest.approx(degree, abs=0.15)


@pytest.mark.parametrize("terms", FIXED + RANDOM, ids=" ".join)
@pytest.mark.parametrize(("dimension", "rtol"), [(2, 0.005), (3, 0.03)])
def test_the_estimate_follows_the_error(dimension, rtol, terms):
    case = Manufactured(dimension, terms)
    result = adaptive.solve(case.problem, rtol=rtol, degree=2)
    u, estimate = result.surrogate, result.estimate
    assert result.converged and 1 < estimate.total / estimate.flux / case.relative_error(u) < 2.5
    assert u.names == (("p", "q") if "random" in terms else None)
    for y in np.array([[0.7, 0.7], [-1, 0.2]])[:, : len(u.degrees)] if dimension == 2 else ():
        error = np.sqrt(case.energies(u.space.elements, u(y), y)[0])
        assert error < adaptive.certify(case.problem, u, y).bound < 2 * error


def test_nafems_t4():
    """NAFEMS thermal test T4. Its target is 18.3, and these digits are a converged value."""
    square = fem.Mesh.unit_square()
    plate = fem.Mesh(square.points * [0.6, 1], square.cells, boundaries=square.boundaries)
    walls = dict.fromkeys(("right", "top"), (750.0, 0.0))
    problem = adaptive.Problem(plate, 52.0, 0.0, dirichlet={"bottom": 100.0}, robin=walls)
    result = adaptive.solve(problem, rtol=1e-3)
    assert result.converged
    assert result.surrogate.at([[0.6, 0.2]]).mean() == pytest.approx(18.25376, rel=1e-4)


def moving_peak(x, y):
    alpha, (s, t) = (9 * y[0] + 11) / 2, (x[0] - y[0], x[1] - y[1])
    u = np.exp(-50 / 16 * (alpha * s**2 + t**2))
    return 50 / 8 * (alpha + 1 - 50 / 8 * (alpha**2 * s**2 + t**2)) * u


def test_random_source_of_adaptive_ml_scfem():
    """From github.com/albespalov/Adaptive_ML-SCFEM: E ∫u² / 16 = (√10 − 1) π / 450."""
    square = fem.Mesh.unit_square()
    mesh = fem.Mesh(8 * square.points - 4, square.cells)
    result = adaptive.solve(
        adaptive.Problem(mesh, 1.0, adaptive.Random(moving_peak, [UNIT] * 2)), rtol=0.02
    )
    u = result.surrogate
    along, shares = np.polynomial.legendre.leggauss(40)
    y = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(u.basis)
    values = np.asarray(u(y))
    found = np.outer(shares, shares).ravel() @ (values * (values @ mass)).sum(axis=1) / 4 / 16
    assert result.converged and found == pytest.approx(0.0150955458, rel=2e-3)


def wall():
    """A rod with u(0) = y₁, conductivity y₀, and a film y₂ towards y₃ at its other end."""
    field = adaptive.AffineField(adaptive.Modes.from_functions([1.0]), 0.0, bounds=(1, 3))
    laws = (stats.norm(300, 5), stats.lognorm(0.4, scale=2), stats.uniform(270, 10))
    hot, film, outside = (adaptive.Random(first, law) for law in laws)
    return adaptive.Problem(
        box(2), field, 0.0, dirichlet={"left": hot}, robin={"right": (film, outside)}
    )


def first(x, y):
    return y[0]


@pytest.mark.parametrize("way", ["solves", "projection", "own solver"])
def test_the_datas_parameters_follow_the_fields(way, tmp_path):
    def ends(y):
        a, hot, film, outside = y.T
        return hot, (a * hot + film * outside) / (a + film)

    def solver(space, y):
        return np.transpose(ends(y)) @ [1 - space.nodes[:, 0], space.nodes[:, 0]]

    settings = adaptive.Settings(projection=way != "solves")
    options = {"solver": solver if way == "own solver" else None, "settings": settings}
    adaptive.solve(wall(), rtol=0.03, checkpoint=tmp_path / "run", **options)
    assert adaptive.solve(wall(), rtol=2e-3, checkpoint=tmp_path / "run", **options).converged
    y = np.array([[1.2, 305, 3, 271], [2.5, 296, 1.5, 279]])
    found = adaptive.load(tmp_path / "run").surrogate.at([[0, 0.3], [1, 0.3]])(y)
    np.testing.assert_allclose(found.T, ends(y), atol=0.1)


def test_the_estimates_gradient_agrees_with_differences():
    problem = Manufactured(2, RANDOM[-1]).problem
    u = adaptive.solve(problem, rtol=0.05, degree=2).surrogate
    estimator, rng = adaptive.Estimator(problem, u.space), np.random.default_rng(0)
    change = [rng.standard_normal(core.shape) for core in u.cores]

    def total(step):
        cores = [core + step * part for core, part in zip(u.cores, change, strict=True)]
        return estimator(type(u)(cores, u.space)).total

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    np.testing.assert_allclose(
        [value, slope], [total(0), (total(1e-7) - total(-1e-7)) / 2e-7], rtol=1e-5
    )


def test_a_checkpoint_knows_every_term(tmp_path):
    def problem(**changes):
        terms = {"reaction": 1.0, "anisotropy": [1, 2], "robin": (1.0, 0.0)}
        terms |= {"source": adaptive.Random(first, UNIT)} | changes
        return adaptive.Problem(box(2), 1.0, **terms)

    adaptive.solve(problem(), rtol=0.1, checkpoint=tmp_path / "run")
    for changes in (
        {"reaction": 2.0},
        {"anisotropy": [2, 1]},
        {"robin": (2.0, 0.0)},
        {"robin": (1.0, 1.0)},
        {"source": adaptive.Random(lambda x, y: y[0] ** 3, UNIT)},
        {"source": adaptive.Random(first, jaxtt.Hermite())},
    ):
        with pytest.raises(ValueError, match="another"):
            adaptive.solve(problem(**changes), rtol=0.1, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "terms",
    [
        {"reaction": 1.0},
        {"anisotropy": [1, 2]},
        {"robin": (1.0, 0.0)},
        {"source": adaptive.Random(first, UNIT)},
    ],
    ids=lambda terms: next(iter(terms)),
)
def test_the_exact_estimator_says_what_it_does_not_cover(terms):
    with pytest.raises(ValueError, match=r"exact estimator.*sampled"):
        adaptive.solve(
            adaptive.Problem(box(2), 1.0, **terms), settings=adaptive.Settings(estimator="exact")
        )


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"reaction": lambda x: x[0] - 0.5}, "must be 0 or more"),
        ({"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        ({"anisotropy": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"anisotropy": np.eye(3)}, r"shape \(2, 2\)"),
        ({"robin": {"top": 5.0}}, "pairs"),
        ({"robin": {"top": (-1.0, 0.0)}}, "negative"),
        ({"robin": {"top": (adaptive.Random(first, stats.norm(3, 1)), 0.0)}}, "lognormal"),
        ({"robin": (0.0, 1.0)}, "not unique"),
        ({"robin": {"top": (1.0, 0.0)}, "dirichlet": {"top": 0.0}}, "have a condition"),
        ({"robin": (1.0, 0.0), "dirichlet": 5.0}, "everywhere"),
        ({"source": adaptive.Random(lambda x, y: np.ones(3), UNIT)}, "source has shape"),
        ({"dirichlet": {"top": adaptive.Random(first, UNIT), "left": 0.0}}, "infinite energy"),
    ],
)
def test_bad_terms_name_their_cause(terms, cause):
    with pytest.raises(ValueError, match=cause):
        adaptive.Problem(box(2), 1.0, **terms)


def test_a_reaction_alone_fixes_the_solution():
    problem = adaptive.Problem(box(3), 1.0, 6.0, dirichlet={}, reaction=2.0)
    result = adaptive.solve(problem)
    assert result.converged
    np.testing.assert_allclose(result.surrogate.mean(), 3)
