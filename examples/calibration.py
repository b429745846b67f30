"""Find the parameters behind noisy point values, through the surrogate. Writes calibration.png."""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import adaptive
import fem


def main(count=5, noise=3e-5, path="calibration.png"):
    field = adaptive.AffineField(adaptive.fourier_modes(decay=2, count=count))
    u = adaptive.solve(adaptive.Problem(fem.Mesh.unit_square(), field), tol=4e-4).surrogate
    rng = np.random.default_rng(0)
    sensors, truth = rng.uniform(0.1, 0.9, (40, 2)), rng.uniform(-0.8, 0.8, count)
    model = u.at(sensors)
    data = model(truth) + noise * rng.standard_normal(len(sensors))

    def misfit(y):
        return (model(y) - data) / noise

    found = least_squares(misfit, np.zeros(count), jax.jit(jax.jacfwd(misfit)), bounds=(-1, 1))
    deviations = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    print("true: ", truth.round(3), "\nfound:", found.x.round(3), "±", deviations.round(3))

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.tricontourf(*u.basis.doflocs, u(found.x) - u.mean(), 20, cmap="RdBu_r"))
    left.plot(*sensors.T, "k.")
    left.set(title="Calibrated minus mean, and sensors", aspect="equal")
    right.errorbar(range(count), found.x, 2 * deviations, fmt="o", label="found, ± 2σ")
    right.plot(truth, "kx", label="true")
    right.set(xlabel="mode", ylabel="y", xticks=range(count))
    right.legend()
    figure.savefig(path, dpi=110)
    return truth, found.x, deviations


if __name__ == "__main__":
    main()
