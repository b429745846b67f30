import csv

import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from problems import DATA

import adaptive
from adaptive.cli import main


def run(folder, *flags):
    return main(["solve", "--modes", "3", "--no-cache", "--output", str(folder), *flags])


def test_outputs(tmp_path, capsys):
    assert run(tmp_path, "--tol", "5e-3") == 0
    result = adaptive.load(tmp_path / "result.jaxtt")
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[1]) for line in lines if line.split()[0].isdigit()] == [
        step.nodes for step in result.history
    ]
    with (tmp_path / "history.csv").open() as file:
        assert [float(row["total"]) for row in csv.DictReader(file)] == [
            s.total for s in result.history
        ]
    grid = meshio.read(tmp_path / "solution.vtu")
    np.testing.assert_allclose(grid.point_data["mean"], result.surrogate.mean())
    np.testing.assert_allclose(grid.point_data["std"] ** 2, result.surrogate.variance())
    corners = grid.points[grid.cells_dict["triangle"], :2]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2 == pytest.approx(0.75)
    assert imread(tmp_path / "summary.png").std() > 0.1


def test_missed_tolerance_exits_with_one_and_keeps_the_result(tmp_path, capsys):
    assert run(tmp_path, "--paper", "--max-steps", "2") == 1
    assert "misses the tolerance" in capsys.readouterr().err
    assert not adaptive.load(tmp_path / "result.jaxtt").converged


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--tol", "0"], "tolerance"), (["--decay", "1"], "decay")]
)
def test_bad_input_exits_with_two(tmp_path, capsys, flags, cause):
    assert run(tmp_path, *flags) == 2
    assert cause in capsys.readouterr().err


def test_own_mesh_certified_and_resumed(tmp_path, capsys):
    flags = ["--mesh", str(DATA / "gmsh/frame-2.2-binary.msh"), "--modes", "0", "--certify"]
    flags += ["--tol", "5e-3", "--checkpoint", str(tmp_path / "state")]
    assert run(tmp_path, *flags, "--max-steps", "1") == 1
    assert "certified bound" in capsys.readouterr().out
    assert run(tmp_path, *flags) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[0] == "1"
    assert adaptive.load(tmp_path / "result.jaxtt").certificate.upper < 5e-3


@pytest.mark.parametrize("name", ["ball", "disc"])
def test_mesh_that_cannot_be_certified_is_solved_without(tmp_path, capsys, name):
    flags = ["--mesh", str(DATA / f"gmsh/{name}.msh"), "--modes", "0", "--rtol", "0.3"]
    assert run(tmp_path, *flags) == 0 and "certified" not in capsys.readouterr().out
    assert run(tmp_path, *flags, "--certify") == 2


def test_interrupt_writes_the_finished_steps(tmp_path, monkeypatch):
    def interrupt(step):
        raise KeyboardInterrupt

    monkeypatch.setattr("adaptive.cli.command.print_step", interrupt)
    assert run(tmp_path) == 130
    assert len(adaptive.load(tmp_path / "result.jaxtt").history) == 1
