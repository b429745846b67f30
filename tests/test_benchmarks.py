import json

import jax
import numpy as np
import pytest

from benchmarks import algebra, machine, report
from benchmarks.__main__ import main


def test_suite_writes_its_results_and_resumes(tmp_path, capsys):
    arguments = ["--full", "--only", "sobol", "--output", str(tmp_path)]
    assert main(arguments) == 0 and "sobol ..." in capsys.readouterr().out
    results = json.loads((tmp_path / "results-cpu.json").read_text())
    assert results["machine"]["versions"]["jax"] == jax.__version__
    assert set(results["cases"]["sobol"]) == {"cold", "warm", "peak_gb"}
    assert main(arguments) == 0 and "sobol ..." not in capsys.readouterr().out
    assert "Sobol indices" in (tmp_path / "report.md").read_text()


def test_one_report_has_the_devices_side_by_side(tmp_path):
    def results(device, seconds):
        hardware = {"cpu": "two cores", "device": device, "gflops": 1.0, "versions": {}}
        case = {"cold": seconds, "warm": seconds}
        return {"machine": hardware, "cases": {"sobol": case, "exptt": case | {"rank": 3}}}

    text = report.write({"cpu": results("cpu", 2.0), "gpu": results("a card", 0.5)}, tmp_path)
    assert "| sobol (cpu) | 2 | 2 |\n| sobol (gpu) | 0.5 | 0.5 |" in text and "a card" in text


def test_missing_gpu_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert main(["--device", "gpu", "--output", str(tmp_path)]) == 2
    assert "finds no GPU" in capsys.readouterr().err
    assert list(machine.found("all")) == ["cpu"] and "no GPU" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["dot", "gather", "evaluate"])
def test_accuracy_checks_tell_right_from_wrong(name):
    case = getattr(algebra, f"_{name}")(3, 4, 2, 10)
    found = np.asarray(case.ours())
    assert case.error(found) < 1e-12 < 1e-3 < case.error(1.01 * found)
