"""The README's and the manual's code runs, and gives what they show."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import skdither
from tests.command import main

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if blocks(text, "pycon")])
def test_python_sessions(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    test = doctest.DocTestParser().get_doctest("\n".join(blocks(PAGES[page], "pycon")), {}, page, page, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert attempted
    assert not failed


EXAMPLES = [
    example
    for module in (skdither, skdither.theory)
    for name in module.__all__
    for example in doctest.DocTestFinder().find(getattr(module, name), name, module=False, globs={})
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstrings(example):
    example.globs = {name: getattr(module, name) for module in (skdither, skdither.theory) for name in module.__all__}
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("block", blocks("".join(PAGES.values()), "console"), ids=lambda block: block.split()[2])
def test_commands(block, capsys, monkeypatch):
    command, *shown = block.splitlines()
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("COLUMNS", "80")
    assert main(shlex.split(command)[2:]) == 0
    assert "".join(reversed(capsys.readouterr())).splitlines() == shown


def test_the_readmes_first_command(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("COLUMNS", "80")
    assert main(shlex.split(blocks(PAGES["README.md"], "sh")[0].split(".venv/bin/skdither")[1])) == 0
    assert "".join(reversed(capsys.readouterr())) == blocks(PAGES["README.md"], "text")[0]


def test_ci_runs_the_readmes_test_command():
    assert blocks(PAGES["README.md"], "sh")[1].strip() in (ROOT / ".ci/run").read_text(encoding="utf-8")


def example(name):
    return runpy.run_path(str(ROOT / "docs/examples" / name))


def test_the_adc_example(capsys):
    names = example("adc.py")
    assert capsys.readouterr().out.endswith(blocks(PAGES["examples.md"], "text")[0])
    assert abs(names["plain"].mean() - names["VOLTS"]) > 5e-4
    assert abs(names["result"].location - names["VOLTS"]) < 3 * 5e-5


def test_the_gauge_example(capsys):
    names = example("gauge.py")
    assert capsys.readouterr().out == blocks(PAGES["examples.md"], "text")[1]
    assert names["low"] < 1000 * names["REPEATABILITY"] < names["high"]


def test_the_lidar_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lidar.py", str(tmp_path / "lidar.png")])
    errors = list(example("lidar.py")["errors"].values())
    assert errors == sorted(errors, reverse=True)
    assert (tmp_path / "lidar.png").stat().st_size > 10_000


def test_the_regimes_example(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["regimes.py"])
    example("regimes.py")
    assert capsys.readouterr().out == blocks(PAGES["scikit-learn.md"], "text")[0]


def test_every_public_name_is_in_the_reference():
    documented = re.findall(r"auto(?:function|class|exception):: (\w+)", PAGES["reference.md"])
    assert sorted(documented) == sorted(skdither.__all__)
    assert all(getattr(skdither, name).__doc__ for name in documented)

    first_cells = "".join(re.findall(r"^\| (.*?) \|", PAGES["reference.md"], re.MULTILINE))
    options = list(inspect.signature(skdither.estimate).parameters)[1:]
    fields = [each.name for each in dataclasses.fields(skdither.Estimate)]
    names = {*skdither.__all__, *skdither.theory.__all__, *skdither.plot.__all__, *options, *fields}
    assert set(re.findall(r"`(\w+)`", first_cells)) == names


def test_help_shows_short_names_for_types():
    for module in (skdither, skdither.theory, skdither.plot):
        for name in module.__all__:
            text = pydoc.render_doc(getattr(module, name), renderer=pydoc.plaintext)
            assert "numpy._typing" not in text, name


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {skdither.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"\n## (\S+)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))[0] == skdither.__version__


def test_the_method_names_modules_that_exist():
    rows = re.findall(r"\| (`_.*) \|", PAGES["method.md"])
    assert rows
    for row in rows:
        for folder, name in re.findall(r"`(_\w+/)?(\w+\.py)`", row):
            if folder:
                path = ROOT / "skdither" / folder
            assert (path / name).exists()


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_page_shows_its_content_without_being_built(page):
    assert "```{" not in PAGES[page] or page in ("index.md", "reference.md")
    assert not re.search(r"<!-- \w+ -->\s*<!--", PAGES[page]), "a benchmark's table is missing"
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        assert (folder / target).exists()
        if heading:
            assert heading in anchors(PAGES[Path(target).name or page])


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_thermometer_example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["thermometer.py"])
    errors = example("thermometer.py")["errors"]
    assert errors["curve"] < 0.4 * errors["rolling"]


def test_the_battery_example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["battery.py"])
    found = example("battery.py")
    assert found["least"] < found["charge"] / 0.3 < found["most"] < 1.5 * found["least"]
    assert found["summary"] in PAGES["examples.md"]


def test_the_meter_example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["meter.py"])
    found = example("meter.py")
    assert found["curve"].low[-1] < found["energy"][-1] < found["curve"].high[-1]
    assert found["summary"] in PAGES["examples.md"]


def test_the_dither_example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["dither.py"])
    found = example("dither.py")
    assert found["low"][-1] < found["TRUTH"] < found["high"][-1]
    for mean in (found["plain_mean"], found["log"]["code"].mean(), found["dithered_mean"][-1]):
        assert f"| {mean:.3f} |" in PAGES["adding-dither.md"]
