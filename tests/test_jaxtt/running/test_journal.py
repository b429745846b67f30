import numpy as np

from jaxtt.running import Journal

Y, VALUES = np.arange(6.0).reshape(3, 2), np.array([[1.5], [np.pi], [-2.0]])


def test_journal_that_is_torn_anywhere_keeps_its_whole_records(tmp_path):
    (checkpoint := tmp_path / "run").touch()
    Journal(checkpoint).add(b"topic", Y, VALUES)
    whole = (path := tmp_path / "run.journal").read_bytes()
    for end in range(len(whole) + 1):
        for tail in (b"", bytes(100)):  # A crash of the machine can leave zeros.
            path.write_bytes(whole[:end] + tail)
            journal = Journal(checkpoint)
            kept = journal.recalled(b"topic", Y)
            assert {k: v[0] for k, v in kept.items()} == dict(
                enumerate(VALUES[: 3 * end // len(whole), 0])
            )
            journal.add(b"topic", Y[2:], VALUES[2:])
            assert set(Journal(checkpoint).recalled(b"topic", Y)) == {*kept, 2}
    assert not Journal(checkpoint).recalled(b"another", Y)


def test_journal_is_void_without_its_checkpoint(tmp_path):
    Journal(tmp_path / "run").add(b"topic", Y, VALUES)
    assert not Journal(tmp_path / "run").recalled(b"topic", Y)
