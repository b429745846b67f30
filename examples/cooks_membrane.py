"""Cook's membrane with a random Young's modulus: any simulator serves ``jaxtt.learn``."""

from pathlib import Path

import jax
import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy import stats
from skfem.helpers import ddot, sym_grad, trace

import jaxtt

jax.config.update("jax_enable_x64", True)

POISSON, STRIPS = 1 / 3, 4
LAWS = {f"E, strip {k}": stats.lognorm(0.25) for k in range(STRIPS)}
LAWS["load"] = stats.gumbel_r(0.95, 0.08)

# The corners are (0, 0), (48, 44), (48, 60) and (0, 44).
square = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 17), np.linspace(0, 1, 17))
s, t = square.p
mesh = skfem.MeshQuad(np.array([48 * s, 44 * s + t * (44 - 28 * s)]), square.t)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
tip = basis.nodal_dofs[1, np.hypot(mesh.p[0] - 48, mesh.p[1] - 52).argmin()]
clamped = basis.get_dofs(lambda x: x[0] == 0)


@skfem.BilinearForm
def plane_stress(u, v, at):
    e, f = sym_grad(u), sym_grad(v)
    inside = at.x[0] // (48 / STRIPS) == at.strip
    return inside * ((1 - POISSON) * ddot(e, f) + POISSON * trace(e) * trace(f)) / (1 - POISSON**2)


stiffnesses = [plane_stress.assemble(basis, strip=k) for k in range(STRIPS)]
shear = skfem.LinearForm(lambda v, _: v[1] / 16).assemble(basis.boundary(lambda x: x[0] == 48))


def displacement(row):
    *moduli, load = row
    matrix = sum(modulus * part for modulus, part in zip(moduli, stiffnesses, strict=True))
    return skfem.solve(*skfem.condense(matrix, load * shear, D=clamped))


def deflection(y):
    """How far the middle of the loaded edge rises."""
    return [displacement(row)[tip] for row in y]


def main(path="output/cooks_membrane.png"):
    found = jaxtt.learn(deflection, LAWS, rtol=1e-3, budget=300)
    f = found.function
    print(found.reason, f"It took {found.evaluations} solves.")
    print(f"Deflection: {f.mean():.2f} ± {np.sqrt(f.variance()):.2f}, and with probability")
    print(f"0.99 below {f.quantile(0.99):.2f}.")

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    shape, indices, density = figure.subplots(1, 3)
    moved = mesh.p + 0.5 * displacement(np.ones(len(LAWS)))[basis.nodal_dofs]
    shape.plot(*mesh.p[:, mesh.facets[:, mesh.boundary_facets()]], color="0.7")
    shape.plot(*moved[:, mesh.facets], color="#08519c", linewidth=0.5)
    shape.set(aspect="equal", title="Half the displacement")
    jaxtt.plot_sobol(f, ax=indices)
    jaxtt.plot_density(f, ax=density).set_xlabel("deflection")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    return found


if __name__ == "__main__":
    main()
