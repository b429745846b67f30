"""The cases by name: a function of this package, and its arguments."""

import itertools
from typing import Any

from . import galerkin, goals, solids
from .standard import PROBLEMS

FIELDS = ("affine", "lognormal")
SIMULATORS = ("ishigami", "borehole", "piston", "wing_weight", "otl_circuit", "cookies")
KERNELS = (
    "als_sweep",
    "fit",
    "projection",
    "galerkin_sweep",
    "sampled_estimator",
    "exact_estimator",
)
FULL: dict[str, tuple[str, list[Any]]] = {}

for size in ("small", "medium", "large"):
    for name in ("round", "round_sum", "dot", "gather", "evaluate"):
        FULL[f"algebra/{name}/{size}"] = ("algebra.race", [name, size])
    for name in KERNELS:
        FULL[f"kernels/{name}/{size}"] = ("kernels.measure", [name, size])
for name in ("borehole", "piston"):
    FULL[f"regression/{name}"] = ("regression.race", [name, True])
FULL["regression/borehole without tensap"] = ("regression.race", ["borehole", False])
for name, budget in itertools.product(SIMULATORS, (100, 300, 1000)):
    FULL[f"learning/{name}/{budget}"] = ("learning.race", [name, budget])
FULL["wide fit"] = ("regression.wide", [])
for name in PROBLEMS:
    for seed in range(3):
        FULL[f"standard/{name}/seed {seed}"] = ("standard.run", [name, seed])
    FULL[f"shares/{name}"] = ("standard.shares", [name])
    FULL[f"sweeps/{name}"] = ("standard.sweeps", [name])
for name, seed in itertools.product(galerkin.PROBLEMS, range(3)):
    FULL[f"galerkin/{name}/seed {seed}"] = ("galerkin.race", [name, seed])
FULL["shares/flow20 at 0.01"] = ("galerkin.shares", ["flow20 finer"])
for first in range(100, 200, 25):  # The defaults were chosen on seeds below 40.
    FULL[f"random/seeds {first} to {first + 24}"] = ("standard.random", [first, 25])
    FULL[f"goal errors/seeds {first} to {first + 24}"] = ("goals.random", [first, 25])
for first in range(3000, 3300, 50):  # The verification was developed on lower seeds.
    FULL[f"hostile/seeds {first} to {first + 49}"] = ("hostile.runs", [first, 50])
for paper in itertools.product(FIELDS, (2, 4), ("lshape", "square")):
    FULL["certified/{}/decay {}/{}".format(*paper)] = ("standard.certified", list(paper))
for name, rtol in itertools.product(goals.CASES, (1e-2, 1e-3)):
    FULL[f"goals/{name}/{rtol:g}"] = ("goals.race", [name, rtol])
for name, seed in itertools.product(solids.PROBLEMS, range(3)):
    FULL[f"solids/{name}/seed {seed}"] = ("solids.run", [name, seed])
FULL["growth in 3D"] = ("solids.growth", [])
for field in FIELDS:
    FULL[f"runs/{field}"] = ("runs.whole_run", [field])
    FULL[f"gradient/{field}"] = ("runs.gradient", [field])
for name in ("triangles", "samples", "modes", "rank"):
    FULL[f"scaling/{name}"] = ("kernels.scaling", [name])
for side in (3, 4):
    FULL[f"reduced basis/block{side}"] = ("reduced_basis.race", [side])
FULL["exptt"] = ("runs.exptt", [])
FULL["hundred modes"] = ("runs.hundred_modes", [])
FULL["sobol"] = ("kernels.sobol", [])
for setting in itertools.product(("lshape", "square"), FIELDS, (2, 4), (1, 3)):
    FULL["paper/{}/{}/decay {}/degree {}".format(*setting)] = ("paper.experiment", list(setting))

QUICK = {
    name: case
    for name, case in FULL.items()
    if name.endswith(("small", "round/medium", "without tensap"))
    or name in ("runs/affine", "standard/block2/seed 0", "shares/flow20")
}

Case = dict[str, Any]
"""What the function of one returns."""


def fastest_peer(case: Case) -> tuple[str, Case] | None:
    """Of those as accurate as we are; if there is none, of all."""
    peers = case["peers"].items()
    accurate = [p for p in peers if p[1]["error"] <= 1.1 * case["error"] + 1e-10] or peers
    return min(accurate, key=lambda peer: peer[1]["warm"], default=None)
