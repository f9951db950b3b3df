"""A log: each line is numbers with text between them, and lines of one shape form a table.

The text before a number names it, and the text after it is its unit. Rare shapes are banners, restarts and cut lines.
"""

import re
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from string import hexdigits

import numpy as np

from skdither._cli.files.cells import UNIT, Cells, split_prefix
from skdither._cli.files.header import distinct_names
from skdither._cli.files.sheet import TextSheet, at_lines
from skdither._cli.files.splitting import ONE_NUMBER_OR_TWO, could_be_fractions
from skdither._readings.written_times import TIME

_NUMBER = r"(?<![{glued}.])[+\-−]?(?:0[xX][\da-fA-F]+|(?:\d+(?:{mark}\d+|\.)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|null)\b)"
_SERIAL = re.compile(r"\b(?:(?:\w\w:){5,}|(?:\d\d-)?(?=\d*[a-fA-F]\w{4})[\da-fA-F]{7,})[\da-fA-F]{2}\b")
"""A sensor's address in hexadecimal, which is too long for a reading."""
_LEVEL = re.compile(r"\b(DEBUG|INFO|NOTICE|WARN(ING)?|ERROR|CRITICAL)\b")
_UNIT_FIRST = re.compile(rf" ?({UNIT})(?![\w\"']*\s*[:=])(?=[\s,;|)\]]+[^\s\d]|\s*[,;|)\]]|\s*\n)")
_MOST_FIELDS = 2_000
Shape = tuple[tuple[str, str], ...]
"""The name and unit of each number."""
Rows = list[tuple[int, str, list[str]]]
"""For each line: its number, its time and its numbers."""


@dataclass(frozen=True)
class Log:
    sheet: TextSheet
    notes: list[str]
    n_shapes: int
    has_decimal_commas: bool


def read_log(lines: list[str], options: Namespace) -> Log | None:
    """None if no shapes are common enough to make a table."""
    mark = "[.,]" if _has_decimal_commas(lines, options) else r"\."
    if any(map(_SERIAL.search, lines[:200])):
        lines = [_SERIAL.sub(lambda serial: "id_" + re.sub(r"\W", "", serial[0]), line) for line in lines]
    # Digits that follow a letter belong to a name such as AIN0, unless that leaves no number at all.
    for glued in (r"\w", r"\d"):
        shapes = _by_shape(lines, re.compile(f"({TIME})|({_NUMBER.format(glued=glued, mark=mark)})"))
        n_lines = sum(map(len, shapes.values()))
        if n_lines > 0.5 * sum(1 for line in lines[-1000:] if line.strip()):
            break
    most = max(map(len, shapes.values()), default=0)
    kept = {shape: rows for shape, rows in shapes.items() if _is_common(shape, rows, most)}
    if most < 2 or sum(map(len, kept.values())) < 0.6 * n_lines or len(kept) > 100:
        return None
    last = max(kept.values(), key=lambda rows: rows[-1][0])
    if last[-1][0] == len(lines) and len(last) > 2 and len(last[-1][2][-1]) < min(len(row[2][-1]) for row in last[:-1]):
        last.pop()

    numbers = np.sort([row[0] for rows in kept.values() for row in rows])
    keys = {shape: [(*field, shape[:place].count(field)) for place, field in enumerate(shape)] for shape in kept}
    timed = any(rows[0][1] for rows in kept.values())
    columns = list(dict.fromkeys([("time", "", -1)] * timed + [key for each in keys.values() for key in each]))
    grid = np.full((len(numbers), len(columns)), "", dtype=object)
    for shape, rows in kept.items():
        where = np.searchsorted(numbers, [row[0] for row in rows])
        grid[where, 0] = [row[1] for row in rows]
        grid[where[:, None], [columns.index(key) for key in keys[shape]]] = np.array([row[2] for row in rows], object)
    names = distinct_names([name or unit * (len(kept) > 1) for name, unit, _ in columns])
    notes = [f"Read {len(numbers):,} lines as a log with {len(names)} column{'s' * (len(names) > 1)}."]
    notes += [f"Column {name!r} is in {column[1]}." for name, column in zip(names, columns, strict=True) if column[1]]
    if len(left := np.setdiff1d([number for number, line in enumerate(lines, 1) if line.strip()], numbers)):
        notes.append(f"Left out {at_lines(left)}: unlike the others, or cut short.")
    sheet = TextSheet(names, Cells.of(grid, numbers), "," if "," in mark else ".", options.skip_unreadable)
    sheet.has_gaps = len(kept) > 1
    return Log(sheet, notes, len(kept), "," in mark)


