"""Results in files. docs/format.md describes the layout."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

import fem
from jaxtt import _archive
from jaxtt._archive import MAX_BYTES, PathLike, numbered, sequence
from jaxtt._arrays import require_finite, wrap

from ._certificate import RmsCertificate
from ._estimator import Estimate
from ._fields import FieldTrain
from ._result import Result, Step
from ._space import Pairs, Space
from ._surrogate import Surrogate

Arrays = Mapping[str, Any]
_BASES = ("laws", "bases", "test_bases")
_NUMBERS = ("mesh_weight", "lookahead")


def save(result: Result, path: PathLike) -> None:
    _archive.write(path, "result", *pack_result(result))


def load(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Result:
    """Open a saved result or a checkpoint. That needs no function of the problem, and runs no code.

    Raises:
        ValueError: if the file is damaged, is from a newer jaxtt, or unpacks to more than
            ``max_bytes``.
    """
    with _archive.reading(path, ["result", "checkpoint"], max_bytes) as (header, arrays):
        return unpack_result(header, arrays)


def prefixed(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    """The inverse of ``prefixed``."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def pack_result(result: Result) -> tuple[dict[str, Any], Arrays]:
    space, space_arrays = pack_space(result.surrogate.space)
    header = {
        "converged": result.converged,
        "reason": result.reason,
        "num_samples": result.num_samples,
        "history": [asdict(step) for step in result.history],
        "space": space,
        "certificate": result.certificate and asdict(result.certificate),
    }
    estimate = {part.name: getattr(result.estimate, part.name) for part in fields(Estimate)}
    cores = numbered("cores", result.surrogate.cores)
    return header, cores | prefixed("estimate", estimate) | prefixed("space", space_arrays)


def unpack_result(header: Mapping[str, Any], arrays: Arrays) -> Result:
    require_finite(list(arrays.values()), "the arrays")
    space = unpack_space(header["space"], under("space", arrays))
    lists = ("degrees", "ranks", "decision")
    steps = (Step(**step | {key: tuple(step[key]) for key in lists}) for step in header["history"])
    return Result(
        converged=header["converged"],
        reason=header["reason"],
        surrogate=Surrogate(sequence("cores", arrays), space),
        estimate=Estimate(**wrap(under("estimate", arrays))),
        num_samples=header["num_samples"],
        history=tuple(steps),
        certificate=header["certificate"] and RmsCertificate(**header["certificate"]),
    )


def pack_space(space: Space) -> tuple[dict[str, Any], Arrays]:
    mesh = space.elements.mesh
    header = {
        "degree": space.elements.degree,
        "boundaries": list(mesh.boundaries),
        "subdomains": list(mesh.subdomains),
        "pair_ranks": space.pairs and space.pairs.ranks,
        "field_bases": _archive.describe_bases(space.field.bases),
        "field_tol": space.field.tol,
        **{name: _archive.describe_bases(getattr(space, name)) for name in _BASES},
        **{name: getattr(space, name) for name in _NUMBERS},
    }
    arrays = {
        "points": mesh.points,
        "triangles": mesh.triangles,
        "newest": mesh._newest,
        "nodes": space.elements.nodes,
        "free": space.free,
        **({} if space.lift is None else {"lift": space.lift}),
        **numbered("boundaries", list(mesh.boundaries.values())),
        **numbered("subdomains", list(mesh.subdomains.values())),
        **numbered("field_cores", space.field.cores),
        **numbered("pairs", space.pairs.kept if space.pairs else ()),
    }
    return header, arrays


def unpack_space(header: Mapping[str, Any], arrays: Arrays) -> Space:
    named = {
        kind: dict(zip(header[kind], sequence(kind, arrays), strict=True))
        for kind in ("boundaries", "subdomains")
    }
    mesh = fem.Mesh._restored(arrays["points"], arrays["triangles"], arrays["newest"], **named)
    elements = fem.Space(mesh, header["degree"])
    misplaced = np.abs(elements.nodes - arrays["nodes"]).max() > 1e-12 * np.abs(mesh.points).max()
    shapes = {arrays[name].shape for name in ("free", "lift") if name in arrays}
    if misplaced or shapes != {(elements.size,)}:
        raise ValueError("its nodes do not belong to its mesh")
    bases: dict[str, Any] = {name: _archive.restore_bases(header[name]) for name in _BASES}
    ranks, kept = header["pair_ranks"], tuple(sequence("pairs", arrays))
    return Space(
        elements=elements,
        free=arrays["free"],
        lift=arrays.get("lift"),
        field=FieldTrain(
            _archive.restore_bases(header["field_bases"]),
            tuple(sequence("field_cores", arrays)),
            header["field_tol"],
        ),
        pairs=ranks and Pairs(tuple(map(tuple, ranks)), kept),
        **bases,
        **{name: header[name] for name in _NUMBERS},
    )
