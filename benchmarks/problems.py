"""The field's standard problems, the paper's, and seeded random ones."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import adaptive
import fem
import jaxtt
from adaptive.goals import Quantity

_ROOT = Path(__file__).parents[1]
_FIELDS = {"affine": adaptive.AffineField, "lognormal": adaptive.LognormalField}
_DOMAINS = {"lshape": fem.Mesh.lshape, "square": fem.Mesh.unit_square}


def paper_problem(
    field: str = "affine", decay: int = 2, domain: str = "lshape", count: int = 20
) -> adaptive.Problem:
    modes = adaptive.fourier_modes(decay, count)
    return adaptive.Problem(_DOMAINS[domain](), _FIELDS[field](modes))


def _labelled(mesh: fem.Mesh, label: Callable[[np.ndarray], np.ndarray]) -> fem.Mesh:
    """With a subdomain for each label, from 0, of the cells' centres."""
    labels = label(mesh.points[mesh.cells].mean(axis=1).T)
    parts = {str(k): labels == k for k in np.unique(labels[labels >= 0])}
    return fem.Mesh(mesh.points, mesh.cells, boundaries=mesh.boundaries, subdomains=parts)


def _blocks(columns: int, rows: int, divisions: int) -> fem.Mesh:
    return _labelled(
        fem.Mesh.unit_square(divisions=divisions),
        lambda x: (columns * x[0]).astype(int) * rows + (rows * x[1]).astype(int),
    )


def thermal_block(side: int) -> adaptive.Problem:
    """a is uniform on [0.1, 1] in each of ``side``² squares."""
    mesh = _blocks(side, side, 2 * side)
    modes = adaptive.Modes.from_subdomains(list(mesh.subdomains))
    return adaptive.Problem(mesh, adaptive.AffineField(modes, 0.0, bounds=(0.1, 1.0)))


def solid_thermal_block(divisions: int = 4) -> adaptive.Problem:
    """The same in the 2×2×2 parts of a cube."""
    mesh = _labelled(fem.Mesh.unit_cube(divisions=divisions), lambda x: [4, 2, 1] @ (x > 0.5))
    modes = adaptive.Modes.from_subdomains(list(mesh.subdomains))
    return adaptive.Problem(mesh, adaptive.AffineField(modes, 0.0, bounds=(0.1, 1.0)))


def lognormal_cube() -> adaptive.Problem:
    """Matérn 3/2, length 0.5, variance 0.5, 20 modes, with f = 1 and u = 0 on the boundary."""
    mesh = fem.Mesh.unit_cube()
    modes = adaptive.Modes.from_covariance(mesh, adaptive.matern(0.5, variance=0.5), 20)
    return adaptive.Problem(mesh, adaptive.LognormalField(modes))


def flow_cell(count: int = 20, length: float = 0.3, **kernel: float) -> adaptive.Problem:
    """From left to right through a lognormal field: by default Matérn 3/2, of variance 1."""
    mesh = fem.Mesh.unit_square()
    modes = adaptive.Modes.from_covariance(mesh, adaptive.matern(length, **kernel), count)
    heads = {"left": 1.0, "right": 0.0}
    return adaptive.Problem(mesh, adaptive.LognormalField(modes), 0.0, dirichlet=heads)


def strong_flow_cell(count: int = 20) -> adaptive.Problem:
    """The same with variance 4."""
    return flow_cell(count, variance=4.0)


def rough_flow_cell() -> adaptive.Problem:
    """With 100 modes of an exponential covariance of length 0.2 and variance 2."""
    return flow_cell(100, 0.2, smoothness=0.5, variance=2.0)


def cookies() -> adaptive.Problem:
    """The cookies benchmark of UM-Bridge (github.com/UM-Bridge/benchmarks)."""
    modes = adaptive.Modes.from_subdomains([f"disc {k}" for k in range(8)])
    field = adaptive.AffineField(modes, mean=1.0, bounds=(-0.99, -0.2))
    return adaptive.Problem(fem.Mesh.load(_ROOT / "tests/data/cookies.msh"), field, {"F": 100.0})


def groundwater() -> adaptive.Problem:
    """That of examples/groundwater.py."""
    mesh = fem.Mesh.load(_ROOT / "examples/aquifer.msh")
    modes = adaptive.Modes.from_covariance(mesh, adaptive.matern(400.0, variance=0.5), 30)
    field = adaptive.LognormalField(modes, mean=np.log(1e-4))
    return adaptive.Problem(mesh, field, 0.0, dirichlet={"west": 102.0, "east": 100.0})


