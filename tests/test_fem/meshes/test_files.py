import meshio
import numpy as np
import pytest
from problems import DATA

import fem

FILES = ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary", "4.1-all"]


def measures(mesh):
    corners = mesh.points[mesh.triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    lengths = {
        name: np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=2).sum()
        for name, edges in mesh.boundaries.items()
    }
    return lengths | {name: areas[members].sum() for name, members in mesh.subdomains.items()}


FRAME = {"left": 1, "outer": 4, "77": 2, "lower half": 0.375, "all": 0.75}


@pytest.mark.parametrize("kind", FILES)
def test_gmsh_files_keep_their_groups_through_bisection(kind):
    mesh = fem.Mesh.load(DATA / f"frame-{kind}.msh")
    assert measures(mesh) == pytest.approx(FRAME)
    assert measures(mesh.refined([0, 3]).refined([1])) == pytest.approx(FRAME)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_editors_save_it(encoding, tmp_path):
    text = (DATA / "frame-4.1-text.msh").read_text().replace("left", "côte")
    (tmp_path / "MESH.MSH").write_text(text + "\n", encoding=encoding, newline="\r\n")
    assert measures(fem.Mesh.load(tmp_path / "MESH.MSH"))["côte"] == pytest.approx(1)


def test_vtu_with_lines_and_labels(tmp_path):
    points = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [5, 5, 0]]
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [1, 2, 3]])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells, cell_data={"id": [[4], [0, 1]]}))
    assert measures(fem.Mesh.load(tmp_path / "a.vtu")) == {"4": 1, "0": 0.5, "1": 0.5}


@pytest.mark.parametrize("kind", FILES)
def test_truncated_files(kind, tmp_path):
    content = (DATA / f"frame-{kind}.msh").read_bytes()
    for end in range(20, len(content) - 5, 97):
        (tmp_path / "cut.msh").write_bytes(content[:end])
        with pytest.raises(ValueError, match="truncated"):
            fem.Mesh.load(tmp_path / "cut.msh")


@pytest.mark.parametrize(
    ("cells", "cause"),
    [("quad", "Quadrilaterals"), ("tetra", "tetrahedra"), ("line", "no triangles")],
)
def test_other_cells_are_refused(cells, cause, tmp_path):
    corners = [[0, 1] if cells == "line" else [0, 1, 2, 3]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.eye(4, 3), [(cells, corners)]))
    with pytest.raises(ValueError, match=cause):
        fem.Mesh.load(tmp_path / "a.vtu")


def test_size_limits_and_other_formats(tmp_path):
    with pytest.raises(ValueError, match="above the limit"):
        fem.Mesh.load(DATA / "cookies.msh", max_bytes=1000)
    with pytest.raises(ValueError, match="neither a Gmsh nor a VTU"):
        fem.Mesh.load(DATA / "frame.geo")
    text = (DATA / "frame-2.2-text.msh").read_text().replace("$Nodes\n", "$Nodes\n9999999999")
    (tmp_path / "huge.msh").write_text(text)
    with pytest.raises(ValueError, match="more nodes than it can hold"):
        fem.Mesh.load(tmp_path / "huge.msh")
