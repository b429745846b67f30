import numpy as np
import processes
import pytest

from jaxtt.backend import memory_allowed, memory_in_use


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": "123456789"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "123456789"}),
        ("0::/outside/the/container", {"memory.max": "123456789"}),
        ("3:cpu:/a\n2:memory:/b", {"memory/b/memory.limit_in_bytes": "123456789"}),
    ],
)
def test_limit_of_a_control_group_counts(groups, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_allowed(tmp_path) == 123456789 < memory_allowed(tmp_path / "no groups")


def test_memory_in_use_sees_an_array():
    before = memory_in_use()
    array = np.ones(25_000_000)
    assert memory_in_use() - before == pytest.approx(array.nbytes, rel=0.3)


def test_dense_tensor_is_held_against_the_limit_of_the_job():
    script = """
import resource, jaxtt
train = jaxtt.TT.random([10] * 8 + [5], 1)
resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
train.full()
"""
    assert "the limit here is 1 GiB" in processes.run(script, status=1)[1]
