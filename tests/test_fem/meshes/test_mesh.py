import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st

import fem


def areas(mesh):
    corners = mesh.points[mesh.triangles]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2


def length(mesh, edges):
    return np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=2).sum()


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
        np.testing.assert_allclose(np.bincount(parents, areas(mesh)), areas(coarse))
        assert (np.bincount(parents)[marked] >= (4 if all_edges else 2)).all()
    outer = mesh.to_skfem()
    # A hanging node would add inner edges with one neighbour.
    assert length(mesh, outer.facets[:, outer.boundary_facets()].T) == pytest.approx(4)
    np.testing.assert_allclose(fem.Space(mesh, 1).geometry.diameters ** 2, 4 * areas(mesh))
    assert length(mesh, mesh.boundaries["top"]) == pytest.approx(1)
    assert (mesh.points[mesh.boundaries["top"], 1] == 1).all()
    assert areas(mesh)[mesh.subdomains["west"]].sum() == pytest.approx(0.5)
    assert mesh.points[mesh.triangles[mesh.subdomains["west"]], 0].max() == 0.5


def test_lshape_lacks_the_upper_right_quarter():
    mesh = fem.Mesh.lshape()
    assert areas(mesh).sum() == pytest.approx(0.75)
    assert not (mesh.points > 0.5).all(axis=1).any()


def test_unused_points_constant_z_and_orientation_are_ordinary():
    points = [[9, 9, 2], [0, 0, 2], [1, 0, 2], [0, 1, 2], [1, 1, 2]]
    mesh = fem.Mesh(points, [[1, 2, 3], [2, 3, 4]], boundaries={"bottom": [[2, 1]]})
    assert mesh.points.shape == (4, 2) and areas(mesh).sum() == 1
    assert mesh.points[mesh.boundaries["bottom"]].tolist() == [[[0, 0], [1, 0]]]


def test_from_skfem_keeps_names():
    given = skfem.MeshTri().refined(2).with_boundaries({"inlet": lambda x: x[0] == 0})
    mesh = fem.Mesh.from_skfem(given.with_subdomains({"low": lambda x: x[1] < 0.25}))
    assert length(mesh, mesh.boundaries["inlet"]) == 1
    assert areas(mesh)[mesh.subdomains["low"]].sum() == pytest.approx(0.25)
    with pytest.raises(ValueError, match="Quadrilateral"):
        fem.Mesh.from_skfem(skfem.MeshQuad())


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("points", "triangles", "cause"),
    [
        (SQUARE, [[0, 1, 3, 2]], "Quadrilaterals and tetrahedra"),
        (SQUARE, [[0, 4, 3]], "flat"),
        (SQUARE, [[0, 1, 2], [1, 3, 4], [4, 3, 2]], "hanging node"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "overlap"),
        (SQUARE, [[1, 2, 5]], "Subtract 1"),
        (np.transpose(SQUARE), [[0, 1, 2]], "Transpose"),
        (np.eye(3), [[0, 1, 2]], "z coordinate"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "finite"),
    ],
)
def test_bad_meshes_name_their_cause(points, triangles, cause):
    with pytest.raises(ValueError, match=cause):
        fem.Mesh(points, triangles)
