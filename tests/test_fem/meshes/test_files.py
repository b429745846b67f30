import warnings

import meshio
import numpy as np
import pytest
import skfem
from meshes import measures, surface, volumes
from problems import DATA

import fem

GMSH = DATA / "gmsh"
FILES = [file.name for file in sorted(GMSH.glob("frame-[2-4]*.msh"))]
FRAME = {"left": 1, "outer": 4, "77": 2, "lower half": 0.375, "all": 0.75}


@pytest.mark.parametrize("name", FILES)
def test_gmsh_files_keep_their_groups_through_bisection(name):
    mesh = fem.Mesh.load(GMSH / name)
    assert measures(mesh) == pytest.approx(FRAME)
    assert measures(mesh.refined([0, 3]).refined([1])) == pytest.approx(FRAME)


def test_gmsh_version_1_has_numbers_for_names():
    found = measures(fem.Mesh.load(GMSH / "frame-1-text.msh"))
    assert sorted(found.values()) == pytest.approx(sorted(FRAME.values()))


def test_abaqus_sets_and_heat_elements(tmp_path):
    text = (GMSH / "frame.inp").read_text()
    assert "CPS3" in text
    (tmp_path / "heat.inp").write_text(text.replace("CPS3", "DC2D3"))
    for file in (GMSH / "frame.inp", tmp_path / "heat.inp"):
        found = measures(fem.Mesh.load(file))
        assert [found[k] for k in ("outer", "lower_half", "all")] == pytest.approx([4, 0.375, 0.75])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_editors_save_it(encoding, tmp_path):
    text = (GMSH / "frame-4.1-text.msh").read_text().replace("left", "côte")
    (tmp_path / "MESH.MSH").write_text(text + "\n", encoding=encoding, newline="\r\n")
    assert measures(fem.Mesh.load(tmp_path / "MESH.MSH"))["côte"] == pytest.approx(1)


def test_vertical_section_of_quadrilaterals_with_its_arrays():
    mesh = fem.Mesh.load(GMSH / "section.msh")
    assert measures(mesh) == pytest.approx({"clay": 1, "sand": 1, "ground": 2})
    assert surface(mesh) == pytest.approx(6)
    np.testing.assert_allclose(mesh.point_data["height"], mesh.points[:, 1], atol=1e-12)
    assert mesh.cell_data["east"][mesh.subdomains["clay"]].max() == pytest.approx(1)
    assert mesh.cell_data["east"][mesh.subdomains["sand"]].min() == pytest.approx(1)


@pytest.mark.parametrize("name", ["mixed.msh", "mixed-parts.msh"])
def test_hexahedra_wedges_and_pyramids_are_split_conformingly(name):
    kinds = {block.type for block in meshio.read(GMSH / "mixed.msh").cells}
    assert kinds >= {"hexahedron", "wedge", "pyramid", "tetra"}
    coarse = fem.Mesh.load(GMSH / name)
    for mesh in (coarse, coarse.refined([0, 50, 100])):
        assert measures(mesh) == pytest.approx({"below": 2, "above": 2, "floor": 2, "front": 4})
        assert surface(mesh) == pytest.approx(16)


def test_doubled_points_are_named_merged_or_kept():
    with pytest.raises(ValueError, match=r'4 doubled points, such as \(1.0, .*"merge".*"keep"'):
        fem.Mesh.load(GMSH / "unmerged.msh")
    for choice, outline in (("merge", 6), ("keep", 8)):
        mesh = fem.Mesh.load(GMSH / "unmerged.msh", doubled_points=choice)
        assert surface(mesh) == pytest.approx(outline)


def test_a_part_within_another():
    with pytest.raises(ValueError, match="overlap"):
        fem.Mesh.load(GMSH / "overlapping.msh")


@pytest.mark.parametrize(
    ("name", "expected", "rtol"),
    [
        ("disc.msh", {"core": np.pi / 4, "ring": 3 * np.pi / 4, "rim": 2 * np.pi}, 0.02),
        ("disc-quads.msh", {"core": np.pi / 4, "ring": 3 * np.pi / 4, "rim": 2 * np.pi}, 0.02),
        ("ball.msh", {"ball": 4 * np.pi / 3, "skin": 4 * np.pi}, 0.04),
    ],
)
def test_new_points_go_onto_the_curves(name, expected, rtol):
    mesh = fem.Mesh.load(GMSH / name)
    fine = mesh.refined().refined([0, 9]).refined()
    for group, size in expected.items():
        assert abs(measures(fine)[group] - size) < 0.1 * abs(measures(mesh)[group] - size)
    (outer,) = fine.boundaries.values()
    assert abs(np.linalg.norm(fine.points[outer], axis=2) - 1).max() < rtol / 4
    lost = sum(expected[group] for group in mesh.subdomains) - volumes(fine).sum()
    assert lost < fine.gaps.volumes.sum() < 4 * lost


def test_only_a_tangled_outline_draws_a_warning(tmp_path):
    corners = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 0)]
    cells = [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])]
    for edge, shift, warned in ((2, [0.45, -0.45, 0], 0), (0, [0, 0.7, 0], 1)):
        middles = corners[edges].mean(axis=1)
        middles[edge] += shift
        meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.vstack([corners, middles]), cells))
        with warnings.catch_warnings(record=True, action="always") as caught:
            mesh = fem.Mesh.load(tmp_path / "a.vtu").refined().refined()
        assert sum("inside out" in str(each.message) for each in caught) == warned
        assert (volumes(mesh).sum() == pytest.approx(1)) != warned
        fem.Mesh(mesh.points, mesh.cells)