def _by_shape(lines: list[str], token: re.Pattern[str]) -> dict[Shape, Rows]:
    by_text: dict[tuple[str, ...], Rows] = defaultdict(list)
    for number, line in enumerate(lines, 1):
        parts = token.split(line + "\n", _MOST_FIELDS)
        texts, values, time = [parts[0]], [], ""
        for index in range(1, len(parts), 3):
            if parts[index] is None:
                values.append(parts[index + 1])
                texts.append(parts[index + 2])
            else:
                time = time if ":" in time else f"{time} {parts[index]}".strip()
                texts[-1] += f"|{parts[index + 2]}"
        if 0 < len(values) < _MOST_FIELDS:
            by_text[tuple(texts)].append((number, time, values))
    endings: dict[str, list[str]] = defaultdict(list)
    for between, rows in by_text.items():
        for before, after, value in zip(between, between[1:], rows[0][2], strict=False):
            endings[before.lstrip(hexdigits)] += [re.sub(r"(?s)\W.*", "", after) * value.isdigit()] * min(len(rows), 2)
    if any(len({*each}) > 1 < sum(map(bool, each)) and {*"".join(each)} <= {*hexdigits} for each in endings.values()):
        raise ValueError("Letters up to F come and go after the digits, as in hexadecimal. If so, put 0x before each.")
    shapes: dict[Shape, Rows] = defaultdict(list)
    for between, rows in by_text.items():
        for worded, part in _split_by_channel(list(between), rows):
            shapes[_shape(worded)] += part
    return _merge_units({shape: sorted(rows) for shape, rows in shapes.items()})


def _split_by_channel(texts: list[str], rows: Rows) -> list[tuple[list[str], Rows]]:
    """In "CH 1: 514" the 1 is part of a name, as it has a few values that recur. In "Sample 17: 514" it is not."""
    for place, after in enumerate(texts[1:-1]):
        channels = {row[2][place] for row in rows} if re.match(r"[\])]?\s*[:=]", after) else set()
        if 0 < len(channels) <= min(32, len(rows) / 2) and (texts[place].strip() or max(map(len, channels)) < 3):
            groups: dict[str, Rows] = {channel: [] for channel in sorted(channels)}
            for number, time, values in rows:
                groups[values[place]].append((number, time, values[:place] + values[place + 1 :]))
            joined = ([*texts[:place], texts[place] + channel + after, *texts[place + 2 :]] for channel in groups)
            return [found for each in zip(joined, groups.values(), strict=True) for found in _split_by_channel(*each)]
    return [(texts, rows)]


def _shape(texts: list[str]) -> Shape:
    units = [match[1] if (match := _UNIT_FIRST.match(text)) else "" for text in texts[1:]]
    names = []
    for text, unit in zip(texts[:-1], ["", *units], strict=False):
        words = _LEVEL.sub("|", text.replace(unit, "", 1)).rstrip(" \t,;|:=\"'([{>-")
        name = re.split(r"[,;|\t{}>]|\s-\s|\]\s", words)[-1].strip(" :=\"'()-")
        names.append(" ".join(name.split()) if re.search(r"\w", name) else "")
    return tuple(zip(names, units, strict=True))


def _merge_units(shapes: dict[Shape, Rows]) -> dict[Shape, Rows]:
    """Lines in mV and in V are one quantity. So are lines that end in other words, such as OK, after like numbers."""
    merged: dict[Shape, Rows] = {}
    by_names: dict[tuple[str, ...], Shape] = {}
    for shape, rows in sorted(shapes.items(), key=lambda item: -len(item[1])):
        first = by_names.setdefault(tuple(name for name, _ in shape), shape)
        places = [place for place, field in enumerate(shape) if field != first[place]]
        if places and all(split_prefix(shape[each][1])[1] == split_prefix(first[each][1])[1] for each in places):
            # These numbers keep their units, for the sheet to convert.
            for own, place in product((shape, first), places):
                for *_, values in shapes[own]:
                    values[place] += own[place][1] * values[place][-1].isdigit()
            shape = first
        elif places:
            samples = (np.array([row[2][places[0]] for row in each[:200]]) for each in (rows, shapes[first]))
            numbers, others = (Cells.of(each, np.empty(0)).with_either for each in samples)
            shape = first if np.fmin.reduce(others) <= np.median(numbers) <= np.fmax.reduce(others) else shape
        merged[shape] = sorted(merged.get(shape, []) + rows)
    return dict(sorted(merged.items(), key=lambda item: item[1][0][0]))


def _is_common(shape: Shape, rows: Rows, most: int) -> bool:
    """A slow channel is rare too, but it has a name, comes back, and changes."""
    varies = any(row[2] != rows[0][2] for row in rows)
    return len(rows) >= max(0.3 * most, 2) or (len(rows) >= 5 and varies and all(name for name, _ in shape))


def _has_decimal_commas(lines: list[str], options: Namespace) -> bool:
    if options.decimal or options.sep == ",":
        return options.decimal == ","
    sample = [re.sub(TIME, "", line[:1000]) for line in lines[:: len(lines) // 400 + 1] if re.search(r"\d", line)]
    found = [line for line in sample if re.search(r"\d,\d", line)]
    is_list = any(re.search(r"\d[.,]\d+,\d|\d,\d+\.\d|[(\[]\s*-?\d+,\d", each) for each in found)
    if is_list or len(found) < 0.3 * len(sample) + 1:
        return False
    if all(re.search(rf"\d,\d+( ?{UNIT}|.*\d,\d)", line) for line in found):
        return True
    if not re.search(r"([:=>]|[^\W\d] )\s*[+-]?\d+,\d", found[0]):
        return bool(re.search(r"[;\t]", found[0]))
    if not could_be_fractions([pair for line in found for pair in re.findall(r"\d+,\d+", line)[:1]]):
        return False
    raise ValueError(f"{found[0].strip()[:40]!r} {ONE_NUMBER_OR_TWO}")
