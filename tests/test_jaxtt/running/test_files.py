import os
import stat

import numpy as np
import pytest

import jaxtt
from jaxtt.running import Journal, replacing

TRAIN = jaxtt.TT([np.ones((1, 2, 1))])


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("bits", [0o600, 0o664, 0o750])
def test_permissions_stay_and_are_never_wider(tmp_path, bits):
    path = tmp_path / ("long" * 60)
    path.touch()
    path.chmod(bits)
    with replacing(path) as scratch:
        assert mode(scratch) == bits
    TRAIN.save(path)
    Journal(path).add(b"", np.ones((1, 1)), np.ones((1, 1)))
    assert [mode(file) for file in tmp_path.iterdir()] == [bits, bits]


def test_new_file_has_the_usual_permissions(tmp_path):
    TRAIN.save(tmp_path / "train")
    (tmp_path / "other").touch()
    assert mode(tmp_path / "train") == mode(tmp_path / "other")


def test_read_only_file_is_refused(tmp_path):
    (path := tmp_path / "kept").write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        TRAIN.save(path)
    assert path.read_text() == "kept"


def test_pipe_is_refused_also_behind_a_link(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    for name in ("pipe", "link"):
        with pytest.raises(PermissionError, match="pipe"):
            TRAIN.save(tmp_path / name)
    assert (tmp_path / "link").is_fifo()


def test_file_is_synced_before_the_rename_and_its_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "train", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    TRAIN.save(path)
    assert synced == [(False, False), (True, True)]
