"""Tables as Markdown, printed and put into the manual's pages."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


class Section(NamedTuple):
    """One benchmark. The docstring of ``rows`` says how to read a table that the manual does not explain."""

    title: str
    rows: Callable
    columns: list[str] | None = None
    draw: Callable | None = None
    """Makes a figure from the table."""
    summarise: Callable | None = None
    """Makes the shorter table that is shown."""
    on_page: dict | None = None
    """For a long table: a column, and the values in it whose rows go into the manual. All rows are printed."""


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def put(page, key, text):
    """Replace what stands between the comments ``<!-- key -->`` and ``<!-- /key -->``, if the page has them."""
    place = re.compile(f"<!-- {key} -->.*?<!-- /{key} -->", re.DOTALL)
    filled = f"<!-- {key} -->\n\n{text}\n\n<!-- /{key} -->"
    page.write_text(place.sub(lambda _: filled, page.read_text(encoding="utf-8")), encoding="utf-8")


def report(key, section, arguments, page=None):
    """Run a section and print its table. With a ``page``, also put the table there, and save any figure."""
    table = pd.DataFrame(section.rows(*arguments), columns=section.columns)
    text = markdown(section.summarise(table) if section.summarise else table)
    caption = inspect.getdoc(section.rows) if inspect.isfunction(section.rows) else None
    parts = f"### {section.title}", caption, text
    print("\n\n".join(filter(None, parts)), end="\n\n", flush=True)
    if page:
        put(page, key, markdown(table[table.isin(section.on_page).any(axis=1)]) if section.on_page else text)
    if page and section.draw:
        section.draw(table).savefig(DOCS / "results" / f"{key}.png", dpi=100)
