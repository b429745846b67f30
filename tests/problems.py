"""Problems, surrogates and reference values that several test files use."""

from functools import cache
from pathlib import Path

import numpy as np

import adaptive
import fem
from adaptive.discrete import DiscreteProblem
from adaptive.loop.discretising import first_space, for_sampled
from adaptive.surrogates import Draws, Surrogate
from benchmarks.problems import paper_problem
from jaxtt.learning import ValidationPoints

FIELDS = {"affine": adaptive.AffineField, "lognormal": adaptive.LognormalField}
ESTIMATORS = ("exact", "sampled")
DOMAINS = {"lshape": fem.Mesh.lshape, "square": fem.Mesh.unit_square}

# The integral of u for -Δu = 1. Those of the square and the cube sum their sine series.
POISSON = {"square": 0.035144253738788, "lshape": 0.013379738, "cube": 0.0201685003}

# Mean and standard deviation of the integral of u with 20 modes, from 6 x 2048 scrambled Sobol
# points and cubic elements on a graded mesh, by a code independent of this one.
MOMENTS = {
    ("affine", 2, "square"): (0.036145042, 0.0019311),
    ("affine", 4, "square"): (0.037687195, 0.003986),
    ("lognormal", 2, "square"): (0.034714584, 0.002164),
    ("lognormal", 4, "square"): (0.034308688, 0.0023532),
    ("affine", 2, "lshape"): (0.013830094, 0.00046632),
    ("lognormal", 2, "lshape"): (0.013274544, 0.00043826),
}


@cache
def small_run(field="affine", degree=2, estimator="auto"):
    problem, tol = paper_problem(field, count=3), {1: 2e-2, 2: 8e-3, 3: 5e-3}[degree]
    settings = adaptive.Settings(estimator=estimator)
    return problem, adaptive.solve(problem, tol=tol, degree=degree, settings=settings)


SHAPES = [
    lambda x: np.cos(3 * x[0]) + 0 * x[1],
    lambda x: np.sin(2 * x[0] + 3 * x[1]),
    lambda x: x[0] * x[1],
]
AMPLITUDES = [0.4, 0.25, 0.15]


def crooked_mesh():
    """No symmetry hides a wrong normal or a wrong neighbour."""
    mesh = fem.Mesh.unit_square(divisions=1).refined([0])
    x, y = mesh.points.T
    points = np.column_stack([x + 0.2 * y**2, y + 0.1 * np.sin(2 * x)])
    return fem.Mesh(points, mesh.triangles, boundaries=mesh.boundaries)


def random_surrogate(problem, degree, sizes=(3, 2, 1), ranks=(3, 2, 2), seed=0, field_tol=1e-12):
    settings = adaptive.Settings(estimator="exact", field_tol=field_tol)
    space = first_space(DiscreteProblem(problem, fem.Space(problem.mesh, degree)), settings)
    rng = np.random.default_rng(seed)
    spatial = 0.02 * rng.standard_normal((1, space.elements.size, ranks[0])) * space.free[:, None]
    shapes = zip(ranks, sizes, (*ranks[1:], 1), strict=True)
    return Surrogate([spatial, *map(rng.standard_normal, shapes)], space)


def with_draws(problem, u, y, weights):
    """The same function, to be estimated at these parameters."""
    points = ValidationPoints(y, weights / weights.sum(), np.zeros((1, y.shape[1]), dtype=int))
    draws = Draws(points, DiscreteProblem(problem, u.space.elements).typical)
    return Surrogate(u.cores, for_sampled(u.space, adaptive.Settings(), draws))


DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parents[1] / "examples"
