"""Programs that were written against a release keep working. interface.txt only ever grows."""

import inspect
import re

import numpy as np
import pytest
from problems import DATA

import adaptive
import fem
import jaxtt
from adaptive.cli import main
from jaxtt.backend import apply_middle

PACKAGES = {"jaxtt": jaxtt, "fem": fem, "adaptive": adaptive}
PINNED = [line.partition("(") for line in (DATA / "interface.txt").read_text().splitlines()]
# Their defaults are the rules' to choose.
RETUNED = {
    "adaptive.Settings": {"rounding", "fit_width", "max_samples", "patience"},
    "adaptive.solve": {"degree"},
}


def resolved(name):
    """An attribute without a value on its class stands for its type, as does ``.return``."""
    first, *parts = name.split(".")
    found = PACKAGES[first]
    for part in parts:
        owners = getattr(found, "__mro__", [found])
        hints = {k: v for owner in owners for k, v in inspect.get_annotations(owner).items()}
        found = getattr(found, part) if hasattr(found, part) else hints[part]
    return found


@pytest.mark.parametrize(("name", "_", "arguments"), PINNED, ids=[line[0] for line in PINNED])
def test_released_name_keeps_its_signature(name, _, arguments):
    found = resolved(name)
    if not arguments:
        return
    old = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters.values()
    new = dict(inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters)
    new.pop("self", None)
    for position, parameter in enumerate(old):
        assert new[parameter.name].kind == parameter.kind
        assert parameter.kind == parameter.KEYWORD_ONLY or list(new)[position] == parameter.name
        is_free = parameter.default is parameter.empty or parameter.name in RETUNED.get(name, ())
        assert is_free or new[parameter.name].default == parameter.default
    added = [new[key] for key in set(new) - {parameter.name for parameter in old}]
    assert all(p.kind == p.KEYWORD_ONLY and p.default is not p.empty for p in added)


def test_every_export_is_pinned_and_in_the_reference():
    exported = {f"{name}.{each}" for name, module in PACKAGES.items() for each in module.__all__}
    assert exported == {name for name, *_ in PINNED if name.count(".") == 1}
    reference = (DATA.parents[1] / "docs/reference.md").read_text()
    assert exported <= set(re.findall(r"::: (\S+)", reference))


def test_released_flags_are_still_taken(capsys):
    flags = """--field --decay --modes --domain --mesh --degree --tol --tolerance --rtol --certify
    --seed --paper --max-steps --output -o --checkpoint --no-cache"""
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    assert set(flags.split()) <= set(re.findall(r"-[-\w]+", capsys.readouterr().out))


def test_shapes_are_checked_while_tests_run():
    matrix = np.ones((2, 3))
    assert apply_middle(matrix, np.ones((4, 3, 5))).shape == (4, 2, 5)
    with pytest.raises(AssertionError, match="apply_middle: core"):
        apply_middle(matrix, np.ones((3, 5)))
