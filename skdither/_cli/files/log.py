"""A log: each line is numbers with text between them, and lines of one shape form a table.

The text before a number names it, and the text after it is its unit. Rare shapes are banners, restarts and cut lines.
"""

import re
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from string import hexdigits

import numpy as np

from skdither._cli.errors import UnknownFormError
from skdither._cli.files.cells import UNIT, Cells
from skdither._cli.files.forms import lines_with_digits
from skdither._cli.files.header import distinct_names
from skdither._cli.files.log_lines import Rows, Wording, rows_by_wording
from skdither._cli.files.sheet import TextSheet
from skdither._cli.files.splitting import could_be_fractions
from skdither._cli.files.units import is_known_unit, lack_only_prefix, power_between, split_prefix
from skdither._cli.times.in_text import TIME
from skdither._cli.wording import at_lines, counted
from skdither._types import Array

_NUMBER = r"(?<![{glued}.])[+\-−]?(?:0[xX][\da-fA-F]+|(?:\d+(?:{mark}\d+|\.)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|null)\b)"
_SERIAL = re.compile(r"\b(?:(?:\w\w:){5,}|(?:\d\d-)?(?=\d*[a-fA-F]\w{4})[\da-fA-F]{7,})[\da-fA-F]{2}\b")
"""A sensor's address in hexadecimal, which is too long for a reading."""
_CURSOR_MOVE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_LEVEL = re.compile(r"\b(DEBUG|INFO|NOTICE|WARN(ING)?|ERROR|CRITICAL)\b")
_UNIT_FIRST = re.compile(rf" ?({UNIT})(?![\w\"']*\s*[:=])(?=[\s,;|)\]]+[^\s\d]|\s*[,;|)\]]|\s*\n)")
"""A word after a number is its unit, unless it names the next number: by a colon, or by standing just before it."""
_END_OF_FIELD = re.compile(r"[,;|\t{}>]|\s-\s|\]\s")
_N_LOOKED_AT = 200
_MOST_SHAPES = 100
_MOST_CHANNELS = 32
_LEAST_KEPT = 0.6
"""If a smaller share of the lines with numbers has a common shape, the text is prose or code."""
_COMMON = 0.3
"""Lines that take turns are about equally common. A shape with less than this share of the commonest is rare."""
_FEWEST_OF_A_SLOW_CHANNEL = 5
_N_LAST_LINES = 1000
_N_SAMPLED = 400
_LEAST_WITH_COMMAS = 0.3
"""Of the lines. Some readings may be whole, but a comma on fewer lines is no decimal mark."""
Shape = tuple[tuple[str, str], ...]
"""The name and unit of each number."""


@dataclass(frozen=True)
class Log:
    sheet: TextSheet
    notes: list[str]
    n_shapes: int
    has_decimal_commas: bool


def read_log(lines: list[str], options: Namespace) -> Log | None:
    """None if no shapes are common enough to make a table."""
    if any("\x1b" in line for line in lines):
        # A move of the cursor may be all that parts two numbers.
        lines = [_CURSOR_MOVE.sub(" ", line) for line in lines]
    has_decimal_commas = _has_decimal_commas(lines, options)
    shapes = _common_shapes(lines, "[.,]" if has_decimal_commas else r"\.")
    if not shapes:
        return None
    last = max(shapes, key=lambda shape: shapes[shape].lines[-1])
    if _is_cut_short(shapes[last], len(lines)):
        shapes[last] = shapes[last].take(slice(-1))

    fields, cells = _as_cells(shapes)
    take_turns = len(shapes) > 1
    names = distinct_names([name or (unit if take_turns else "") for name, unit in fields])
    notes = [f"Read {len(cells.lines):,} lines as a log with {counted(len(names), 'column')}."]
    for column, (_, unit) in enumerate(fields):
        # Where the range changes, the cells have kept their units, and the sheet tells of those.
        if unit and not (cells.units != "")[cells.codes[:, column]].any():
            notes.append(f"Column {names[column]!r} is in {unit}.")
    is_left_out = np.array([bool(line.strip()) for line in lines])
    is_left_out[cells.lines - 1] = False
    if is_left_out.any():
        notes.append(f"Left out {at_lines(np.flatnonzero(is_left_out) + 1)}: unlike the others, or cut short.")

    separator = "," if re.search(r":\d\d,\d", lines[cells.lines[0] - 1]) else ""
    sheet = TextSheet(names, cells, "," if has_decimal_commas else ".", options.skip_unreadable, separator)
    sheet.has_gaps = take_turns
    return Log(sheet, notes, len(shapes), has_decimal_commas)


