"""The adaptive loop."""

import operator
from collections.abc import Callable
from concurrent.futures import Executor

from fem._batches import Solver
from jaxtt._archive import PathLike

from .._problem import Problem
from .._result import Result, Step
from .._settings import Settings
from .._solver import Sampler
from .checkpoint import Checkpoint
from .plan import Level
from .step import Run, State, affordable, first_state, take_step
from .stopping import Tolerance


def solve(
    problem: Problem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    degree: int = 3,
    seed: int = 0,
    settings: Settings | None = None,
    certify: bool = False,
    solver: Solver | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Step], object] | None = None,
) -> Result:
    """Refine the mesh, the polynomials and the samples until the error estimate η is small enough.

    Args:
        problem: what to solve.
        tol: the bound on η, which has the units of the flux a∇u.
        rtol: the bound on η over the norm of that flux, which estimates the relative energy error.
            Either bound ends the run. Without both, ``rtol`` is 0.01.
        degree: of the Lagrange elements: 1, 2 or 3.
        seed: the same seed gives the same result.
        settings: ``Settings()`` by default.
        certify: stop on the upper end of ``certify_rms``'s interval, not on η. Both tolerances then
            refer to the energy norm ‖a^½ ∇u‖.
        solver: ``solver(space, y)`` takes a ``fem.Space`` and parameters of shape (n, count). It
            returns or yields n rows of values at ``space.nodes``. Ours is the default.
        executor: a ``concurrent.futures.Executor`` or a Dask ``Client``, for batches of solves.
        checkpoint: a file that is written after each step. If it exists, the run goes on from it,
            also towards another tolerance.
        callback: is called with the ``Step`` after each step.

    Returns:
        The best surrogate found. Check ``converged``: a run that misses its tolerance says why in
        ``reason``.

    Raises:
        ValueError: for a tolerance that is not positive, another degree, a checkpoint of another
            run, a solver that returns NaN or a wrong shape, or if the exact estimator is forced on
            a lognormal field that is too strong for it.
        RuntimeError: if the solver raises. The message names the sample.
        KeyboardInterrupt: on Ctrl-C. Its attribute ``result`` holds the finished steps, or None.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an adaptive.Problem, got {type(problem).__name__}.")
    if degree not in (1, 2, 3):
        raise ValueError(f"degree must be 1, 2 or 3, got {degree!r}.")
    if operator.index(seed) < 0:
        raise ValueError(f"seed must not be negative, got {seed}.")
    settings = settings or Settings()
    sampler = Sampler(solver, executor, settings.batch_size)
    run = Run(settings, Tolerance.of(tol, rtol), sampler, seed, certify, checkpoint is not None)
    file = None if checkpoint is None else Checkpoint(checkpoint, problem, degree, seed, settings)

    state = None
    try:
        if file and (saved := file.read()):
            result, plan = saved
            state = State(plan, Level(problem, plan.space.elements), *run.judge(result))
        else:
            state = first_state(run, problem, degree)
        while not (state := affordable(run, state)).is_final:
            state = take_step(run, state)
            assert state.result is not None
            if file and state.is_sound:
                file.write(state.result, state.plan)
            if callback is not None:
                callback(state.result.history[-1])
    except KeyboardInterrupt as interrupt:
        interrupt.result = state and state.result  # type: ignore[attr-defined]
        raise
    assert state.result is not None
    return state.result
