"""Further CPU devices stand in for a GPU, and for several."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtt
from jaxtt.backend import block_rows, metered
from jaxtt.backend.kernels import KERNELS, offloaded
from jaxtt.learning import LeastSquares

HERE = Path(__file__).parent


def results_on(folder, count, default):
    path = folder / f"{count}-{default}.npz"
    command = [sys.executable, HERE / "workload.py", path, str(count), str(default)]
    subprocess.run(command, check=True, timeout=600)
    return dict(np.load(path))


@pytest.fixture(scope="module")
def on_the_host(tmp_path_factory):
    return results_on(tmp_path_factory.mktemp("host"), 1, 0)


@pytest.mark.parametrize(("count", "default"), [(2, 1), (4, 0)], ids=["stand-in", "four devices"])
def test_results_agree_and_no_array_moves_unasked(on_the_host, tmp_path, count, default):
    for name, found in results_on(tmp_path, count, default).items():
        wanted = on_the_host[name]
        assert np.abs(found - wanted).max() < 1e-8 * np.abs(wanted).max(), name


@pytest.mark.slow
def test_trains_pass_their_tests_on_the_stand_in():
    command = [sys.executable, "-m", "pytest", "-q", "--device", "stand-in"]
    subprocess.run([*command, HERE.parent / "test_jaxtt/trains"], check=True, timeout=1800)


@given(st.integers(1, 10**7), st.floats(1, 1e7), st.integers(30, 37), st.sampled_from([1, 3, 4]))
def test_blocks_fit_the_work_and_the_memory(count, row_bytes, exponent, shares):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxtt.backend.blocks.has_accelerator", lambda: True)
        patch.setattr("jaxtt.backend.blocks.device_memory", lambda: 2**exponent)
        patch.setattr("jaxtt.backend.blocks.devices", lambda: (None,) * shares)
        rows = block_rows(64, count, row_bytes)
    assert rows <= max(64, 2 * count) and rows % {1: 1, 3: 2, 4: 4}[shares] == 0
    assert rows * row_bytes / shares <= min(2**exponent / 8, 2**29)
    assert 2 * rows > count or 4 * rows * row_bytes > min(2**exponent / 32, 2**29)


def test_large_dense_steps_run_as_kernels_of_few_shapes(compilations):
    @offloaded(lambda a, b: 1e11 * (a[0] > 8))
    def product(a, b):
        return a @ b

    del KERNELS["product"]
    rng = np.random.default_rng(0)
    with metered() as meter:
        for size in range(9, 17):
            a, b = rng.normal(size=(size, 3)), rng.normal(size=(3, size))
            np.testing.assert_allclose(product(a, b), a @ b, atol=1e-14)
    assert meter.calls == meter.uploads == meter.reads == 8
    assert sum("product" in name for name in compilations) == 1


def test_the_meter_counts_only_while_it_is_on():
    y = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    arguments = ([jaxtt.Legendre()] * 2, np.array([[0, 0], [1, 0]]), y, np.ones(60))
    with metered() as meter:
        LeastSquares(*arguments).fit(y)
    calls = meter.calls
    LeastSquares(*arguments).fit(y)
    assert meter.calls == calls > 0 and meter.seconds > 0 and meter.uploaded_bytes >= y.nbytes
