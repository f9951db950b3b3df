"""JSON: records, one to a line or in a list, or an object of lists."""

import json
import re
from argparse import Namespace
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import pandas as pd

from skdither._cli.messages import UnknownFormError, listed
from skdither._cli.sheet import Sheet, Writing


def read_json(text: str, options: Namespace, notes: list[str]) -> Sheet | None:
    """None if it does not parse, as it may still be a log."""
    if not re.match(r'[\s\[]*\{\s*"|(\s*\[){9}', text):
        return None
    try:
        tables = dict(_tables(_loaded(text), ""))
    except RecursionError as error:
        raise UnknownFormError("The JSON is nested too deeply. Save one list of records by itself.") from error
    except json.JSONDecodeError:
        return None
    path, *others = sorted(tables, key=lambda each: -len(tables[each])) or [""]
    frame = tables.get(path, pd.DataFrame())
    # A table at the top is the one that is meant. Among nested ones, it must be much the longest.
    has_a_rival = bool(path and others) and 2 * len(tables[others[0]]) > len(frame)
    if frame.empty or has_a_rival:
        found = f"nested {listed('table', map(repr, tables))}" if others else "no list of readings, nested or not"
        raise UnknownFormError(f"The JSON has {found}. Save one list of records, or one object of lists, by itself.")
    if path:
        notes.append(f"Read the nested table {path!r}.")
    if others:
        notes.append(f"Left out the nested {listed('table', map(repr, others))}.")
    texts = frame.select_dtypes(exclude="number").columns
    for name in texts:
        frame[name] = [str(cell) if isinstance(cell, list | dict) else cell for cell in frame[name]]
    sheet = Sheet(frame, Writing(options.decimal, options.skip_unreadable, has_gaps=True))
    # Many loggers quote their numbers. Other text, such as "10s", is a label.
    for column in map(frame.columns.get_loc, texts):
        sheet.numeric[column] = sheet.numeric[column] and not any(sheet.cells(column).units)
    return sheet


def _loaded(text: str) -> Any:
    # Beside a null, pandas would make a float of a long integer, and lose its last digits.
    load = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 16 else Decimal(digits)).decode
    try:
        return [load(line) for line in text.split("\n") if line.strip()]
    except json.JSONDecodeError:
        return load(text)


def _tables(data: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each list of records and each object of lists, with the path to it."""
    if isinstance(data, dict):
        lists = {key: each for key, each in data.items() if isinstance(each, list) and not _is_nested(each)}
        if lists:
            yield path, pd.DataFrame({key: pd.Series(each) for key, each in lists.items()})
        for key, each in data.items():
            if key not in lists:
                yield from _tables(each, f"{path}.{key}".lstrip("."))
    elif isinstance(data, list) and len(data) > 1 and not any(map(_is_nested, data)):
        records = [each for each in data if isinstance(each, dict)]
        yield path, pd.json_normalize(records) if records else pd.DataFrame(data).rename(columns=lambda n: n + 1)
    elif isinstance(data, list):
        for place, each in enumerate(data):
            yield from _tables(each, f"{path}[{place}]" if len(data) > 1 else path)


def _is_nested(items: Any) -> bool:
    return isinstance(items, list) and any(isinstance(each, dict | list) for each in items)
