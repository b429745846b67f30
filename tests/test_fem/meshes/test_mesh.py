import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from meshes import measures, scattered_cube, surface, volumes

import fem


@given(st.integers(0, 10**6), st.booleans())
def test_bisection_conforms_and_keeps_shapes_and_names(seed, all_edges):
    rng, square = np.random.default_rng(seed), fem.Mesh.unit_square(divisions=2)
    west = square.points[square.triangles].mean(axis=1)[:, 0] < 0.5
    mesh = fem.Mesh(
        square.points, square.triangles, boundaries=square.boundaries, subdomains={"west": west}
    )
    for _ in range(5):
        coarse, marked = mesh, rng.choice(len(mesh.triangles), 3, replace=False)
        mesh, parents = coarse.bisect(marked, all_edges=all_edges)
        np.testing.assert_allclose(np.bincount(parents, volumes(mesh)), volumes(coarse))
        assert (np.bincount(parents)[marked] >= (4 if all_edges else 2)).all()
    assert surface(mesh) == pytest.approx(4)
    np.testing.assert_allclose(fem.Space(mesh, 1).geometry.diameters ** 2, 4 * volumes(mesh))
    assert measures(mesh)["top"] == pytest.approx(1)
    assert (mesh.points[mesh.boundaries["top"], 1] == 1).all()
    assert volumes(mesh)[mesh.subdomains["west"]].sum() == pytest.approx(0.5)
    assert mesh.points[mesh.triangles[mesh.subdomains["west"]], 0].max() == 0.5


@given(st.integers(0, 10**6), st.booleans())
def test_bisection_of_any_tetrahedra_conforms_and_keeps_names(seed, all_edges):
    rng, first = np.random.default_rng(seed), scattered_cube(seed)
    mesh = first
    for _ in range(4):
        coarse, marked = mesh, rng.choice(len(mesh.cells), 3, replace=False)
        mesh, parents = coarse.bisect(marked, all_edges=all_edges)
        np.testing.assert_allclose(np.bincount(parents, volumes(mesh)), volumes(coarse), rtol=1e-6)
        assert (np.bincount(parents)[marked] >= (8 if all_edges else 2)).all()
    assert surface(mesh) == pytest.approx(surface(first))
    assert measures(mesh) == pytest.approx(measures(first))
    assert (mesh.points[mesh.boundaries["top"], 2] == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_tetrahedra_keep_their_shapes_at_any_depth(seed):
    mesh, worst = scattered_cube(seed, 3), []
    for _ in range(45):
        mesh = mesh.bisect((mesh.cells == 8).any(axis=1), all_edges=False)[0]
        worst.append((mesh.geometry.diameters**3 / mesh.geometry.determinants).max())
    assert worst[-1] == pytest.approx(worst[15]) and len(mesh.cells) < 20_000


@given(st.integers(0, 10**6))
def test_hexahedra_in_any_numbering_are_split_conformingly(seed):
    rng, grid = np.random.default_rng(seed), np.arange(27).reshape(3, 3, 3)
    points = np.indices(grid.shape).reshape(3, -1).T / 2
    points[13] += rng.uniform(-0.2, 0.2, 3)
    loop = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = [grid[i : i + 2, j : j + 2, k : k + 2].ravel() for k in (0, 1) for i, j in loop]
    order = rng.permutation(27)
    mesh = fem.Mesh(points[order], cells=np.argsort(order)[np.transpose(corners)])
    assert (volumes(mesh).sum(), surface(mesh)) == pytest.approx((1, 6))


def test_a_concave_quadrilateral_is_cut_within():
    assert volumes(
        fem.Mesh([[0, 0], [2, 1], [0, 2], [1, 1]], [[0, 1, 2, 3]])
    ).sum() == pytest.approx(1)


def test_a_slit_and_a_tilted_plane_draw_warnings():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    with pytest.warns(UserWarning, match="1 doubled points"):
        fem.Mesh(points, [[0, k, k + 1] for k in range(1, 5)])
    with pytest.warns(UserWarning, match="tilted plane"):
        assert volumes(fem.Mesh(np.eye(3), [[0, 1, 2]])) == pytest.approx(3**0.5 / 2)


def test_lshape_lacks_the_upper_right_quarter():
    mesh = fem.Mesh.lshape()
    assert volumes(mesh).sum() == pytest.approx(0.75)
    assert not (mesh.points > 0.5).all(axis=1).any()


def test_unused_points_constant_z_and_orientation_are_ordinary():
    points = [[9, 9, 2], [0, 0, 2], [1, 0, 2], [0, 1, 2], [1, 1, 2]]
    mesh = fem.Mesh(points, [[1, 2, 3], [2, 3, 4]], boundaries={"bottom": [[2, 1]]})
    assert mesh.points.shape == (4, 2) and volumes(mesh).sum() == 1
    assert mesh.points[mesh.boundaries["bottom"]].tolist() == [[[0, 0], [1, 0]]]


def test_from_skfem_keeps_names():
    given = skfem.MeshTri().refined(2).with_boundaries({"inlet": lambda x: x[0] == 0})
    mesh = fem.Mesh.from_skfem(given.with_subdomains({"low": lambda x: x[1] < 0.25}))
    assert measures(mesh)["inlet"] == 1
    assert volumes(mesh)[mesh.subdomains["low"]].sum() == pytest.approx(0.25)
    with pytest.raises(ValueError, match="2D or 3D"):
        fem.Mesh.from_skfem(skfem.MeshLine())


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]]
STAR = [[0, 0], [4, 0], [2, 3], [0, 2], [4, 2], [2, -1]]
TET = np.eye(4, 3, -1)


@pytest.mark.parametrize(
    ("points", "triangles", "cause"),
    [
        (SQUARE, [[0, 1]], "for tetrahedra"),
        (STAR, [[0, 1, 2], [3, 4, 5]], "overlap"),
        (np.vstack([TET, TET / 4 + 0.1]), [[0, 1, 2, 3], [4, 5, 6, 7]], "overlap"),
        (np.vstack([TET, 0.52 - TET]), [[0, 1, 2, 3], [4, 5, 6, 7]], "overlap"),
        (np.vstack([TET, TET * [1, 1, -1]]), [[0, 1, 2, 3], [4, 5, 6, 7]], "3 doubled points"),
        (
            np.vstack([TET, TET * [0.5, 0.5, -1] + [0.1, 0.1, 0]]),
            np.arange(8).reshape(2, 4),
            "touch",
        ),
        (SQUARE, [[0, 4, 3]], "flat"),
        (SQUARE, [[0, 1, 2], [1, 3, 4], [4, 3, 2]], "hanging node"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "overlap"),
        (SQUARE, [[1, 2, 5]], "Subtract 1"),
        (np.transpose(SQUARE), [[0, 1, 2]], "Transpose"),
        (TET, [[0, 1, 2], [1, 2, 3]], "curved surface"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "finite"),
    ],
)
def test_bad_meshes_name_their_cause(points, triangles, cause):
    with pytest.raises(ValueError, match=cause):
        fem.Mesh(points, triangles)
