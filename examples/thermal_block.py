"""A heated plate of 3 × 3 tiles, each of unknown conductivity. Writes its report to output/."""

import numpy as np

import adaptive
import fem

SIDE = 3

grid = fem.Mesh.unit_square(divisions=2 * SIDE)  # Its edges follow those of the tiles.
columns, rows = (SIDE * grid.points[grid.triangles].mean(axis=1)).astype(int).T
tiles = {f"tile {k}": SIDE * rows + columns == k for k in range(SIDE**2)}
mesh = fem.Mesh(grid.points, grid.triangles, subdomains=tiles)
modes = adaptive.Modes.from_subdomains(list(tiles))
problem = adaptive.Problem(mesh, adaptive.AffineField(modes, mean=0.0, bounds=(0.1, 1.0)))


def main(folder="output/thermal_block"):
    result = adaptive.solve(problem, rtol=0.01, degree=2)
    print(result.reason, f"{result.num_solves} solves gave {result.num_samples} samples.")

    heat = result.surrogate.integral()
    print(f"Mean temperature: {heat.mean():.4f} ± {np.sqrt(heat.variance()):.4f}")
    print("Total Sobol index of each tile:")
    print(np.asarray(heat.sobol().total).reshape(SIDE, SIDE)[::-1].round(3))
    result.report(folder)
    return result


if __name__ == "__main__":
    main()