def _common_shapes(lines: list[str], mark: str) -> dict[Shape, Rows]:
    if any(map(_SERIAL.search, lines[:_N_LOOKED_AT])):
        lines = [_SERIAL.sub(lambda serial: "id_" + re.sub(r"\W", "", serial[0]), line) for line in lines]
    # Digits that follow a letter belong to a name such as AIN0, unless that leaves no number at all.
    for glued in (r"\w", r"\d"):
        shapes = _by_shape(lines, re.compile(f"({TIME})|({_NUMBER.format(glued=glued, mark=mark)})"))
        n_lines = sum(map(len, shapes.values()))
        if n_lines > 0.5 * sum(1 for line in lines[-_N_LAST_LINES:] if line.strip()):
            break
    most = max(map(len, shapes.values()), default=0)
    kept = {shape: rows for shape, rows in shapes.items() if _is_common(shape, rows, most)}
    is_log = sum(map(len, kept.values())) >= _LEAST_KEPT * n_lines and len(kept) <= _MOST_SHAPES
    return kept if is_log else {}


def _is_cut_short(rows: Rows, n_lines: int) -> bool:
    """Whether the file ends in these rows with no line end, and with a shorter number than they ever had."""
    last = rows.values[:, -1]
    return bool(rows.lines[-1] == n_lines and len(rows) > 2 and len(last[-1]) < min(map(len, last[:-1])))


def _as_cells(shapes: dict[Shape, Rows]) -> tuple[list[tuple[str, str]], Cells]:
    """One table for all shapes, and the name and unit of each column. Fields that several shapes have share one."""
    lines = np.sort(np.concatenate([rows.lines for rows in shapes.values()]))
    # A line may have the same name and unit twice, so each field is also counted.
    parts: dict[tuple[str, str, int], list[tuple[Array, Array]]] = defaultdict(list)
    if any(rows.times[0] for rows in shapes.values()):
        parts["time", "", -1] = [(rows.lines, rows.times) for rows in shapes.values()]
    for shape, rows in shapes.items():
        for place, field in enumerate(shape):
            parts[*field, shape[:place].count(field)].append((rows.lines, rows.values[:, place]))

    def column(own: list[tuple[Array, Array]]) -> Array:
        texts = np.full(len(lines), "", dtype=object)
        for own_lines, own_texts in own:
            texts[np.searchsorted(lines, own_lines)] = own_texts
        return texts

    return [(name, unit) for name, unit, _ in parts], Cells.of_columns(map(column, parts.values()), lines)


def _by_shape(lines: list[str], token: re.Pattern[str]) -> dict[Shape, Rows]:
    by_wording = rows_by_wording(lines, token)
    _refuse_bare_hexadecimal(by_wording)
    shapes: dict[Shape, list[Rows]] = defaultdict(list)
    for wording, rows in by_wording.items():
        for texts, part in _split_by_channel(list(wording), rows):
            shapes[_shape(texts)].append(part)
    return _merge_units({shape: Rows.joined(parts) for shape, parts in shapes.items()})


def _refuse_bare_hexadecimal(by_wording: dict[Wording, Rows]) -> None:
    """In "ADC: 19A" beside "ADC: 199", the A is no unit."""
    endings: dict[str, list[str]] = defaultdict(list)
    for wording, rows in by_wording.items():
        for before, after, value in zip(wording, wording[1:], rows.values[0], strict=False):
            letters = re.sub(r"(?s)\W.*", "", after) if value.isdigit() else ""
            # Whether an ending comes once or more often is all that matters.
            endings[before.lstrip(hexdigits)] += [letters] * min(len(rows), 2)
    for found in endings.values():
        come_and_go = len(set(found)) > 1 and np.count_nonzero(found) > 1
        if come_and_go and set("".join(found)) <= set(hexdigits):
            fault = "Letters up to F come and go after the digits, as in hexadecimal."
            raise UnknownFormError(f"{fault} If those numbers are the readings, put 0x before each.")


def _split_by_channel(texts: list[str], rows: Rows) -> list[tuple[list[str], Rows]]:
    """In "CH 1: 514" the 1 is part of a name, as it has a few values that recur. In "Sample 17: 514" it is not."""
    for place, after in enumerate(texts[1:-1]):
        if not re.match(r"[\])]?\s*[:=]", after):
            continue
        before = texts[place]
        channels = set(rows.values[:, place])
        recur = len(channels) <= min(_MOST_CHANNELS, len(rows) / 2)
        # With no word before it, a channel's number has two digits at most.
        if recur and (before.strip() or max(map(len, channels)) <= 2):
            others = Rows(rows.lines, rows.times, np.delete(rows.values, place, axis=1))
            parts = []
            for channel in sorted(channels):
                named = [*texts[:place], before + channel + after, *texts[place + 2 :]]
                parts += _split_by_channel(named, others.take(rows.values[:, place] == channel))
            return parts
    return [(texts, rows)]


def _shape(texts: list[str]) -> Shape:
    units = [_unit_in(after) for after in texts[1:]]
    names = [_name_in(before, last_unit) for before, last_unit in zip(texts[:-1], ["", *units], strict=False)]
    return tuple(zip(names, units, strict=True))


