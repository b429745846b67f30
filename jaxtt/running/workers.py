"""Jobs that run here or on an executor."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from functools import partial
from typing import Any

from tqdm import tqdm

Job = partial[Any]
Receive = Callable[[int, Callable[[], Any]], None]
"""Gets a job's number, and a function that returns its result or raises its error."""

_QUIET_SECONDS = 2.0
_QUEUED = 2  # jobs in flight for each worker, so that none waits for its next


class Workers:
    """A ``concurrent.futures.Executor``, a Dask ``Client``, or None for this process alone."""

    def __init__(self, executor: Any) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else _checked(executor)
        self.is_parallel = executor is not None

    def run(self, jobs: Sequence[Job], receive: Receive, *, patient: bool) -> None:
        """Pass on each job as it ends.

        If that raises, or on Ctrl-C, no further job starts. A ``patient`` run then still waits for
        those that are under way and passes them on, unless Ctrl-C comes again.
        """
        waiting = enumerate(jobs)
        if self._executor is None:
            for number, job in waiting:
                receive(number, job)
            return
        flying: dict[Future[Any], int] = {}
        try:
            while True:
                room = min(self._capacity() - len(flying), len(jobs))
                for number, job in itertools.islice(waiting, max(int(room), 0)):
                    flying[self._executor.submit(job.func, *job.args)] = number
                if not flying:
                    return
                for future in _next_done(flying):
                    receive(flying.pop(future), future.result)
        except BaseException:
            # Dask would cancel a job that is running too.
            if not (patient and self._client):
                flying = {future: k for future, k in flying.items() if not future.cancel()}
            while patient and flying:
                for future in _next_done(flying):
                    number = flying.pop(future)
                    if not future.cancelled() and isinstance(future.exception(), Exception | None):
                        with contextlib.suppress(Exception):  # The first error is the one to show.
                            receive(number, future.result)
            raise

    def _capacity(self) -> float:
        if self._client:
            return _QUEUED * max(sum(self._client.nthreads().values()), 1)
        return _QUEUED * getattr(self._executor, "_max_workers", math.inf)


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