PLAIN = ["off", "obj", "ply", "stl", "xml", "h5m", "hmf", "cgns", "mdpa", "post", "dato", "e"]
LABELLED = ["vtu", "vtk", "xdmf", "mesh", "meshb", "med", "avs", "vol", "bdf"]
LABELS = {
    "mesh": "medit:ref", "meshb": "medit:ref", "med": "cell_tags",
    "vol": "netgen:index", "bdf": "nastran:ref",
}  # fmt: skip


@pytest.mark.parametrize("ending", [*PLAIN, *LABELLED, "b8.ugrid", "su2", "f3grid", "node", "dat"])
def test_formats_of_meshio(ending, tmp_path):
    is_plane = ending in ("off", "obj", "ply", "stl")
    mesh = (fem.Mesh.unit_square if is_plane else fem.Mesh.unit_cube)(divisions=2)
    points = np.pad(mesh.points, ((0, 0), (0, is_plane)))
    labels = 1 + (points[mesh.cells, 0].mean(axis=1) > 0.5)
    data = {LABELS.get(ending, "part"): [labels]} if ending in LABELLED else {}
    cells = [("triangle" if is_plane else "tetra", mesh.cells)]
    meshio.write(file := tmp_path / f"a.{ending}", meshio.Mesh(points, cells, cell_data=data))
    found = fem.Mesh.load(file)
    assert volumes(found).sum() == pytest.approx(1) and surface(found) == pytest.approx(
        surface(mesh)
    )
    assert not data or list(measures(found).values()) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["gmsh22", "gmsh", "ansys"])
def test_msh_files_of_meshio(kind, binary, tmp_path):
    mesh = fem.Mesh.unit_cube(divisions=2)
    meshio.write(
        tmp_path / "a.msh", meshio.Mesh(mesh.points, [("tetra", mesh.cells)]), kind, binary=binary
    )
    assert volumes(fem.Mesh.load(tmp_path / "a.msh")).sum() == pytest.approx(1)


def test_vtu_with_lines_labels_and_arrays(tmp_path):
    points = [[0.0, 0, 0], [1, 0, 0], [5, 5, 0], [0, 1, 0], [1, 1, 0]]
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 3], [1, 3, 4]])]
    data = {"cell_data": {"k": [[9.0], [0.5, 2.5]], "id": [[4], [0, 1]]}}
    data["point_data"] = {"head": [1.0, 2, 3, 4, 5]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells, **data))
    mesh = fem.Mesh.load(tmp_path / "a.vtu")
    assert measures(mesh) == pytest.approx({"4": 1, "0": 0.5, "1": 0.5})
    assert mesh.cell_data["k"].tolist() == [0.5, 2.5]
    assert mesh.point_data["head"].tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_scikit_fem_meshes_and_their_files(kind, tmp_path):
    from skfem.io.json import to_file

    given = kind().refined(1).with_boundaries({"inlet": lambda x: x[0] == 0})
    given = given.with_subdomains({"all": lambda x: x[1] > 0})
    to_file(given, tmp_path / "a.json")
    for ending in ("vtu", "msh", "xdmf"):
        given.save(tmp_path / f"a.{ending}")
    files = [tmp_path / f"a.{ending}" for ending in ("json", "vtu", "msh", "xdmf")]
    for mesh in (fem.Mesh.from_skfem(given), *map(fem.Mesh.load, files)):
        assert measures(mesh) == pytest.approx({"inlet": 1, "all": 1})
        assert surface(mesh) == pytest.approx(2 * mesh.dimension)


@pytest.mark.parametrize("name", FILES)
def test_truncated_files(name, tmp_path):
    content = (GMSH / name).read_bytes()
    for end in range(20, len(content) - 5, 97):
        (tmp_path / "cut.msh").write_bytes(content[:end])
        if not content[:end].rstrip().endswith(b"$EndElements"):
            with pytest.raises(ValueError, match="truncated"):
                fem.Mesh.load(tmp_path / "cut.msh")


@pytest.mark.parametrize(("cells", "cause"), [("quad", "curved surface"), ("line", "no triangles")])
def test_files_without_a_domain(cells, cause, tmp_path):
    corners = [[0, 1] if cells == "line" else [0, 1, 2, 3]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.eye(4, 3), [(cells, corners)]))
    with pytest.raises(ValueError, match=cause):
        fem.Mesh.load(tmp_path / "a.vtu")


def test_size_limits_and_other_formats(tmp_path):
    with pytest.raises(ValueError, match="above the limit"):
        fem.Mesh.load(DATA / "cookies.msh", max_bytes=1000)
    with pytest.raises(ValueError, match="no Gmsh file"):
        fem.Mesh.load(GMSH / "frame.geo")
    text = (GMSH / "frame-2.2-text.msh").read_text().replace("$Nodes\n", "$Nodes\n9999999999")
    (tmp_path / "huge.msh").write_text(text)
    with pytest.raises(ValueError, match="than it can hold"):
        fem.Mesh.load(tmp_path / "huge.msh")
