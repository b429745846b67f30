"""The state of a run after a step: its result so far, and the plan of the next step."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fem
from jaxtt import _archive
from jaxtt._archive import PathLike, numbered, sequence
from jaxtt._bases import draw

from ._plan import Plan, Samples
from ._problem import Problem
from ._result import Result
from ._settings import Settings
from ._setup import Setup
from ._storage import pack_result, pack_space, prefixed, under, unpack_result, unpack_space

_BUILT_IN = ("rules", "mesh_weight", "lookahead", "field_tol", "fit_width", "zeta_width")
_MAX_BYTES = 2**36  # The samples are far larger than a result.


class Checkpoint:
    """The file of one run. It knows that run by its options and by values of its data."""

    def __init__(
        self, path: PathLike, problem: Problem, degree: int, seed: int, settings: Settings
    ) -> None:
        self._path = Path(path)
        _archive.require_writable(self._path)
        options = {"degree": degree, "seed": seed, "parameters": repr(problem.field._laws)}
        self._options = options | {name: getattr(settings, name) for name in _BUILT_IN}
        self._fingerprint = _fingerprint(problem, degree)

    def write(self, result: Result, plan: Plan) -> None:
        header, arrays = pack_result(result)
        space, space_arrays = pack_space(replace(plan.space, pairs=None))
        header |= {
            "options": self._options,
            "plan": {
                "space": space,
                "num_samples": plan.num_samples,
                "relative_error": plan.relative_error,
            },
        }
        arrays = {
            **arrays,
            **prefixed("fingerprint", self._fingerprint),
            **prefixed("plan/space", space_arrays),
            **prefixed("plan/samples", vars(plan.samples)),
            **numbered("plan/expected", plan.expected),
        }
        _archive.write(self._path, "checkpoint", header, arrays)

    def read(self) -> tuple[Result, Plan] | None:
        """None if there is no file yet. Raises ValueError if it is of another run."""
        if not self._path.exists():
            return None
        with _archive.reading(self._path, ["checkpoint"], _MAX_BYTES) as (header, arrays):
            differing = [key for key, own in self._options.items() if header["options"][key] != own]
            for name, own in self._fingerprint.items():
                saved = arrays[f"fingerprint/{name}"]
                if saved.shape != own.shape or abs(saved - own).max() > 1e-8 * abs(own).max():
                    differing.append(name)
            if differing:
                raise _archive.FormatError(
                    f"The checkpoint {self._path} is of another run, which differs in: "
                    f"{', '.join(differing)}. Restore that, or choose another path."
                )
            plan = Plan(
                unpack_space(header["plan"]["space"], under("plan/space", arrays)),
                tuple(sequence("plan/expected", arrays)),
                header["plan"]["num_samples"],
                Samples(**under("plan/samples", arrays)),
                header["plan"]["relative_error"],
            )
            return unpack_result(header, arrays), plan


def _fingerprint(problem: Problem, degree: int) -> dict[str, Any]:
    setup = Setup(problem, fem.Space(problem.mesh, degree))
    boundary, y = setup.boundary, draw(problem.field._laws, 2, np.random.default_rng(0))
    return {
        "mesh": setup.elements._points[:, :, 0],
        "field": np.log(setup.coefficient(y)).sum(axis=1),
        "source": setup.elements._load(np.asarray(setup.source)),
        "free_nodes": 1.0 * boundary.free,
        "dirichlet": boundary.values,
        "neumann": boundary.load,
    }