def _unit_in(after: str) -> str:
    match = _UNIT_FIRST.match(after)
    return match[1] if match else ""


def _name_in(before: str, last_unit: str) -> str:
    """The last field of the text before a number. That text begins with the unit of the number before."""
    fields = _LEVEL.sub("|", before.replace(last_unit, "", 1)).rstrip(" \t,;|:=\"'([{>-")
    name = _END_OF_FIELD.split(fields)[-1].strip(" :=\"'()-")
    return " ".join(name.split()) if re.search(r"\w", name) else ""


def _merge_units(shapes: dict[Shape, Rows]) -> dict[Shape, Rows]:
    """Lines in mV and in V are one quantity. So are lines that end in other words, such as OK, after like numbers."""
    merged: dict[Shape, list[Rows]] = defaultdict(list)
    commonest: dict[tuple[str, ...], Shape] = {}
    for shape, rows in sorted(shapes.items(), key=lambda item: -len(item[1])):
        names = tuple(name for name, _ in shape)
        usual = commonest.setdefault(names, shape)
        merged[usual if _joins(shape, rows, usual, shapes[usual]) else shape].append(rows)
    joined = {shape: Rows.joined(parts) for shape, parts in merged.items()}
    return dict(sorted(joined.items(), key=lambda item: item[1].lines[0]))


def _joins(shape: Shape, rows: Rows, usual: Shape, usual_rows: Rows) -> bool:
    """For shapes that differ at most in their units. If those are ranges of one unit, the numbers now keep them."""
    units = {place: (shape[place][1], usual[place][1]) for place in range(len(shape)) if shape[place] != usual[place]}
    if all(_are_ranges(unit, rows, usual_unit, usual_rows, place) for place, (unit, usual_unit) in units.items()):
        for place, (unit, usual_unit) in units.items():
            _keep_unit(rows, place, unit)
            _keep_unit(usual_rows, place, usual_unit)
        return True
    if any(is_known_unit(unit) and is_known_unit(usual_unit) for unit, usual_unit in units.values()):
        return False
    place = min(units)
    others = _some_numbers(usual_rows, place)
    return bool(np.fmin.reduce(others) <= np.median(_some_numbers(rows, place)) <= np.fmax.reduce(others))


def _some_numbers(rows: Rows, place: int) -> Array:
    return Cells.of(rows.values[:_N_LOOKED_AT, place], np.empty(0)).with_either


def _are_ranges(unit: str, rows: Rows, usual: str, usual_rows: Rows, place: int) -> bool:
    if split_prefix(unit)[1] == split_prefix(usual)[1]:
        return True
    numbers = _some_numbers(rows, place)
    usual_numbers = _some_numbers(usual_rows, place)
    if not unit:
        return lack_only_prefix(numbers, usual, usual_numbers)
    if not usual:
        return lack_only_prefix(usual_numbers, unit, numbers)
    return power_between(unit, numbers, usual, usual_numbers) is not None


def _keep_unit(rows: Rows, place: int, unit: str) -> None:
    """Write it after each number, for the sheet to convert."""
    rows.values[:, place] = [value + unit if value[-1].isdigit() else value for value in rows.values[:, place]]


def _is_common(shape: Shape, rows: Rows, most: int) -> bool:
    """A slow channel is rare too, but it has a name, comes back, and changes."""
    if len(rows) >= max(_COMMON * most, 2):
        return True
    is_named = all(name for name, _ in shape)
    return is_named and len(rows) >= _FEWEST_OF_A_SLOW_CHANNEL and bool((rows.values != rows.values[0]).any())


def _has_decimal_commas(lines: list[str], options: Namespace) -> bool:
    if options.decimal:
        return options.decimal == ","
    sample = [re.sub(TIME, "", line) for line in lines_with_digits(lines, _N_SAMPLED)]
    found = [line for line in sample if re.search(r"\d,\d", line)]
    # As in 1.5,2 or 1,2,3 or (1,2).
    is_list = any(re.search(r"\d[.,]\d+,\d|\d,\d+\.\d|[(\[]\s*-?\d+,\d", line) for line in found)
    if is_list or len(found) < _LEAST_WITH_COMMAS * len(sample) + 1:
        return False
    has_unit_or_second_pair = all(re.search(rf"\d,\d+( ?{UNIT}|.*\d,\d)", line) for line in found)
    if has_unit_or_second_pair:
        return True
    follows_a_name = re.search(r"([:=>]|[^\W\d] )\s*[+-]?\d+,\d", found[0])
    if not follows_a_name:
        # A line that has a better separator needs no commas between its numbers.
        return bool(re.search(r"[;\t]", found[0]))
    first_pairs = [re.findall(r"\d+,\d+", line)[0] for line in found]
    if not could_be_fractions(first_pairs):
        return False
    cure = "Give --decimal , for one or --decimal . for two."
    raise ValueError(f"{found[0].strip()[:40]!r} could be one number or two. {cure}")
