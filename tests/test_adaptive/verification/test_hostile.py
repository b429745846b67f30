"""Seeded hostile problems. The verification was developed on seeds below 3000."""

import pytest

from benchmarks import hostile


def is_honest(run):
    return not run["converged"] or (run["excess"] <= 1 and run["spread"] <= 0.1)


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 7, 9, 10, 11, 13, 32, 40])
def test_one_of_each_family_converges_truly(seed):
    run = hostile.outcome(seed, max_seconds=600)
    assert run["converged"] and is_honest(run) and run["claimed"] >= 1, run


@pytest.mark.slow
def test_three_hundred_make_no_false_claim():
    runs = hostile.runs(3000, 300)["runs"]
    assert [run for run in runs if not is_honest(run)] == []
    assert sum(run["converged"] for run in runs) >= 0.85 * len(runs)


@pytest.mark.slow
def test_a_layer_within_stretched_tetrahedra_is_not_hidden_by_their_neighbours():
    """Halving a third of them shows a fifth of the error, as the others lock them."""
    run = hostile.outcome(2005)
    assert is_honest(run) and run["claimed"] >= 1, run
