"""The conductivities of a plate's four tiles from noisy thermometers, by NUTS on the surrogate.

It needs BlackJAX, which is in the extra ``examples``.
"""

from pathlib import Path

import blackjax
import jax
import numpy as np
import skfem
from matplotlib.figure import Figure
from skfem.models import laplace, unit_load

import adaptive
import fem

LOWER, UPPER, NOISE = 0.1, 1.0, 0.003
TRUTH = np.array([0.25, 0.7, 0.45, 0.15])
SENSORS = np.array([(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.2, 0.4, 0.6, 0.8)])


def tile_of(x):
    return 2 * (x[1] > 0.5) + (x[0] > 0.5)


grid = fem.Mesh.unit_square(divisions=4)
labels = tile_of(grid.points[grid.triangles].mean(axis=1).T)
tiles = {f"tile {k}": labels == k for k in range(4)}
field = adaptive.AffineField(
    adaptive.Modes.from_subdomains(list(tiles)), 0.0, bounds=(LOWER, UPPER)
)
problem = adaptive.Problem(fem.Mesh(grid.points, grid.triangles, subdomains=tiles), field)


def measured(rng):
    """From a solver and a mesh of their own, so that the surrogate's error counts."""
    mesh = skfem.MeshTri().refined(6)
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    parts = (basis.with_elements(lambda x, k=k: tile_of(x) == k) for k in range(4))
    matrix = sum(a * laplace.assemble(part) for a, part in zip(TRUTH, parts, strict=True))
    u = skfem.solve(*skfem.condense(matrix, unit_load.assemble(basis), D=basis.get_dofs()))
    return basis.probes(SENSORS.T) @ u + NOISE * rng.standard_normal(len(SENSORS))


def conductivities(z):
    return LOWER + (UPPER - LOWER) * jax.nn.sigmoid(z)


def posterior_draws(sensors, data, count):
    def log_density(z):
        misfit = (sensors(conductivities(z)) - data) / NOISE
        # The prior is uniform in the conductivities, and the chain moves freely in z.
        return (jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)).sum() - misfit @ misfit / 2

    first, second = jax.random.split(jax.random.key(0))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        first, jax.numpy.zeros(4), num_steps=400
    )
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, conductivities(state.position)

    return np.asarray(jax.lax.scan(step, state, jax.random.split(second, count))[1])


def main(count=4000, path="output/inversion.png"):
    result = adaptive.solve(problem, rtol=0.01, degree=2)
    sensors, data = result.surrogate.at(SENSORS), measured(np.random.default_rng(0))
    draws = posterior_draws(sensors, data, count)

    figure = Figure(figsize=(12, 2.8), layout="constrained")
    for axes, name, truth, column in zip(figure.subplots(1, 4), tiles, TRUTH, draws.T, strict=True):
        print(f"{name}: {column.mean():.3f} ± {column.std():.3f}, in truth {truth}")
        axes.hist(column, 40, density=True, color="#9ecae1", label="posterior")
        axes.axvline(truth, color="k", label="truth")
        axes.set(title=name, xlabel="conductivity", yticks=[])
    axes.legend()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    return sensors, data, draws


if __name__ == "__main__":
    main()
