"""Work for the kernels. As a program, it saves its results on a number of CPU devices."""

import sys

import jax
import numpy as np

import adaptive
import fem
import jaxtt
from adaptive.estimators import sampled
from jaxtt.learning import AlsData, als_sweep, least_local_eigenvalue, to_cores
from jaxtt.polynomials import evaluation


def cooled_plate():
    modes = adaptive.fourier_modes(2, 3)
    return adaptive.Problem(fem.Mesh.unit_square(), adaptive.LognormalField(modes), reaction=1.0)


def runs(guard, uploads=None):
    found, plain = {}, adaptive.Problem(fem.Mesh.unit_square(), cooled_plate().field)
    for name, problem, settings in (
        ("sampled", cooled_plate(), adaptive.Settings(projection=True, max_steps=2)),
        ("exact", plain, adaptive.Settings(estimator="exact", max_steps=2, field_tol=1e-2)),
    ):
        with jax.transfer_guard(guard), jax.transfer_guard_host_to_device(uploads or guard):
            result = adaptive.solve(problem, degree=1, rtol=0.2, settings=settings)
        found[f"{name} cells"] = result.estimate.per_triangle
        found[f"{name} variance"] = result.surrogate.variance()
        found[f"{name} model"] = result.model(np.ones((3, 3)))
        found[f"{name} eta"] = [step.total for step in result.history]
    return found


def fits():
    rng, bases = np.random.default_rng(0), [jaxtt.Legendre()] * 2
    y = rng.uniform(-1, 1, (40, 2))
    data = AlsData(bases, y, np.exp(y.prod(axis=1, keepdims=True)), np.ones(40))
    start = [rng.normal(size=(1, 3, 2)), rng.normal(size=(2, 3, 1))]
    f = jaxtt.FunctionalTT(jaxtt.TT(als_sweep(start, data, 0.5)), bases)
    terms = np.indices((2, 300)).reshape(2, -1).T
    coefficients = rng.normal(size=(600, 3)) @ rng.normal(size=(3, 140))
    return {
        "als": f(y),
        "eigenvalue": least_local_eigenvalue(start, data, rng),
        "train": np.tensordot(*to_cores(terms, coefficients, (2, 300), 1e-3), 1),
    }


def solvers():
    line, small = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1) for n in (220, 2))
    first = np.stack([line, np.eye(220)], axis=2)[None]
    operator = jaxtt.TTOperator([first, np.stack([np.eye(2), small])[..., None]])
    rhs = jaxtt.TT.random((220, 2), 2)
    h = jaxtt.FunctionalTT.additive([[0.0, 0.2], [0.0, 0.1]], jaxtt.Hermite())
    return {
        "linear_solve": jaxtt.linear_solve(operator, rhs, tol=1e-11).x.full(),
        "exp": jaxtt.exp(h, tol=1e-9).function.mean(),
        "cross": jaxtt.cross(lambda at: 1 / (1 + at.sum(axis=1)), [4] * 3, tol=1e-11).train.full(),
    }


if __name__ == "__main__":
    path, count, default = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(count))
    if int(default):
        jax.config.update("jax_default_device", jax.devices()[int(default)])
    vars(evaluation)["_WORTH_COMPILING"] = 0
    # Several devices copy what they share. With one, every transfer must be asked for.
    guard = "disallow" if int(default) else "allow"
    found = runs(guard)
    vars(sampled)["_RESIDENT_POINTS"] = 0  # as on large meshes, where plain numbers may go up
    found |= {f"resident {name}": value for name, value in runs(guard, "allow").items()}
    np.savez(path, **found, **fits(), **solvers())
