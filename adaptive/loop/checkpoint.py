"""The state of a run after a step: its result so far, and the plan of the next step."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import fem
from jaxtt.backend import (
    FormatError,
    PathLike,
    prefixed,
    read_archive,
    require_writable,
    under,
    write_archive,
)
from jaxtt.learning import Design
from jaxtt.polynomials import LogLaw, draw
from jaxtt.running import Journal

from ..discrete import DiscreteProblem
from ..goals import Expected, Functionals, Quantity, by_name, resolving
from ..problems import Problem
from ..results import Result, pack_result, pack_space, unpack_result, unpack_space
from ..sampling import Snapshots
from . import steering
from .discretising import expansion_laws, first_space
from .plan import Plan, StepPlan
from .settings import Settings

_BUILT_IN = ("rules", "mesh_weight", "lookahead", "field_tol", "fit_width", "zeta_width")
_NUMBERS = ("num_samples", "relative_error")
_FAR_SCORES = np.array([-4.0, -2.5, -1.0, 1.0, 2.5, 4.0])
_MAX_BYTES = 2**36  # The samples are far larger than a result.


class Checkpoint:
    """The file of one run. It knows that run by its options and by values of its data."""

    def __init__(
        self,
        path: PathLike,
        problem: Problem,
        degree: int,
        seed: int,
        settings: Settings,
        quantities: Mapping[str, Quantity],
    ) -> None:
        self._path, self._problem, self._quantities = Path(path), problem, quantities
        self._settings = settings
        require_writable(self._path)
        options = {"degree": degree, "seed": seed, "parameters": repr(problem.laws)}
        options["goals"] = list(quantities) or None
        self._options = options | {name: getattr(settings, name) for name in _BUILT_IN}
        self._fingerprint = _fingerprint(problem, degree) | _of_goals(problem, degree, quantities)
        self._journal = Journal(self._path)
        self._has_step = False

    def recalled(
        self, elements: fem.Space, y: Float[np.ndarray, "n count"]
    ) -> dict[int, np.ndarray]:
        """The solutions that an earlier process found in the step that it did not finish."""
        return self._journal.recalled(elements.nodes.tobytes(), y)

    def keep(
        self,
        elements: fem.Space,
        y: Float[np.ndarray, "n count"],
        solutions: Float[np.ndarray, "n size"],
    ) -> None:
        if not self._path.exists():  # It tells whose journal this is.
            fingerprint = prefixed("fingerprint", self._fingerprint)
            write_archive(self._path, "checkpoint", {"options": self._options}, fingerprint)
        self._journal.add(elements.nodes.tobytes(), y, solutions)

    def forget_step(self) -> None:
        """Its solver was at fault, and a mended one must be asked again."""
        self._journal.clear()
        if not self._has_step:
            self._path.unlink(missing_ok=True)

    def write(self, result: Result, plan: StepPlan) -> None:
        header, arrays = pack_result(vars(result))
        space, space_arrays = pack_space(replace(plan.space, pairs=None))
        own, own_arrays = plan.own_parts()
        own |= {"space": space} | {name: getattr(plan, name) for name in _NUMBERS}
        header |= {"options": self._options, "plan": own}
        arrays = {
            **arrays,
            **prefixed("fingerprint", self._fingerprint),
            **prefixed("plan", own_arrays),
            **prefixed("plan/space", space_arrays),
            **prefixed("plan/samples", vars(plan.snapshots)),
        }
        write_archive(self._path, "checkpoint", header, arrays)
        self._has_step = True
        self._journal.clear()

    def read(self, plan_type: type[StepPlan]) -> tuple[Result, StepPlan] | None:
        """None if no step has ended yet. Raises ValueError if it is of another run."""
        if not self._path.exists():
            return None
        with read_archive(self._path, ["checkpoint"], _MAX_BYTES) as (header, arrays):
            options = header["options"]
            if {options["fit_width"], self._options["fit_width"]} == {steering.FIT_WIDTH, None}:
                options["fit_width"] = self._options["fit_width"]  # The default in version 1.
            differing = [key for key, own in self._options.items() if options.get(key) != own]
            differing += _differences(under("fingerprint", arrays), self._fingerprint)
            if differing:
                raise FormatError(
                    f"The checkpoint {self._path} is of another run, which differs in: "
                    f"{', '.join(differing)}. Restore that, or choose another path."
                )
            self._has_step = "plan" in header
            if not self._has_step:
                return None
            space = unpack_space(header["plan"]["space"], under("plan/space", arrays))
            plan = plan_type.from_parts(
                header["plan"],
                under("plan", arrays),
                discrete=DiscreteProblem(self._problem, space.elements),
                space=space,
                snapshots=Snapshots(arrays["plan/samples/y"], arrays["plan/samples/solutions"]),
                **{name: header["plan"][name] for name in _NUMBERS},
            )
            result = Result(**unpack_result(header, arrays))
        for name, goal in by_name(result.goal).items():
            is_mean_only = goal.error < (1 - 1e-9) * (goal.function.error or 0)
            if is_mean_only and not isinstance(self._quantities[name], Expected):
                raise FormatError(
                    f"The checkpoint {self._path} has only the mean of the goal {name!r}. Wrap it "
                    "in adaptive.Expected again, or choose another path."
                )
        return result, _in_present_variables(plan, self._settings)


def _in_present_variables(plan: StepPlan, settings: Settings) -> StepPlan:
    """Return the plan, or one that fits anew if a parameter changes between y and log y.

    Before version 3 it was always y. The mesh and the solutions stay, but the points were drawn and
    the higher terms chosen for the other polynomials.
    """
    pairs = zip(plan.space.laws, expansion_laws(plan.discrete, settings), strict=True)
    is_same = all(isinstance(old, LogLaw) == isinstance(new, LogLaw) for old, new in pairs)
    if is_same or not isinstance(plan, Plan):
        return plan
    space, terms = first_space(plan.discrete, settings), plan.terms[plan.terms.sum(axis=1) <= 2]
    return replace(plan, space=space, terms=terms, design=Design.empty(space.bases), num_samples=1)


def _fingerprint(problem: Problem, degree: int) -> dict[str, Any]:
    discrete = DiscreteProblem(problem, fem.Space(problem.mesh, degree))
    equation, boundary = discrete.equation, discrete.boundary
    y = draw(problem.laws, 2, np.random.default_rng(0))
    parts = {
        "mesh": discrete.elements.quadrature_points[:, :, 0],
        "field": np.log(discrete.coefficient(y)).sum(axis=1),
        "source": discrete.elements.load(np.asarray(discrete.source)),
        "free_nodes": 1.0 * boundary.free,
        "dirichlet": boundary.level + boundary.lifts(y).mean(axis=1),
        "neumann": boundary.load(boundary.flux(y)).mean(axis=1),
    }
    if equation.random_source.random:
        parts["random_source"] = equation.source_loads(equation.random_source(y))
    if boundary.has_film:
        parts |= {"film": boundary.film(y), "outside": boundary.outside(y)}
    parts |= _in_tails(discrete)
    further = {"reaction": equation.reaction, "anisotropy": equation.tensor}
    return parts | {name: part.mean(axis=1) for name, part in further.items() if part is not None}


def _in_tails(discrete: DiscreteProblem) -> dict[str, Any]:
    """Return sums of the random data far out, where two functions that agree elsewhere may not."""
    problem, boundary = discrete.problem, discrete.boundary
    y = np.repeat(problem.centre, len(_FAR_SCORES) * len(problem.laws), axis=0)
    for k, law in enumerate(problem.laws):
        y[k :: len(problem.laws), k] = law.from_scores(_FAR_SCORES)
    y = y[np.tile(problem.is_opaque, len(_FAR_SCORES))]
    data = (discrete.equation.random_source, boundary.flux, boundary.outside, boundary.given)
    with contextlib.suppress(ValueError, ArithmeticError):
        if sums := [datum(y).sum(axis=0) for datum in data if datum.random]:
            return {"tails": np.arcsinh(sums)}
    return {}


def _of_goals(problem: Problem, degree: int, quantities: Mapping[str, Quantity]) -> dict[str, Any]:
    if not quantities:
        return {}
    space = fem.Space(resolving(problem.mesh, quantities.values()), degree)
    found = Functionals(DiscreteProblem(problem, space), quantities)
    parts = enumerate(zip(found.weights.T, found.forms, strict=True))
    return {f"goal_{k}": np.append(weights, form.outlets) for k, (weights, form) in parts}


def _differences(saved: dict[str, Any], own: dict[str, Any]) -> list[str]:
    def differs(name: str) -> bool:
        if name == "tails" and name not in saved:  # before version 3
            return False
        if name not in saved or name not in own or saved[name].shape != own[name].shape:
            return True
        # The free nodes hold any one of the Dirichlet values.
        counts = 1 - own["free_nodes"] if name == "dirichlet" else 1
        return abs((saved[name] - own[name]) * counts).max() > 1e-8 * abs(own[name]).max()

    return [name for name in own | saved if differs(name)]
