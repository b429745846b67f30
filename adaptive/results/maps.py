"""Pictures of a mesh and of nodal values. A solid is cut open."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import fem
from fem.meshes import subsets

_LIGHT = (0.72, 0.9, 1.0)  # on faces across each axis


def draw_mesh(axes: Any, mesh: fem.Mesh) -> None:
    if mesh.dimension == 2:
        axes.triplot(*mesh.points.T, mesh.cells, color="0.2", linewidth=0.4)
    else:
        faces = mesh.points[_open_surface(mesh.points, mesh.cells)]
        _draw_lit(axes, faces, np.ones(3), edgecolor="0.2", linewidth=0.3)
    _frame(axes, mesh)


def draw_map(
    axes: Any, elements: fem.Space, values: Float[np.ndarray, " nodes"], colours: str
) -> Any:
    """Returns what a colour bar needs."""
    cells = elements.linear_cells()
    if elements.mesh.dimension == 2:
        fine = Triangulation(elements.nodes[:, 0], elements.nodes[:, 1], cells)
        drawn = axes.tricontourf(fine, values, levels=24, cmap=colours)
    else:
        faces = _open_surface(elements.nodes, cells)
        drawn = ScalarMappable(cmap=colours)
        shades = drawn.to_rgba(values[faces].mean(axis=1))[:, :3]
        _draw_lit(axes, elements.nodes[faces], shades, antialiased=False)
    _frame(axes, elements.mesh)
    return drawn


def _draw_lit(
    axes: Any, faces: Float[np.ndarray, "k 3 3"], colours: Float[np.ndarray, "... 3"], **style: Any
) -> None:
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    light = normals**2 @ _LIGHT / (normals**2).sum(axis=1)
    axes.add_collection3d(Poly3DCollection(faces, facecolors=light[:, None] * colours, **style))


def _open_surface(
    points: Float[np.ndarray, "n 3"], cells: Int[np.ndarray, "m 4"]
) -> Int[np.ndarray, "_ 3"]:
    """The faces of what is left without the quarter that is nearest to the eye."""
    offsets = points[cells].mean(axis=1) - (points.min(axis=0) + points.max(axis=0)) / 2
    is_cut = (offsets[:, 0] > 0) & (offsets[:, 1] < 0)
    kept = np.sort(cells if is_cut.all() else cells[~is_cut], axis=1)
    faces, counts = np.unique(kept[:, subsets(3, 3)].reshape(-1, 3), axis=0, return_counts=True)
    return faces[counts == 1]


def _frame(axes: Any, mesh: fem.Mesh) -> None:
    if mesh.dimension == 3:
        axes.auto_scale_xyz(*mesh.points.T)
        axes.locator_params(nbins=3)
    axes.set_aspect("equal")
    axes.margins(0.01)
