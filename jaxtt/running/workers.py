"""Jobs that run here or on an executor."""

import contextlib
import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from functools import partial
from typing import Any
from uuid import uuid4

from tqdm import tqdm

from .parcels import Label, NotHeldError, call

Receive = Callable[[int, Callable[[], Any]], None]
"""Gets a job's number, and a function that returns its result or raises its error."""

_QUIET_SECONDS = 2.0
_QUEUED = 2  # jobs in flight for each worker, so that none waits for its next
_UNKNOWN_WORKERS = 64  # are assumed of an executor that does not tell


class _Shipment:
    """One function on its way to the workers.

    Dask holds it as the result of a task, which it can repeat if a worker dies. A pool cannot
    address its workers. So the first jobs carry it, and so does one that comes back for lack of it.
    """

    def __init__(self, function: Callable[..., Any], executor: Executor, client: Any) -> None:
        self.function, self._executor, self._carried = function, executor, 0
        is_64_bit = "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64
        self._label, self._held = Label(uuid4().hex, is_64_bit, os.getpid()), None
        if client:
            import cloudpickle  # comes with Dask

            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # It is sent only once.
                self._held = client.submit(bytes, cloudpickle.dumps(function), pure=False)

    def submit(self, arguments: tuple[Any, ...], carriers: float) -> Future[Any]:
        carries = self._held is None and self._carried < carriers
        self._carried += carries
        parcel = self.function if carries else self._held
        return self._executor.submit(call, self._label, parcel, *arguments)


class Workers:
    """A ``concurrent.futures.Executor``, a Dask ``Client``, or None for this process alone."""

    def __init__(self, executor: Any) -> None:
        is_client = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_client else _checked(executor)
        is_dask = type(self._executor).__module__.startswith("distributed.")
        self._client: Any = getattr(self._executor, "_client", None) if is_dask else None
        self.is_parallel = executor is not None
        self._shipment: _Shipment | None = None

    def run(
        self,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        receive: Receive,
        *,
        patient: bool,
    ) -> None:
        """Call ``function`` with each job's arguments, and pass each on as it ends.

        The function travels to a worker once, for as long as the same object is given. If
        ``receive`` raises, or on Ctrl-C, no further job starts. A ``patient`` run then still waits
        for those that are under way and passes them on, unless Ctrl-C comes again.
        """
        waiting = enumerate(jobs)
        if self._executor is None:
            for number, arguments in waiting:
                receive(number, partial(function, *arguments))
            return
        if self._shipment is None or self._shipment.function is not function:
            self._shipment = _Shipment(function, self._executor, self._client)
        flying: dict[Future[Any], int] = {}
        try:
            while True:
                count = self._count()
                for number, job in itertools.islice(waiting, max(_QUEUED * count - len(flying), 0)):
                    flying[self._shipment.submit(job, count)] = number
                if not flying:
                    return
                for future in _next_done(flying):
                    number = flying.pop(future)
                    if not future.cancelled() and isinstance(future.exception(), NotHeldError):
                        flying[self._shipment.submit(jobs[number], math.inf)] = number
                    else:
                        receive(number, future.result)
        except BaseException:
            # Dask would cancel a job that is running too.
            if not (patient and self._client):
                flying = {future: k for future, k in flying.items() if not future.cancel()}
            while patient and flying:
                for future in _next_done(flying):
                    number = flying.pop(future)
                    if _has_run(future):
                        with contextlib.suppress(Exception):  # The first error is the one to show.
                            receive(number, future.result)
            raise

    def _count(self) -> int:
        if self._client:
            return max(sum(self._client.nthreads().values()), 1)
        return getattr(self._executor, "_max_workers", None) or _UNKNOWN_WORKERS


def _has_run(future: Future[Any]) -> bool:
    if future.cancelled() or isinstance(error := future.exception(), NotHeldError):
        return False
    return isinstance(error, Exception | None)


def _next_done(flying: dict[Future[Any], int]) -> list[Future[Any]]:
    return sorted(wait(flying, return_when=FIRST_COMPLETED).done, key=flying.__getitem__)


def _checked(executor: Any) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, got "
            f"{type(executor).__name__}."
        )
    pool: Any = executor  # It has no public way to tell how it starts its processes.
    if (
        isinstance(executor, ProcessPoolExecutor)
        and pool._mp_context.get_start_method() == "fork"  # noqa: SLF001
        and not pool._processes  # noqa: SLF001
    ):
        raise ValueError(
            "This pool would fork a process that runs JAX, which can deadlock. Create it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


@contextlib.contextmanager
def progress_bar(total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """It shows on a terminal only, and only once the work takes a while."""
    with tqdm(total=total, unit=unit, delay=_QUIET_SECONDS, leave=False, disable=None) as bar:
        yield bar.update


@contextlib.contextmanager
def carrying(result: Callable[[], Any], *errors: type[Exception]) -> Iterator[None]:
    """Give Ctrl-C, and these errors, the attribute ``result`` with what was finished."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, (KeyboardInterrupt, *errors)):
            error.result = result()  # type: ignore[attr-defined]
        raise
