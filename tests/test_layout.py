"""The rules that the source and the tests keep to."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "skdither"
LAYERS = [
    "theory",
    "_readings",
    "_kernels",
    "_outliers",
    "_step",
    "_integration",
    "_checks",
    "_models",
    "_estimators",
    "_workflows",
    "plot",
    "_cli",
]


@cache
def imports_of(path):
    """Each name that it takes from the package, in parts: ``("_readings", "Levels")``."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            here = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            names += [(*here, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [tuple(alias.name.split(".")) for alias in node.names]
    return [name[1:] for name in names if name[0] == "skdither" and len(name) > 1]


def modules_in(folder):
    paths = [*folder.rglob("*.py"), *folder.rglob("*.pyi")]
    assert paths
    return paths


def offered_by(layer):
    doors = (PACKAGE / layer).glob("__init__.py*")
    return {name[-1] for door in doors for name in imports_of(door)}


def taken_from(layer):
    outside = [path for path in modules_in(PACKAGE) if path.parent.name != layer]
    return {name[1:] for path in outside for name in imports_of(path) if name[0] == layer and len(name) > 1}


def test_the_folders_are_the_layers_and_each_has_its_tests():
    assert {str(path.parent.relative_to(PACKAGE)) for path in modules_in(PACKAGE)} == {".", *LAYERS}
    assert all(any((ROOT / "tests" / layer.lstrip("_")).glob("test_*.py")) for layer in LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_the_layers(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for path in modules_in(PACKAGE / layer):
        assert not [name for name in imports_of(path) if name[0] in above], path


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_has_one_door(layer):
    assert taken_from(layer) <= {(name,) for name in offered_by(layer)}
    assert not offered_by(layer) & {path.stem for path in modules_in(PACKAGE / layer)} - {"main"}


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer.startswith("_")])
def test_a_private_door_offers_only_what_is_taken(layer):
    assert {(name,) for name in offered_by(layer)} <= taken_from(layer)


@pytest.mark.parametrize("layer", LAYERS)
def test_the_modules_of_a_folder_can_be_read_in_some_order(layer):
    needs = {
        path.stem: {name[1] for name in imports_of(path) if name[0] == layer} for path in modules_in(PACKAGE / layer)
    }
    assert set(TopologicalSorter(needs).static_order()) == set(needs)


def test_every_seed_in_the_tests_can_be_shifted():
    for path in set((ROOT / "tests").rglob("test_*.py")) - {Path(__file__)}:
        fixed = re.findall(r"default_rng|RandomState\(\d|random_state\W+\d", path.read_text(encoding="utf-8"))
        assert not fixed, f"{path} should take its seeds from tests.seeds"


def test_only_the_tests_of_numerics_know_the_inside():
    paths = {*(ROOT / "tests").rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")} - {Path(__file__)}
    for path in paths:
        # What is stored names the inside, so the tests of that must too.
        if path.parent.name != "integration" and not path.stem.startswith(("test_numerics", "test_promises")):
            private = re.findall(r"(?:skdither|sd)(?:\.\w+)*(?:\.| import )_[a-z]\w*", path.read_text(encoding="utf-8"))
            assert not private, f"{path} should use public names"