def random_problem(seed: int) -> adaptive.Problem:
    """Blocks, inclusions, layers or a Karhunen-Loève field, with 1 to 30 parameters, a contrast of
    2 to 100, and mixed boundary conditions.
    """
    rng = np.random.default_rng([seed, 1])
    contrast, count = float(np.exp(rng.uniform(np.log(2), np.log(100)))), int(31 ** rng.random())
    kinds = (_random_blocks, _random_inclusions, _random_layers, _random_expansion)
    mesh, field = kinds[seed % 4](rng, count, contrast)
    sides = [str(side) for side in rng.permutation(list(mesh.boundaries))]
    centre = rng.uniform(0.2, 0.8, (2, 1, 1))

    def bump(x: np.ndarray) -> np.ndarray:
        return 10 * np.exp(-20 * ((x - centre) ** 2).sum(axis=0))

    ends = [("left", "right"), ("top", "bottom")][rng.integers(2)]
    conditions: list[dict[str, Any]] = [
        {"source": 1.0},
        {"source": bump, "dirichlet": dict.fromkeys(sides[: rng.integers(1, 4)], 0.0)},
        {"source": 0.0, "dirichlet": {ends[0]: 1.0, ends[1]: 0.0}},
        {"source": rng.normal(), "dirichlet": {sides[0]: 2.0}, "neumann": {sides[1]: 1.0}},
        {"source": 1.0, "dirichlet": lambda x: np.sin(3 * x[0]) * x[1], "neumann": {sides[0]: 0.0}},
    ]
    return adaptive.Problem(mesh, field, **conditions[rng.integers(len(conditions))])


def random_goal(seed: int, problem: adaptive.Problem) -> Quantity:
    """An integral of u or of its gradient, a flux, or a ball's mean, for ``random_problem``."""
    rng = np.random.default_rng([seed, 2])
    centre, side = rng.uniform(0.2, 0.8, 2), str(rng.choice(list(problem.mesh.boundaries)))
    fixed = problem.conditions.dirichlet
    goals = [
        adaptive.Integral(),
        adaptive.Integral(lambda x: x[0] + x[1] / 2 < centre[0], weight=lambda x: 1 + x[1]),
        adaptive.Integral(lambda x: (x[0] > centre[0]) & (x[1] < centre[1]), gradient=(1, 0.3)),
        adaptive.Flux(next(iter(fixed)) if isinstance(fixed, dict) else side),
        adaptive.BallMean(centre, rng.uniform(0.02, 0.1)),
    ]
    return goals[seed % len(goals)]


def _piecewise(rng: np.random.Generator, mesh: fem.Mesh, contrast: float) -> tuple[fem.Mesh, Any]:
    """Uniform or lognormal in each subdomain, and 1 elsewhere. Four standard deviations of a
    lognormal value span the contrast.
    """
    names = list(mesh.subdomains)
    if rng.random() < 0.35:
        modes = adaptive.Modes.from_subdomains(names, amplitudes=np.log(contrast) / 4)
        return mesh, adaptive.LognormalField(modes)
    bounds = (1 / contrast - 1, 0.0) if rng.random() < 0.7 else (0.0, contrast - 1)
    return mesh, adaptive.AffineField(adaptive.Modes.from_subdomains(names), bounds=bounds)


def _random_blocks(rng: np.random.Generator, count: int, contrast: float) -> tuple[fem.Mesh, Any]:
    columns = max(round(count**0.5), 1)
    rows = max(count // columns, 1)
    divisions = int(np.lcm(columns, rows))
    return _piecewise(rng, _blocks(columns, rows, divisions * -(-4 // divisions)), contrast)


def _random_inclusions(
    rng: np.random.Generator, count: int, contrast: float
) -> tuple[fem.Mesh, Any]:
    """Squares of a grid, which may touch at sides and corners."""
    side = int(rng.integers(4, 7) + count**0.5)
    labels = np.full((side, side), -1)
    labels.flat[rng.choice(side**2, count, replace=False)] = np.arange(count)
    mesh = _labelled(
        fem.Mesh.unit_square(divisions=side), lambda x: labels[*(side * x).astype(int)]
    )
    return _piecewise(rng, mesh, contrast)


def _random_layers(rng: np.random.Generator, count: int, contrast: float) -> tuple[fem.Mesh, Any]:
    """Of uneven thickness, and warped."""
    divisions = count * -(-4 // count)
    mesh = _blocks(1, count, divisions)
    x, y = mesh.points.T
    y = y + rng.uniform(0, 0.1) * np.sin(2 * np.pi * y) + rng.uniform(0, 0.3) * x * y * (1 - y)
    named: dict[str, Any] = {"boundaries": mesh.boundaries, "subdomains": mesh.subdomains}
    return _piecewise(rng, fem.Mesh(np.column_stack([x, y]), mesh.cells, **named), contrast)


def _random_expansion(
    rng: np.random.Generator, count: int, contrast: float
) -> tuple[fem.Mesh, Any]:
    """Lognormal, or the exponential of uniform parameters."""
    mesh = fem.Mesh.unit_square()
    kernel = adaptive.matern(
        rng.uniform(0.25, 1.0),
        smoothness=rng.choice([0.5, 1.5, 2.5]),
        variance=(np.log(contrast) / 4) ** 2,
    )
    modes = adaptive.Modes.from_covariance(mesh, kernel, count)
    if rng.random() < 0.7:
        return mesh, adaptive.LognormalField(modes, rng.normal())
    waves, phases = rng.normal(0, 3, (count, 2)), rng.uniform(0, 2 * np.pi, count)
    sizes = np.asarray(modes.amplitudes) * 6**0.5

    def values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(np.cos(np.tensordot(x, waves, axes=(0, 1)) + phases) @ (sizes * y))

    return mesh, adaptive.SampledField(values, [jaxtt.Legendre()] * count)
