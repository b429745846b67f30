"""Mend a fit from too few samples by minimising its error estimate. Writes polishing.png."""

from matplotlib.figure import Figure

import adaptive
import fem


def main(count=10, path="polishing.png"):
    field = adaptive.AffineField(adaptive.fourier_modes(decay=2, count=count))
    problem = adaptive.Problem(fem.Mesh.lshape(), field)
    starved = adaptive.Settings(estimator="exact", sample_growth=0.01, max_steps=8)
    before = adaptive.solve(problem, tol=5e-4, settings=starved)
    after = adaptive.polish(problem, before.surrogate)

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(after.history, "k.-")
    left.set(xlabel="L-BFGS step", ylabel="η_alg", title="No new solves")
    errors = []
    for shift, name, outcome in (
        (-0.2, f"{before.num_samples} samples", before),
        (0.2, "polished", after),
    ):
        errors.append(adaptive.sampled_error(problem, outcome.surrogate, num_samples=100))
        heights = [outcome.estimate.total, outcome.estimate.alg, errors[-1]]
        right.bar([k + shift for k in range(3)], heights, 0.4, label=name)
        print(f"{name}: {outcome.estimate}, sampled error {errors[-1]:.2e}")
    right.set_xticks(range(3), ["η", "η_alg", "sampled error"])
    right.legend()
    figure.savefig(path, dpi=110)
    return before, after, errors


if __name__ == "__main__":
    main()
