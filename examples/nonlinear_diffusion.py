"""A whole field from a nonlinear solver: −div(k exp(βu) ∇u) = f, with u = 0 on the boundary.

The source f is a bump of uncertain power and place.
"""

from pathlib import Path

import jax
import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy import stats
from skfem.helpers import dot, grad

import jaxtt

jax.config.update("jax_enable_x64", True)

LAWS = {
    "k": stats.lognorm(0.2),
    "β": stats.uniform(0.5, 1.5),
    "power": stats.gamma(25, scale=1.0),
    "x": stats.beta(4, 4, 0.3, 0.4),
    "y": stats.beta(4, 4, 0.3, 0.4),
}
mesh = skfem.MeshTri.init_sqsymmetric().refined(3)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)


@skfem.LinearForm
def residual(v, at):
    source = at.power * np.exp(-15 * ((at.x[0] - at.x0) ** 2 + (at.x[1] - at.y0) ** 2))
    return source * v - at.k * np.exp(at.beta * at.u) * dot(grad(at.u), grad(v))


@skfem.BilinearForm
def tangent(w, v, at):
    return at.k * np.exp(at.beta * at.u) * dot(grad(w) + at.beta * w * grad(at.u), grad(v))


def temperature(row):
    """By Newton's method."""
    data, u = dict(zip(("k", "beta", "power", "x0", "y0"), row, strict=True)), basis.zeros()
    for _ in range(50):
        system = (form.assemble(basis, u=u, **data) for form in (tangent, residual))
        u += (step := skfem.solve(*skfem.condense(*system, D=basis.get_dofs())))
        if np.abs(step).max() < 1e-8:
            return u
    raise ArithmeticError("Newton's method does not converge.")


def temperatures(y):
    return [temperature(row) for row in y]


def main(path="output/nonlinear_diffusion.png"):
    found = jaxtt.learn(temperatures, LAWS, rtol=3e-3, budget=300, metric=mass, skip_failed=True)
    print(found.reason, f"It took {found.evaluations} solves.")
    u = found.function

    figure = Figure(figsize=(12, 3.5), layout="constrained")
    *maps, indices = figure.subplots(1, 3)
    fields = {"Mean": u.mean(), "Standard deviation": np.sqrt(u.variance())}
    for axes, (title, values) in zip(maps, fields.items(), strict=True):
        figure.colorbar(axes.tricontourf(*mesh.p, mesh.t.T, values, levels=16))
        axes.set(aspect="equal", title=title)
    node = int(np.hypot(mesh.p[0] - 0.75, mesh.p[1] - 0.5).argmin())
    jaxtt.plot_sobol(u, output=node, ax=indices).set_title("Sobol indices at (0.75, 0.5)")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    return found


if __name__ == "__main__":
    main()
