"""The rules that the source and the tests keep to."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = {
    "skdither": [
        "theory",
        "_readings",
        "_kernels",
        "_outliers",
        "_step",
        "_posterior",
        "_estimators",
        "_workflows",
        "plot",
        "_cli",
    ],
    "skdither._readings": ["core", "blocks", "grid", "containers", "tables", "settings"],
    "skdither._posterior": ["integration", "checks", "models"],
    "skdither._posterior.integration": ["common", "adaptive", "constant", "moving"],
}


@cache
def tree_of(path):
    return ast.parse(path.read_bytes())


def imports_in(package):
    """Each module in a package's folder, with every name that it imports."""
    paths = list(ROOT.joinpath(*package.split(".")).rglob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(tree_of(path)):
            if isinstance(node, ast.ImportFrom):
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)


def folders_in(package):
    return {path.parent.name for path in ROOT.joinpath(*package.split(".")).glob("*/__init__.py")}


@pytest.mark.parametrize(("package", "layers"), LAYERS.items(), ids=LAYERS)
def test_imports_point_down_the_layers(package, layers):
    assert folders_in(package) == set(layers)
    for height, layer in enumerate(layers):
        above = tuple(f"{package}.{each}" for each in layers[height + 1 :])
        for path, name in imports_in(f"{package}.{layer}"):
            assert not name.startswith(above), f"{path} imports {name}"


@pytest.mark.parametrize("folder", ["_step", "_outliers"])
def test_a_folder_has_one_door(folder):
    for path, name in imports_in("skdither"):
        assert folder in path.parts or not re.match(rf"skdither\.{folder}\.\w+\.", name), f"{path} imports {name}"


def test_each_model_can_be_read_by_itself():
    """The one exception is that a constant learns its dither's gain by a regression."""
    models = "skdither._posterior.models"
    assert folders_in(models) == {"constant", "curve", "loop", "regression"}
    borrowed = set()
    for model in folders_in(models):
        for path, name in imports_in(f"{models}.{model}"):
            if name.startswith(models) and not name.startswith(f"{models}.{model}."):
                borrowed.add((model, path.stem, name.split(".")[3]))
    assert borrowed == {("constant", "gain", "regression")}


def test_a_module_with_one_caller_lies_in_that_callers_layer():
    """The exception is ``tracks``, which is the door by which ``smooth`` comes in."""
    imports = list(imports_in("skdither"))
    for layer in ("_readings", "_kernels"):
        for path in (ROOT / "skdither" / layer).rglob("[a-z]*.py"):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            callers = {caller for caller, name in imports if f"{name}.".startswith(f"{module}.")}
            serves_its_own_layer = any(layer in caller.parts for caller in callers)
            assert len(callers) != 1 or serves_its_own_layer or path.stem == "tracks", f"{path} has one caller"


def test_every_seed_in_the_tests_can_be_shifted():
    for path in set((ROOT / "tests").rglob("test_*.py")) - {Path(__file__)}:
        fixed = re.findall(r"default_rng|RandomState\(\d|random_state\W+\d", path.read_text(encoding="utf-8"))
        assert not fixed, f"{path} should take its seeds from tests.seeds"


def test_only_the_tests_of_numerics_know_the_inside():
    paths = {*(ROOT / "tests").rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")} - {Path(__file__)}
    for path in paths:
        # What is stored names the inside, so the tests of that must too.
        if path.parent.name != "numerics" and path.name != "test_promises.py":
            private = re.findall(r"(?:skdither|sd)(?:\.\w+)*(?:\.| import )_[a-z]\w*", path.read_text(encoding="utf-8"))
            assert not private, f"{path} should use public names"
