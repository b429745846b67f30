"""The adaptive loop."""

import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace

from fem.solving import Solver
from jaxtt.backend import PathLike
from jaxtt.running import carrying

from ..estimators import MESH_WEIGHTS, require_certifiable
from ..goals import Quantities, checked_quantities
from ..problems import Problem
from ..results import Result, Step
from .algorithm import steps
from .checkpoint import Checkpoint
from .limits import require_room
from .request import Request
from .settings import Settings
from .verdict import Verdict, judged


def solve(
    problem: Problem,
    tol: float | Mapping[str, float] | None = None,
    *,
    rtol: float | Mapping[str, float] | None = None,
    goal: Quantities | None = None,
    degree: int | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    certify: bool = False,
    solver: Solver | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Step], object] | None = None,
) -> Result:
    """Refine the mesh, the polynomials and the samples until the error is within a tolerance.

    The estimate η steers. Before the run ends, an independent check on two finer meshes must agree.

    Args:
        problem: what to solve.
        tol: the bound on η, which has the units of the flux a∇u.
        rtol: the bound on η over the norm of that flux, which estimates the relative energy error.
            Either bound ends the run. Without both, ``rtol`` is 0.01.
        goal: an ``Integral``, ``Flux`` or ``BallMean``, or a dict of them by name. ``tol`` then
            bounds each one's root mean square error, and ``rtol`` that over its root mean square.
            Either may be a dict by the goals' names. The error of Q − E[Q] must also be within a
            tenth of the standard deviation, unless the goal is constant or ``Expected``. The goals
            are in ``result.goal``.
        degree: of the Lagrange elements: 1, 2 or 3 on triangles, and 1 or 2 on tetrahedra. By
            default the highest.
        seed: the same seed gives the same result.
        settings: ``Settings()`` by default.
        certify: stop on the upper end of ``certify_rms``'s interval, not on η. Both tolerances then
            refer to the energy norm ‖a^½ ∇u‖.
        solver: ``solver(space, y)`` takes a ``fem.Space`` and parameters of shape (n, count). It
            returns or yields n rows of values at ``space.nodes``. Ours is the default.
        executor: a ``concurrent.futures.Executor`` or a Dask ``Client``, for batches of solves.
        checkpoint: a file that is written after each step, with a journal of each solve beside it.
            If it exists, the run goes on from it, also towards another tolerance.
        callback: is called with the ``Step`` after each step.

    Returns:
        The best surrogate found. Check ``converged``: a run that misses its tolerance says why in
        ``reason``.

    Raises:
        ValueError: for a tolerance that is not positive, another degree, a goal that does not
            suit the mesh, a checkpoint of another run, a first step that cannot fit the limits,
            a solver that returns NaN or a wrong shape, or if ``certify`` or the exact estimator is
            asked for on a problem that it does not cover.
        RuntimeError: if the solver raises. The message names the sample.
        KeyboardInterrupt, OSError: on Ctrl-C, or if the checkpoint cannot be written. Their
            attribute ``result`` holds the finished steps, or None.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an adaptive.Problem, got {type(problem).__name__}.")
    degree = checked_degree(degree, problem.mesh.dimension)
    if certify:
        require_certifiable(problem.mesh)
    if operator.index(seed) < 0:
        raise ValueError(f"seed must not be negative, got {seed}.")
    settings = settings or Settings()
    quantities, file = checked_quantities(goal), None
    require_room(
        settings, len(problem.mesh.cells), problem.mesh.dimension, degree, len(problem.laws)
    )
    if checkpoint is not None:
        file = Checkpoint(checkpoint, problem, degree, seed, settings, quantities)
    request = Request(
        settings,
        tol,
        rtol,
        seed=seed,
        certify=certify,
        goal=goal,
        solver=solver,
        executor=executor,
        keeper=file,
    )
    verdict = Verdict()
    with carrying(lambda: verdict.result, OSError):
        if file and (saved := file.read(request.rules.plan_type)):
            verdict, first = Verdict(*judged(request, saved[0])), saved[1]
        else:
            first = request.first_plan(problem, degree)
        for verdict, plan in steps(request, first, verdict):  # noqa: B020
            if file and verdict.result and verdict.is_sound:
                # Building a model takes time, so only the last step's is kept.
                kept = verdict.result if verdict.is_final else replace(verdict.result, _model=None)
                file.write(kept, plan)
            elif file:
                file.forget_step()
            if callback is not None:
                callback(verdict.history[-1])
    assert verdict.result is not None
    # Short of a final verdict, it was a limit that refused the next step.
    return verdict.result if verdict.is_final else judged(request, verdict.result)[0]


def checked_degree(degree: int | None, dimension: int) -> int:
    """Return the elements' degree, which is the highest by default."""
    degrees = [each for space, each in MESH_WEIGHTS if space == dimension]
    if degree is not None and degree not in degrees:
        listed = f"{', '.join(map(str, degrees[:-1]))} or {degrees[-1]}"
        raise ValueError(f"degree must be {listed} in {dimension}D, got {degree!r}.")
    return degrees[-1] if degree is None else degree
