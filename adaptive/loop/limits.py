"""The time and the memory of a run. Work asks before it starts, so nothing is broken off."""

import math
import time
from collections.abc import Sequence

import fem
from jaxtt.backend import memory_allowed, memory_in_use

from ..results import Step
from . import steering
from .settings import Settings


class Limits:
    """``max_seconds`` and ``max_memory``. The first refusal is kept as ``reason``."""

    def __init__(self, settings: Settings) -> None:
        self._start, self._seconds = time.perf_counter(), settings.max_seconds or math.inf
        self._bytes = settings.max_memory or memory_allowed() / 2
        self.reason: str | None = None
        self._last_round: tuple[int, float] | None = None

    def note_round(self, samples: int, seconds: float) -> None:
        """The time of a single fit."""
        self._last_round = samples, seconds

    def seconds_of_fit(self, history: Sequence[Step], samples: int) -> float:
        """For one fit and its train. Compiling and the cube of the size add up to about this."""
        last, seconds = self._last_round or (history[-1].samples, history[-1].seconds["fit"])
        return steering.WITH_TRAIN * seconds * _growth(samples, last) ** 2.5

    def seconds_of_step(
        self, history: Sequence[Step], nodes: int, samples: int, solves: int
    ) -> float:
        last = history[-1]
        more = max(_growth(samples, last.samples), nodes / last.nodes)
        return (
            solves * seconds_per_solve(history, nodes)
            + last.seconds["sample"] * more
            + self.seconds_of_fit(history, samples)
            + seconds_to_finish(history, nodes)
        )

    def allow(self, seconds: float, size: float) -> bool:
        """Whether work that takes so long, and so many more bytes, stays within them."""
        if time.perf_counter() - self._start + seconds + steering.SPARE_SECONDS > self._seconds:
            limit, name = f"{self._seconds:g} seconds", "max_seconds"
        elif memory_in_use() + size + steering.SPARE_BYTES > self._bytes:
            limit, name = f"{self._bytes / 1e9:.3g} GB of memory", "max_memory"
        else:
            return True
        self.reason = self.reason or (
            f"more work would pass the limit of {limit}. Raise Settings.{name}, or ask for a "
            "larger tolerance."
        )
        return False


def _growth(samples: int, before: int) -> float:
    return max(samples, steering.QUICK_SAMPLES) / max(before, steering.QUICK_SAMPLES)


def seconds_per_solve(history: Sequence[Step], nodes: int) -> float:
    """On a mesh of ``nodes``, from the last solves. A factorisation grows with the power 1.5."""
    last = next((step for step in reversed(history) if step.solves), None)
    return last.seconds["solve"] / last.solves * (nodes / last.nodes) ** 1.5 if last else 0.0


def seconds_to_finish(history: Sequence[Step], nodes: int) -> float:
    """For the phases after the fit."""
    last = history[-1]
    return sum(last.seconds[k] for k in ("estimate", "certify", "refine")) * nodes / last.nodes


def mesh_bytes(elements: fem.Space, modes: int) -> int:
    own, for_each_mode = steering.NODE_BYTES[elements.mesh.dimension]
    return elements.size * (own + for_each_mode * modes)


def solution_bytes(nodes: int, solves: int) -> int:
    """With the copies that stacking and fitting them make."""
    return 4 * 8 * nodes * solves
