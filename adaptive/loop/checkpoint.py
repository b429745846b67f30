"""The state of a run after a step: its result so far, and the plan of the next step."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fem
from jaxtt import _archive
from jaxtt._archive import PathLike, numbered, sequence
from jaxtt._bases import draw
from jaxtt.learning import Design, constant_term

from .._problem import Problem
from .._result import Result
from .._settings import FIT_WIDTH, Settings
from .._setup import Setup
from .._storage import Arrays, pack_result, pack_space, prefixed, under, unpack_result, unpack_space
from ..sampling import Snapshots
from .plan import LearningPlan, PaperPlan, Plan

_BUILT_IN = ("rules", "mesh_weight", "lookahead", "field_tol", "fit_width", "zeta_width")
_AIMS = ("goal", "projection_pays")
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
        own, own_arrays = _pack_plan(plan)
        header |= {"options": self._options, "plan": own}
        arrays = {
            **arrays,
            **prefixed("fingerprint", self._fingerprint),
            **prefixed("plan", own_arrays),
        }
        _archive.write(self._path, "checkpoint", header, arrays)

    def read(self) -> tuple[Result, Plan] | None:
        """None if there is no file yet. Raises ValueError if it is of another run."""
        if not self._path.exists():
            return None
        with _archive.reading(self._path, ["checkpoint"], _MAX_BYTES) as (header, arrays):
            options = header["options"]
            if {options["fit_width"], self._options["fit_width"]} == {FIT_WIDTH, None}:
                options["fit_width"] = self._options["fit_width"]  # The default in version 1.
            differing = [key for key, own in self._options.items() if options[key] != own]
            for name, own in self._fingerprint.items():
                saved = arrays[f"fingerprint/{name}"]
                if saved.shape != own.shape or abs(saved - own).max() > 1e-8 * abs(own).max():
                    differing.append(name)
            if differing:
                raise _archive.FormatError(
                    f"The checkpoint {self._path} is of another run, which differs in: "
                    f"{', '.join(differing)}. Restore that, or choose another path."
                )
            return unpack_result(header, arrays), _unpack_plan(header, under("plan", arrays))


def _pack_plan(plan: Plan) -> tuple[dict[str, Any], Arrays]:
    space, space_arrays = pack_space(replace(plan.space, pairs=None))
    header = {
        "space": space,
        "num_samples": plan.num_samples,
        "relative_error": plan.relative_error,
    }
    arrays = prefixed("space", space_arrays) | prefixed("samples", vars(plan.snapshots))
    if isinstance(plan, PaperPlan):
        return header, arrays | numbered("expected", plan.expected)
    assert isinstance(plan, LearningPlan)
    design = prefixed("design", {"y": plan.design.y, "origins": plan.design.origins})
    return header | {name: getattr(plan, name) for name in _AIMS}, arrays | design | {
        "terms": plan.terms
    }


def _unpack_plan(whole: Mapping[str, Any], arrays: Arrays) -> Plan:
    header, space = whole["plan"], unpack_space(whole["plan"]["space"], under("space", arrays))
    shared = {
        "space": space,
        "snapshots": Snapshots(arrays["samples/y"], arrays["samples/solutions"]),
        "num_samples": header["num_samples"],
        "relative_error": header["relative_error"],
    }
    if whole["options"]["rules"] == "paper":
        return PaperPlan(expected=tuple(sequence("expected", arrays)), **shared)
    if whole["version"] == 1:
        return _from_version_1(PaperPlan(expected=tuple(sequence("expected", arrays)), **shared))
    design = Design(space.bases, arrays["design/y"], arrays["design/origins"])
    aims = {name: header[name] for name in _AIMS}
    return LearningPlan(terms=arrays["terms"], design=design, **aims, **shared)


def _from_version_1(old: PaperPlan) -> LearningPlan:
    """Its degrees give the first terms. Its samples left some parameters at their mean, so they
    suit no new fit, but their solutions span the first basis.
    """
    space, snapshots, unit = old.space, old.snapshots, np.eye(len(old.sizes), dtype=int)
    along = [degree * unit[k] for k, size in enumerate(old.sizes) for degree in range(1, size)]
    if not len(snapshots.y):
        snapshots = replace(snapshots, y=np.array([[law._centre for law in space.laws]]))
    return LearningPlan(
        space=space,
        snapshots=snapshots,
        num_samples=old.num_samples,
        relative_error=old.relative_error,
        terms=np.vstack([constant_term(len(unit)), *along]),
        design=Design.empty(space.bases),
        goal=old.relative_error / 4 if space.laws else None,
        projection_pays=True,
    )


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
