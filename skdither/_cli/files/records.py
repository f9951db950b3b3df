"""JSON: records, one to a line or in a list, or an object of lists."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from skdither._cli.errors import UnknownFormError
from skdither._cli.files.sheet import ArraySheet, Sheet, listed


def read_json(text: str, notes: list[str]) -> Sheet | None:
    """None if it does not parse, as it may still be a log."""
    if not re.match(r'[\s\[]*\{\s*"', text):
        return None
    try:
        data = [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError):
        try:
            data = json.loads(text)
        except (ValueError, RecursionError):
            return None
    tables = dict(_tables(data, ""))
    (path, frame), *others = sorted(tables.items(), key=lambda each: -len(each[1])) or [("", pd.DataFrame())]
    if frame.empty or (others and 2 * len(others[0][1]) > len(frame) and path):
        found = f"nested {listed('table', map(repr, tables))}" if others else "no list of readings, nested or not"
        raise UnknownFormError(f"The JSON has {found}. Save one list of records, or one object of lists, by itself.")
    notes += [f"Read the nested table {path!r}."] * bool(path)
    notes += [f"Left out the nested {listed('table', [repr(each) for each, _ in others])}."] * bool(others)
    # Many loggers quote their numbers.
    sheet = ArraySheet(frame, range(frame.shape[1]))
    sheet.is_text = True
    return sheet


def _tables(data: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(data, dict):
        lists = {key: each for key, each in data.items() if isinstance(each, list) and not _is_nested(each)}
        yield from [(path, pd.DataFrame({key: pd.Series(each) for key, each in lists.items()}))] * bool(lists)
        for key in [each for each in data if each not in lists]:
            yield from _tables(data[key], f"{path}.{key}".lstrip("."))
    elif isinstance(data, list) and len(data) > 1 and not any(map(_is_nested, data)):
        records = [each for each in data if isinstance(each, dict)]
        yield path, pd.json_normalize(records) if records else pd.DataFrame(data).rename(columns=lambda n: n + 1)
    elif isinstance(data, list):
        for place, each in enumerate(data):
            yield from _tables(each, path + f"[{place}]" * (len(data) > 1))


def _is_nested(items: Any) -> bool:
    return isinstance(items, list) and any(isinstance(each, dict | list) for each in items)
