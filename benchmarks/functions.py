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
WING_WEIGHT = [
    (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
    (1700, 2500), (0.025, 0.08),
]  # fmt: skip
OTL_CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
ISHIGAMI = [(-np.pi, np.pi)] * 3


def borehole(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    rw, r, tu, hu, tl, hl, length, kw = y.T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def piston(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    mass, area, v0, k, p0, ta, t0 = y.T
    a = p0 * area + 19.62 * mass - k * v0 / area
    volume = area / (2 * k) * (np.sqrt(a**2 + 4 * k * p0 * v0 * ta / t0) - a)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * p0 * v0 * ta / (t0 * volume**2)))


def wing_weight(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = y.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    sizes = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * sizes + area * paint


def otl_circuit(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    rb1, rb2, rf, rc1, rc2, gain = y.T
    base, load = 12 * rb2 / (rb1 + rb2), gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def ishigami(y: Float[np.ndarray, "n variables"]) -> Float[np.ndarray, " n"]:
    return np.sin(y[:, 0]) * (1 + 0.1 * y[:, 2] ** 4) + 7 * np.sin(y[:, 1]) ** 2


def uniform(ranges: Sequence[Any], count: int, seed: int) -> Float[np.ndarray, "count variables"]:
    lower, upper = np.transpose(ranges)
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(ranges)))


def legendre(ranges: Sequence[Any]) -> list[jaxtt.Legendre]:
    return [jaxtt.Legendre(*bounds) for bounds in ranges]


def relative_error(found: Any, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))
