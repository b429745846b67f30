"""The time and the memory of a run. Work asks before it starts, and is cut short if it is late."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence

import fem
from fem.solving import interrupted_by
from jaxtt.backend import memory_allowed, memory_in_use
from jaxtt.learning import OVERSAMPLING, candidate_bytes, fit_bytes
from jaxtt.running import check_deadline, deadline

from ..results import Step
from . import steering
from .settings import Settings


class Limits:
    """``max_seconds`` and ``max_memory``. The first refusal is kept as ``reason``."""

    def __init__(self, settings: Settings) -> None:
        self._start, self._seconds = time.perf_counter(), settings.max_seconds or math.inf
        self._bytes = settings.max_memory or memory_allowed() / 2
        self.reason: str | None = None
        self.fit_cost: Callable[[int], tuple[float, float]] | None = None
        """The seconds and the bytes of a fit with so many samples, as the last fit foretells."""

    def cost_of_fit(self, history: Sequence[Step], samples: int) -> tuple[float, float]:
        last = history[-1]
        if self.fit_cost is None:
            return regression_cost(last.samples, last.seconds["fit"], samples)
        return self.fit_cost(samples)

    def seconds_of_step(
        self, history: Sequence[Step], nodes: int, samples: int, solves: int
    ) -> float:
        last = history[-1]
        more = max(_growth(samples, last.samples), nodes / last.nodes)
        return (
            solves * seconds_per_solve(history, nodes)
            + last.seconds["sample"] * more
            + self.cost_of_fit(history, samples)[0]
            + seconds_to_finish(history, nodes)
        )

    def allow(self, seconds: float, size: float) -> bool:
        """Whether work that takes so long, and so many more bytes, stays within them."""
        if time.perf_counter() - self._start + seconds + steering.SPARE_SECONDS > self._seconds:
            self._reach("max_seconds")
        elif size > self.free_bytes():
            self._reach("max_memory")
        else:
            return True
        return False

    def is_near(self, elements: fem.Space, modes: int, seconds: float) -> bool:
        """Whether a step on a finer mesh may be refused, if one on this mesh takes ``seconds``."""
        growth, elapsed = steering.MESH_GROWTH[1], time.perf_counter() - self._start
        is_long = elapsed + growth * seconds > self._seconds
        return is_long or growth * mesh_bytes(elements, modes) > self.free_bytes()

    def free_bytes(self) -> float:
        return self._bytes - memory_in_use() - steering.SPARE_BYTES

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """Within this block, work that is late in spite of its forecast raises ``OutOfTime``."""
        with deadline(self._is_late), interrupted_by(check_deadline):
            yield

    def _is_late(self) -> bool:
        if late := time.perf_counter() - self._start > steering.LATE * self._seconds:
            self._reach("max_seconds")
        return late

    def refusal(self, cells: int, name: str) -> ValueError:
        return ValueError(
            f"The first step on {cells:,} cells would pass the limit of {self.worded(name)}. Start "
            f"from a coarser mesh, as it is refined anyway, lower the degree, or raise "
            f"Settings.{name}."
        )

    def worded(self, name: str) -> str:
        is_time = name == "max_seconds"
        return f"{self._seconds:g} seconds" if is_time else f"{self._bytes / 1e9:.3g} GB of memory"

    def _reach(self, name: str) -> None:
        self.reason = self.reason or (
            f"more work would pass the limit of {self.worded(name)}. Raise Settings.{name}, or ask "
            "for a larger tolerance."
        )


def require_room(settings: Settings, cells: int, dimension: int, degree: int, modes: int) -> None:
    """Raise ValueError if a first step on such a mesh, or a setting, cannot fit the limits.

    A small mesh gets its first step under any limit, since a result says more than an error.
    """
    limits = Limits(settings)
    room = max(limits.free_bytes(), steering.SPARE_BYTES)
    if (size := least_bytes(cells, dimension, degree, modes)) > room:
        raise limits.refusal(cells, "max_memory")
    seconds = steering.LEAST_NODE_SECONDS * _nodes(cells, dimension, degree)
    if size > steering.SPARE_BYTES and seconds > (settings.max_seconds or math.inf):
        raise limits.refusal(cells, "max_seconds")
    if search_bytes(settings, 1, modes) > room:
        raise ValueError(
            f"Settings.lookahead={settings.lookahead} would pass the limit of "
            f"{limits.worded('max_memory')}. Lower it, as a few degrees are enough, or raise "
            "Settings.max_memory."
        )


def search_bytes(settings: Settings, terms: int, modes: int) -> int:
    """Return the memory that the search for new terms needs. The paper's rules have none."""
    return 0 if settings.rules == "paper" else candidate_bytes(terms, modes, settings.lookahead)


def regression_cost(samples: int, seconds: float, following: int) -> tuple[float, float]:
    """Return the seconds and the bytes of a regression and its train, from one with fewer samples.

    Compiling and the cube of the size add up to about this power.
    """
    seconds *= steering.WITH_TRAIN * _growth(following, samples) ** 2.5
    return seconds, fit_bytes(following // OVERSAMPLING)


def _growth(samples: int, before: int) -> float:
    return max(samples, steering.QUICK_SAMPLES) / max(before, steering.QUICK_SAMPLES)


def seconds_per_solve(history: Sequence[Step], nodes: int) -> float:
    """On a mesh of ``nodes``, from the last solves. A factorisation grows with the power 1.5."""
    last = next((step for step in reversed(history) if step.solves), None)
    return last.seconds["solve"] / last.solves * (nodes / last.nodes) ** 1.5 if last else 0.0


def seconds_to_finish(history: Sequence[Step], nodes: int) -> float:
    """For the phases after the fit."""
    last, phases = history[-1], ("estimate", "certify", "verify", "refine")
    return sum(last.seconds.get(phase, 0.0) for phase in phases) * nodes / last.nodes


def mesh_bytes(elements: fem.Space, modes: int) -> int:
    own, for_each_mode = steering.NODE_BYTES[elements.mesh.dimension]
    return elements.size * (own + for_each_mode * modes)


def least_bytes(cells: int, dimension: int, degree: int, modes: int) -> float:
    """Return the memory that solving on so many cells takes, before their space is built."""
    own, for_each_mode = steering.NODE_BYTES[dimension]
    return steering.LEAST_SHARE * _nodes(cells, dimension, degree) * (own + for_each_mode * modes)


def _nodes(cells: int, dimension: int, degree: int) -> float:
    return cells * degree**dimension / math.factorial(dimension)


def solution_bytes(nodes: int, solves: int) -> int:
    """With the copies that stacking and fitting them make."""
    return 4 * 8 * nodes * solves
