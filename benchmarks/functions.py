"""Standard test functions of uncertainty quantification, with their usual ranges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

import jaxtt

BOREHOLE = [
    (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110),
    (63.1, 116), (700, 820), (1120, 1680), (9855, 12_045),
]  # fmt: skip
PISTON = [
    (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000), (290, 296), (340, 360),
]  # fmt: skip


def borehole(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    rw, r, tu, hu, tl, hl, length, kw = y.T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def piston(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    mass, area, v0, k, p0, ta, t0 = y.T
    a = p0 * area + 19.62 * mass - k * v0 / area
    volume = area / (2 * k) * (np.sqrt(a**2 + 4 * k * p0 * v0 * ta / t0) - a)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * p0 * v0 * ta / (t0 * volume**2)))


def ishigami(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    return np.sin(y[:, 0]) * (1 + 0.1 * y[:, 2] ** 4) + 7 * np.sin(y[:, 1]) ** 2


def uniform(ranges: Sequence[Any], count: int, seed: int) -> Float[np.ndarray, "count variables"]:
    lower, upper = np.transpose(ranges)
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(ranges)))


def legendre(ranges: Sequence[Any]) -> list[jaxtt.Legendre]:
    return [jaxtt.Legendre(*bounds) for bounds in ranges]


def relative_error(found: Any, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))
