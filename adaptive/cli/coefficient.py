"""The coefficient of a problem file: the materials' conductivities, and random fields."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import fem
from fem.meshes import Sites
from jaxtt.backend import deferred
from jaxtt.polynomials import Basis, Hermite, Legendre

from ..problems import (
    AffineField,
    Field,
    LognormalField,
    Modes,
    fourier_modes,
    matern,
    squared_exponential,
)
from .entries import Entries
from .uncertain import Uncertain, uncertain

_KEYS = {
    "matern": ("count", "length", "variance", "smoothness"),
    "squared_exponential": ("count", "length", "variance"),
    "fourier": ("count", "decay", "amplitude"),
    "arrays": ("arrays", "amplitudes"),
}
Materials = Mapping[str | None, Entries]
"""By group. None stands for the whole domain, and comes first."""


@dataclass(frozen=True, eq=False)
class _Part:
    modes: Modes
    laws: dict[str, Basis]


def field_of(file: Entries, materials: Materials, mesh: fem.Mesh) -> Field:
    """Lognormal fields multiply the conductivities, and affine ones add to them."""
    fields = file.tables("fields")
    kinds = {table.choice("kind", ("lognormal", "affine"), "kind") for table in fields.values()}
    if len(kinds) > 1:
        raise file.error("fields", "They must be all lognormal or all affine.")
    is_lognormal = kinds == {"lognormal"}
    mean, parts = _of_materials(materials, mesh, is_lognormal)
    parts += [_of_field(name, table, mesh, is_lognormal) for name, table in fields.items()]
    laws = {name: law for part in parts for name, law in part.laws.items()}
    if len(laws) < sum(len(part.laws) for part in parts):
        raise file.error("fields", "A material's parameter has the name of a mode. Rename it.")

    def shapes(sites: Sites) -> np.ndarray:
        none = np.zeros((*sites.x.shape[1:], 0))
        return np.concatenate([none, *(part.modes.shapes(sites) for part in parts)], axis=2)

    modes = Modes(
        deferred(np.concatenate([[], *(part.modes.amplitudes for part in parts)])), shapes
    )
    if is_lognormal:
        return LognormalField(modes, mean, names=list(laws))
    return AffineField(modes, mean, laws=laws or None)


def _of_materials(
    materials: Materials, mesh: fem.Mesh, is_lognormal: bool
) -> tuple[dict[Any, Any], list[_Part]]:
    """The mean by group, and a mode for each parameter. Of groups that overlap, the last counts."""
    means: dict[str | None, Any] = {}
    shares: dict[str, dict[Any, float]] = {}
    laws: dict[str, Basis] = {}
    for group, table in materials.items():
        if "conductivity" not in table:
            continue
        value = _conductivity(table, group, mesh)
        means[group] = value
        if is_lognormal and not isinstance(value, Uncertain):
            means[group] = _logarithm(table, value, mesh)
        if not isinstance(value, Uncertain):
            continue
        law, share, means[group] = value.law, value.factor, 0.0
        if is_lognormal:
            if value.lognormal is None or value.factor <= 0:
                raise table.error(
                    "conductivity", "Under a lognormal field it is a number, or lognormal itself."
                )
            (centre, share), law = value.lognormal, Hermite()
            means[group] = centre + math.log(value.factor)
        if laws.setdefault(value.name, law) != law:
            raise table.error("conductivity", f"The name {value.name!r} has another law already.")
        shares.setdefault(value.name, {})[group] = share

    covered = [mesh.cells_of(group) for group in means]
    if not means:
        means[None] = 0.0 if is_lognormal else 1.0
    elif len(np.unique(np.concatenate(covered))) < len(mesh.cells):
        others = [name for name in mesh.subdomains if name not in means]
        raise materials[None].error(
            "conductivity",
            "Some cells have no conductivity. Give one here for all others"
            + f", or under [materials] for {', '.join(others)}" * bool(others)
            + ".",
        )
    nothing: dict[Any, float] = dict.fromkeys(means, 0.0)
    return means, [
        _Part(Modes.from_functions([nothing | own]), {name: laws[name]})
        for name, own in shares.items()
    ]


def _conductivity(table: Entries, group: str | None, mesh: fem.Mesh) -> Any:
    if isinstance(table.values["conductivity"], str):
        return array_name(table, "conductivity", mesh)
    value = uncertain(table, "conductivity", group or "conductivity")
    if not isinstance(value, Uncertain) and value <= 0:
        raise table.error("conductivity", f"It must be positive, got {value:g}.")
    return value


def array_name(table: Entries, key: str, mesh: fem.Mesh) -> str:
    return table.choice(key, {**mesh.point_data, **mesh.cell_data}, "array of the mesh")


def _logarithm(table: Entries, value: float | str, mesh: fem.Mesh) -> Any:
    values = {**mesh.point_data, **mesh.cell_data}[value] if isinstance(value, str) else value
    if np.min(values) <= 0:
        raise table.error("conductivity", "It must be positive. Give it, not its logarithm.")
    return np.log(values)


def _of_field(name: str, table: Entries, mesh: fem.Mesh, is_lognormal: bool) -> _Part:
    source = table.choice("modes", _KEYS, "kind of modes", "matern")
    table.only("kind", "modes", "group", *_KEYS[source], *["parameters"] * (not is_lognormal))
    with table.blamed():
        whole = modes = _modes(table, source, mesh)
    if group := table.choice("group", mesh.subdomains, "group", None):
        modes = Modes(
            whole.amplitudes,
            lambda sites: whole.shapes(sites) * sites.values({group: 1.0}, name)[:, :, None],
        )
    # A covariance needs parameters of variance 1.
    reach = math.sqrt(3) if "length" in table else 1.0
    law: Basis = Hermite() if is_lognormal else Legendre(-reach, reach)
    if "parameters" in table:
        given = uncertain(table, "parameters", name)
        if not isinstance(given, Uncertain) or given.factor != 1:
            raise table.error("parameters", "It must be a range or a law, without a factor.")
        law = given.law
    return _Part(modes, {f"{name} {k + 1}": law for k in range(len(modes))})


def _modes(table: Entries, source: str, mesh: fem.Mesh) -> Modes:
    if source == "arrays":
        names, known = table.values.get("arrays"), {**mesh.point_data, **mesh.cell_data}
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise table.error("arrays", "It must be a list of the names of the mesh's arrays.")
        names = [table.chosen(name, known, "array of the mesh", "arrays") for name in names]
        amplitudes = table.numbers("amplitudes", len(names)) if "amplitudes" in table else 1.0
        return Modes.from_functions(names, amplitudes=amplitudes)
    if not 0 <= (count := table.get("count", int)) <= 10_000:
        raise table.error("count", f"It must lie between 0 and 10,000, got {count}.")
    if source == "fourier":
        return fourier_modes(table.get("decay", float), count, **table.given(amplitude=float))
    kernel: Any = matern if source == "matern" else squared_exponential
    options = table.given(variance=float, smoothness=float)
    return Modes.from_covariance(mesh, kernel(table.get("length", float), **options), count)
