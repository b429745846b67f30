import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
import processes
import pytest
import solvers

import adaptive
import fem
import jaxtt

PROBLEM = adaptive.Problem(
    fem.Mesh.lshape(), adaptive.AffineField(adaptive.Modes.from_functions(solvers.SHAPES))
)
SCRIPT = """
import multiprocessing, pathlib, resource, signal, sys, adaptive, fem, solvers
from concurrent.futures import ProcessPoolExecutor
folder = pathlib.Path(sys.argv[1])
field = adaptive.AffineField(adaptive.Modes.from_functions(solvers.SHAPES))
def solve(**options):
    problem, solver = adaptive.Problem(fem.Mesh.lshape(), field), solvers.Logged(folder / "log")
    options = {"solver": solver, "checkpoint": folder / "run"} | options
    return adaptive.solve(problem, tol=6e-3, degree=2, **options)
"""
solve = partial(adaptive.solve, PROBLEM, tol=6e-3, degree=2)


@contextmanager
def workers(kind, count):
    if kind == "pool":
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    with pytest.importorskip("distributed").Client(
        n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as client:  # fmt: skip
        yield client


def totals(result):
    return [step.total for step in result.history]


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_shared_data_travels_once_for_each_mesh_and_few_batches_fly(kind, tmp_path, monkeypatch):
    pickles, flying = [], []
    monkeypatch.setattr(solvers.Logged, "__getstate__", lambda s: pickles.append(1) or vars(s))
    wait = jaxtt.running.workers.wait
    monkeypatch.setattr(
        "jaxtt.running.workers.wait", lambda fs, **k: flying.append(len(fs)) or wait(fs, **k)
    )
    settings = adaptive.Settings(projection=False)
    with workers(kind, 2) as executor:
        result = solve(
            solver=solvers.Logged(tmp_path / "log"), executor=executor, settings=settings
        )
    meshes = len({step.nodes for step in result.history})
    # A pool's second worker may start late, and then sends back the jobs that it was given.
    assert meshes <= len(pickles) <= meshes * (1 if kind == "dask" else 6)
    assert max(flying) == 4 and totals(result) == totals(
        solve(solver=solvers.plain, settings=settings)
    )


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_workers_compute_in_the_callers_precision(kind):
    import jax_solvers

    field = adaptive.SampledField(jax_solvers.field, [jaxtt.Legendre()])
    runs = [
        partial(solve, solver=jax_solvers.solver),
        partial(adaptive.solve, adaptive.Problem(PROBLEM.mesh, field), rtol=0.05, degree=2),
    ]
    with workers(kind, 1) as executor:
        for run in runs:
            assert totals(run(executor=executor)) == pytest.approx(totals(run()), rel=1e-12)
    with workers(kind, 1) as executor:
        found = jaxtt.learn(jax_solvers.simulator, [jaxtt.Legendre()], executor=executor)
    np.testing.assert_allclose(found.samples[1], np.exp(found.samples[0][:, 0]) / 3, rtol=1e-14)


def test_stating_a_problem_starts_no_backend():
    script = """
import adaptive, fem, jaxtt
from adaptive.cli.problem_file import read_task
from problems import EXAMPLES
from scipy import stats
mesh = fem.Mesh.unit_square()
load = adaptive.Random(lambda x, y: y[0], [stats.gamma(2)])
for field in (
    adaptive.AffineField(adaptive.fourier_modes(2, 3), laws=stats.beta(2, 2)),
    adaptive.LognormalField(adaptive.Modes.from_covariance(mesh, adaptive.matern(1), 2), 1.0),
    adaptive.SampledField(lambda x, y: 2 + y[0] * x[0], [jaxtt.Legendre()]),
):
    adaptive.Problem(mesh, field, 2.0, robin={"top": (load, 1)})
read_task(EXAMPLES / "heat_sink.toml")
"""
    processes.run(script, environment={"JAX_PLATFORMS": "none that could start"})


def test_leaves_of_a_problem_serve_as_jax_arrays():
    amplitudes = adaptive.fourier_modes(2, 2, amplitude=4).amplitudes
    assert (2 * amplitudes).at[0].set(0).tolist() == [0, 2]
    assert jax.jit(lambda k: amplitudes[k])(1) == 1


def assert_resumes_without_loss(folder, repeated=0):
    result = solve(solver=solvers.Logged(folder / "log"), checkpoint=folder / "run")
    solved = (folder / "log").read_text().splitlines()
    assert totals(result) == totals(solve(solver=solvers.plain))
    assert len(set(solved)) == result.num_solves >= len(solved) - repeated


@pytest.mark.parametrize("executor", ["None", "pool"])
def test_real_ctrl_c_loses_nothing(executor, tmp_path):
    script = f"""{SCRIPT}
signal.signal(signal.SIGINT, signal.default_int_handler)
with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
    try:
        solve(executor={executor}, solver=solvers.Logged(folder / "log", 0.2))
    except KeyboardInterrupt as interrupt:
        print(len(interrupt.result.history))
"""
    log, end = tmp_path / "log", time.monotonic() + 120
    with processes.start(script, tmp_path, start_new_session=True) as child:
        while not log.exists() or len(log.read_text().splitlines()) < 4:
            assert child.poll() is None and time.monotonic() < end
            time.sleep(0.01)
        time.sleep(0.05)
        os.killpg(child.pid, signal.SIGINT)  # A terminal sends it to the workers too.
        output, errors = child.communicate(timeout=120)
    assert output and int(output) == len(adaptive.load(tmp_path / "run").history) >= 1, errors
    assert_resumes_without_loss(tmp_path, repeated=2)  # if it came between a solve and its return


@pytest.mark.parametrize("room", ["2000", "(folder / 'run').stat().st_size"])
def test_full_disk_loses_nothing(room, tmp_path):
    """The system refuses to let a file grow: the journal first, or the next checkpoint."""
    script = f"""{SCRIPT}
def fill(step):
    resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, -1))
try:
    solve(callback=fill)
except OSError as error:
    print(error, len(error.result.history))
"""
    output, _ = processes.run(script, tmp_path)
    assert "Make room" in output and str(tmp_path / "run") in output and int(output.split()[-1])
    assert {path.name for path in tmp_path.iterdir()} == {"log", "run", "run.journal"}
    assert_resumes_without_loss(tmp_path, repeated=1)  # the one that found no room
