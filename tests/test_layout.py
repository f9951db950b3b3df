"""The rules that the source and the tests keep to."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = {
    "skdither": ["theory", "_readings", "_kernels", "_posterior", "_estimators", "_workflows", "plot", "_cli"],
    "skdither._posterior": ["integration", "outliers", "checks", "models"],
}


@pytest.mark.parametrize(("package", "layers"), LAYERS.items(), ids=LAYERS)
def test_imports_point_down_the_layers(package, layers):
    for height, layer in enumerate(layers):
        above = tuple(f"{package}.{each}" for each in layers[height + 1 :])
        paths = list(ROOT.joinpath(*package.split("."), layer).rglob("*.py"))
        assert paths
        for path in paths:
            imports = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
            for name in (f"{node.module}.{alias.name}" for node in imports for alias in node.names):
                assert not name.startswith(above), f"{path} imports {name}"


def test_every_seed_in_the_tests_can_be_shifted():
    for path in set((ROOT / "tests").rglob("test_*.py")) - {Path(__file__)}:
        fixed = re.findall(r"default_rng|RandomState\(\d|random_state\W+\d", path.read_text(encoding="utf-8"))
        assert not fixed, f"{path} should take its seeds from tests.seeds"
