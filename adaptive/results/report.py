"""A result for people and other programs: a table, a VTU file and a figure."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import meshio
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import fem
from jaxtt.backend import PathLike, replacing
from jaxtt.polynomials import plain_label, plot_density, plot_sobol

from ..goals import Goal
from ..surrogates import Surrogate
from .history import Step
from .maps import draw_map, draw_mesh

Maps = dict[str, Float[np.ndarray, " nodes"]]
Curves = dict[str, tuple[list[float], str]]


def write_report(
    u: Surrogate,
    history: Sequence[Step],
    goals: Mapping[str, Goal],
    converged: bool,
    folder: PathLike,
) -> None:
    target = Path(folder)
    target.mkdir(parents=True, exist_ok=True)
    maps = {"mean": np.asarray(u.mean()), "std": np.sqrt(np.asarray(u.variance()))}
    with replacing(target / "history.csv") as scratch:
        _write_history(history, scratch)
    with replacing(target / "solution.vtu") as scratch:
        _write_maps(u.space.elements, maps, scratch)
    with replacing(target / "summary.png") as scratch:
        _figure(u, history, goals, converged, maps).savefig(scratch, dpi=130, bbox_inches="tight")


def _write_history(history: Sequence[Step], path: Path) -> None:
    rows = []
    for step in history:
        row = asdict(step)
        row |= {f"seconds_{phase}": round(time, 4) for phase, time in row.pop("seconds").items()}
        rows.append(
            {k: " ".join(map(str, v)) if isinstance(v, tuple) else v for k, v in row.items()}
        )
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def _write_maps(elements: fem.Space, maps: Maps, path: Path) -> None:
    points = np.pad(elements.nodes, ((0, 0), (0, 3 - elements.mesh.dimension)))
    cells = [("triangle" if elements.mesh.dimension == 2 else "tetra", elements.linear_cells())]
    meshio.write(path, meshio.Mesh(points, cells, point_data=maps), file_format="vtu")


def _figure(
    u: Surrogate, history: Sequence[Step], goals: Mapping[str, Goal], converged: bool, maps: Maps
) -> Figure:
    name, goal = next(iter(goals.items()), ("", None))
    columns = 3 if goal and goal.std else 2
    figure = Figure(figsize=(10, 8.4) if columns == 2 else (13, 7.6), layout="constrained")
    elements = u.space.elements
    is_solid, cells = elements.mesh.dimension == 3, len(elements.mesh.cells)
    grid, mean, deviation = (
        figure.add_subplot(2, columns, place, projection="3d" if is_solid else None)
        for place in (1, 2, 3)
    )
    draw_mesh(grid, elements.mesh)
    kind = "tetrahedra" if is_solid else "triangles"
    grid.set_title(f"Mesh: {cells:,} {kind} of degree {elements.degree}")
    for axes, key, title, colours in (
        (mean, "mean", "Mean", "viridis"),
        (deviation, "std", "Standard deviation", "magma"),
    ):
        figure.colorbar(draw_map(axes, elements, maps[key], colours), ax=axes, shrink=0.85)
        axes.set_title(title)
    curves = _goal_curves(history, goals) if goals else _curves(history, u.space.mesh_weight)
    _draw_convergence(figure.add_subplot(2, columns, 4), curves, converged)
    if goal and goal.std:
        plot_density(goal.function, ax=figure.add_subplot(2, 3, 5)).set_xlabel(plain_label(name))
        plot_sobol(goal.function, ax=figure.add_subplot(2, 3, 6))
    return figure


def _goal_curves(history: Sequence[Step], goals: Mapping[str, Goal]) -> Curves:
    return {
        f"{plain_label(name)}, relative": (
            [step.goal_errors[k] / (goal.rms or 1) for step in history],
            "-o",
        )
        for k, (name, goal) in enumerate(goals.items())
    }


def _curves(history: Sequence[Step], weight: float) -> Curves:
    return {
        "η": ([step.total for step in history], "k-o"),
        f"mesh: {weight:.2g} η_det": ([weight * step.det for step in history], "C0--s"),
        "degrees: η_sto": ([step.sto for step in history], "C1--^"),
        "fit: η_alg": ([step.alg for step in history], "C2--v"),
    }


def _draw_convergence(axes: Axes, curves: Curves, converged: bool) -> None:
    largest = max(max(values) for values, _ in curves.values())
    for label, (values, style) in curves.items():
        # A part that is zero up to rounding would squeeze the others into a corner.
        axes.plot(np.ma.masked_less_equal(values, 1e-5 * largest), style, markersize=4, label=label)
    axes.set_yscale("log" if largest else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="step", title="Error estimate" + ("" if converged else ": tolerance missed"))
    axes.grid(alpha=0.3)
    axes.legend()
