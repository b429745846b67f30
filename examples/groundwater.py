"""Steady flow round a rock, through sand whose conductivity is uncertain."""

from pathlib import Path

import numpy as np

import adaptive
import fem

mesh = fem.Mesh.load(Path(__file__).with_name("aquifer.msh"))  # in metres
modes = adaptive.Modes.from_covariance(mesh, adaptive.matern(400.0, variance=0.5), count=30)
conductivity = adaptive.LognormalField(modes, mean=np.log(1e-4))
# Boundaries without a condition, here the rock and the long sides, have no flow.
problem = adaptive.Problem(mesh, conductivity, source=0.0, dirichlet={"west": 102.0, "east": 100.0})
wells = np.array([[250.0, 250.0], [700.0, 300.0]])


def main():
    print(modes)
    result = adaptive.solve(problem, rtol=0.05, degree=2)
    print(result.reason, f"It took {result.num_solves} solves.")

    head = result.surrogate.at(wells)
    print("Mean head at the wells:", head.mean())
    print("Standard deviation:", np.sqrt(head.variance()))
    print("5% and 95% quantiles:", *head.quantile([0.05, 0.95]))
    print("Most influential modes:", np.argsort(-head.sobol().total)[:, :3].tolist())
    return result


if __name__ == "__main__":
    main()
