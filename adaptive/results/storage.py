"""Results in files. docs/format.md describes the layout."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

import fem
from jaxtt.backend import Arrays, numbered, prefixed, require_finite, sequence, under, wrap
from jaxtt.learning import ValidationPoints
from jaxtt.polynomials import (
    Basis,
    Constant,
    FunctionalTT,
    Variables,
    describe_bases,
    restore_bases,
)
from jaxtt.trains import TT

from ..estimators import RmsCertificate
from ..goals import Goal, Goals, by_name
from ..problems import FieldTrain
from ..sampling import Reduction
from ..surrogates import Discretisation, Draws, Estimate, Pairs, ReducedModel, Surrogate
from ..verification import Verification
from .history import Step
from .model_storage import pack_model, unpack_model

_PLAIN = ("converged", "reason", "num_samples")
_BASES = ("laws", "bases", "test_bases")
_NUMBERS = ("mesh_weight", "lookahead")


def pack_result(parts: Mapping[str, Any]) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays for the attributes of a ``Result``."""
    space, space_arrays = pack_space(parts["surrogate"].space)
    goals = by_name(parts["goal"])
    header = {name: parts[name] for name in _PLAIN} | {
        "history": [asdict(step) for step in parts["history"]],
        "space": space,
        "certificate": parts["certificate"] and asdict(parts["certificate"]),
        "goals": [[name, goal.error, goal.function.error] for name, goal in goals.items()],
        "spread_errors": [goal.spread_error for goal in goals.values()],
        "verification": parts["verification"] and asdict(parts["verification"]),
        "has_one_goal": isinstance(parts["goal"], Goal),
    }
    estimate = {part.name: getattr(parts["estimate"], part.name) for part in fields(Estimate)}
    cores = numbered("cores", parts["surrogate"].cores)
    for k, goal in enumerate(goals.values()):
        cores |= numbered(f"goals/{k}", goal.function.cores)
    if model := built(parts["_model"]):
        header["model"], model_arrays = pack_model(model)
        cores |= prefixed("model", model_arrays)
    return header, cores | prefixed("estimate", estimate) | prefixed("space", space_arrays)


def built(model: ReducedModel | Reduction | None) -> ReducedModel | None:
    """Return a result's model, which is built when it is first needed."""
    return model.model if isinstance(model, Reduction) else model


def unpack_result(header: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The inverse of ``pack_result``."""
    require_finite(list(arrays.values()), "the arrays")
    space = unpack_space(header["space"], under("space", arrays))
    if space.field is None and space.draws is None:
        raise ValueError("it has neither a field's train nor draws")
    verification, model = header.get("verification"), header.get("model")
    return {name: header[name] for name in _PLAIN} | {
        "surrogate": Surrogate(sequence("cores", arrays), space),
        "estimate": Estimate(**wrap(under("estimate", arrays))),
        "history": tuple(Step(**_with_tuples(step)) for step in header["history"]),
        "verification": verification and Verification(**_with_tuples(verification)),
        "certificate": header["certificate"] and RmsCertificate(**header["certificate"]),
        "_model": model and unpack_model(model, under("model", arrays), space),
        "goal": _unpack_goals(header, arrays, Variables(space.laws, space.names)),
    }


def _with_tuples(record: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(part) if isinstance(part, list) else part for key, part in record.items()}


def _unpack_goals(header: Mapping[str, Any], arrays: Arrays, variables: Variables) -> Goals:
    kind, goals = FunctionalTT if len(variables) else Constant, {}
    for k, (name, error, own) in enumerate(header.get("goals", ())):
        function = kind(TT(sequence(f"goals/{k}", arrays)), variables)
        # Before version 3 the whole function's error is the only bound on the spread's.
        spread = header["spread_errors"][k] if "spread_errors" in header else own
        goals[name] = Goal(function.with_error(own), error, spread_error=spread)
    return goals["goal"] if header.get("has_one_goal") else goals or None


def pack_space(space: Discretisation) -> tuple[dict[str, Any], Arrays]:
    mesh = space.elements.mesh
    header = {
        "degree": space.elements.degree,
        "names": space.names,
        "boundaries": list(mesh.boundaries),
        "subdomains": list(mesh.subdomains),
        "pair_ranks": space.pairs and space.pairs.ranks,
        "field_bases": space.field and describe_bases(space.field.bases),
        "field_tol": space.field and space.field.tol,
        **{name: describe_bases(getattr(space, name)) for name in _BASES},
        **{name: getattr(space, name) for name in _NUMBERS},
    }
    arrays = {
        "points": mesh.points,
        "triangles": mesh.cells,
        "newest": mesh.marks,
        "nodes": space.elements.nodes,
        "free": space.free,
        **({} if mesh.bulges is None else {"bulges": mesh.bulges}),
        **({} if space.lift is None else {"lift": space.lift}),
        **numbered("boundaries", list(mesh.boundaries.values())),
        **numbered("subdomains", list(mesh.subdomains.values())),
        **numbered("field_cores", space.field.cores if space.field else ()),
        **numbered("pairs", space.pairs.kept if space.pairs else ()),
    }
    if space.draws:
        arrays |= prefixed("draws", vars(space.draws.points) | {"typical": space.draws.typical})
    return header, arrays


def unpack_space(header: Mapping[str, Any], arrays: Arrays) -> Discretisation:
    named = {
        kind: dict(zip(header[kind], sequence(kind, arrays), strict=True))
        for kind in ("boundaries", "subdomains")
    }
    points, cells, marks = (arrays[name] for name in ("points", "triangles", "newest"))
    mesh = fem.Mesh.restored(points, cells, marks, arrays.get("bulges"), **named)
    elements = fem.Space(mesh, header["degree"])
    misplaced = np.abs(elements.nodes - arrays["nodes"]).max() > 1e-12 * np.abs(mesh.points).max()
    shapes = {arrays[name].shape for name in ("free", "lift") if name in arrays}
    if misplaced or shapes != {(elements.size,)}:
        raise ValueError("its nodes do not belong to its mesh")
    bases: dict[str, Any] = {name: restore_bases(header[name]) for name in _BASES}
    ranks, kept = header["pair_ranks"], tuple(sequence("pairs", arrays))
    return Discretisation(
        elements=elements,
        names=Variables.restored({"bases": header["laws"], "names": header.get("names")}).names,
        free=arrays["free"],
        lift=arrays.get("lift"),
        field=_unpack_field(header, arrays),
        draws=_unpack_draws(under("draws", arrays), bases["laws"], elements),
        pairs=ranks and Pairs(tuple(map(tuple, ranks)), kept),
        **bases,
        **{name: header[name] for name in _NUMBERS},
    )


def _unpack_field(header: Mapping[str, Any], arrays: Arrays) -> FieldTrain | None:
    if header["field_bases"] is None:
        return None
    bases = restore_bases(header["field_bases"])
    return FieldTrain(bases, tuple(sequence("field_cores", arrays)), header["field_tol"])


def _unpack_draws(arrays: Arrays, laws: Sequence[Basis], elements: fem.Space) -> Draws | None:
    if not arrays:
        return None
    typical = arrays["typical"]
    if typical.shape != elements.weights.shape or typical.min() <= 0:
        raise ValueError("its typical coefficient does not belong to its mesh")
    points = ValidationPoints(arrays["y"], arrays["weights"], arrays["terms"])
    if points.y.shape != (len(points.weights), len(laws)):
        raise ValueError("its draws do not belong to its parameters")
    return Draws(points, typical)
