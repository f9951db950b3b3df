"""A log: each line is numbers with words between them, and lines of one shape form a table.

The words before a number name it, and the word after it is its unit. Rare shapes are banners, restarts and cut lines.

Each number is found by the grammar of a cell, with any dash or brackets beside it. What those mean, and whether digits
belong to a name, is then settled for each place in a wording, from all the lines that have it:

    a dash that comes and goes, or takes turns with a plus                   is a sign
    a dash before a number that has its own sign                             is a separator
    a dash on every line, against a word or apart from its digits            is refused, unless its place explains it
    a few values before a colon, or against a letter as in AIN0              are part of a name
"""

import re
from argparse import Namespace
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from sys import intern
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli.cells import (
    TYPOGRAPHY,
    UNIT,
    Cells,
    are_ranges,
    is_cut_short,
    is_known_unit,
    split_prefix,
    unsigned,
    why_not_numbers,
)
from skdither._cli.columns import take_turns
from skdither._cli.dates import TIME, like
from skdither._cli.layout import NO_NUMBERS
from skdither._cli.messages import UnknownFormError, at_lines, counted
from skdither._cli.sheet import Sheet, Writing
from skdither._types import Array

_SERIAL = r"\b(?:(?:\w\w:){5,}|(?:\d\d-)?(?=\d*[a-fA-F]\w{4})[\da-fA-F]{7,})[\da-fA-F]{2}\b"
"""A sensor's address in hexadecimal, which is too long for a reading."""
_LETTERED = r"(?<![\w.])\d+(?:[A-Fa-f][\dA-Fa-f]*|(?!m[23]\b)[^\W\d]\d+)\b(?![-+]?\d*\.\d|[-+]\d|/)"
"""As 19A and 4k7 are. It stays in one piece, so that the sheet judges it as it would a table's cell."""
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")
_CURSOR_MOVE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_LEVEL = re.compile(r"\b(DEBUG|INFO|NOTICE|WARN(ING)?|ERROR|CRITICAL)\b")
_UNIT_FIRST = re.compile(rf" ?({UNIT})(?![\w\"']*\s*[:=])(?=[\s,;|)\]]+[^\s\d]|\s*[,;|)\]]|\s*\n)")
"""A word after a number is its unit, unless it names the next number: by a colon, or by standing just before it."""
_END_OF_FIELD = re.compile(r"[,;|\t{}>@]|\s-\s|\]\s")
_NUMBERED_LABEL = re.compile(r"(?:^|[,;|]) *([^\W\d]+ \d+)([,;|])(?=(.*\2)? *[+-]?[\d.]+ *(\2|$))")
_N_LOOKED_AT = 200
_MOST_NUMBERS = 2_000
"""A line with more is a dump of an array, and no entry of a log."""
_MOST_CHANNELS, _MOST_SHAPES = 32, 100
_LEAST_KEPT = 0.6
"""If a smaller share of the lines with numbers has a common shape, the text is prose or code."""
_COMMON = 0.3
"""Lines that take turns are about equally common. A shape with less than this share of the commonest is rare."""
_RARE = 0.1
_FEWEST_OF_A_SLOW_CHANNEL = 5
_Wording = tuple[str, ...]
"""The texts before, between and after the numbers of a line. A time in them is replaced by an @."""
_Shape = tuple[tuple[str, str], ...]
"""The name and unit of each number."""
_Leads = list[Counter[str]]
"""For each place in a wording, the spaces, signs and brackets before its digits, and on how many lines."""


def read_log(text: str, marks: str, decimal: str, options: Namespace, notes: list[str]) -> Sheet:
    """``marks`` may stand between the digits of one number."""
    # A move of the cursor may be all that parts two numbers.
    lines = _CURSOR_MOVE.sub(" ", text if text.isascii() else text.translate(TYPOGRAPHY)).split("\n")
    digits = rf"(?!{TIME}|{_SERIAL})(?:{_LETTERED}|{unsigned(marks)}|(?<!\w)(?i:nan|null)\b)"
    number = rf" *(?:- +(?=[+-]))?(?:[+-] *)?{digits}(?:-(?=[,;]|\s*$|\s+[^\s\d]))?| *\({digits}\)"
    token = re.compile(rf"(?P<time>{TIME})|(?P<serial>{_SERIAL})|{number}")
    shapes = _common_shapes(lines, token, notes)

    parts = []
    for shape, rows in shapes.items():
        is_cut = rows.index[-1] == len(lines) and is_cut_short(rows[len(shape) - 1].to_numpy())
        # A line may have the same name and unit twice, so each field is also counted.
        fields = [(*field, shape[:place].count(field)) for place, field in enumerate(shape)]
        parts.append(rows.iloc[: len(rows) - is_cut].set_axis([("time", "", -1), *fields], axis=1))
    frame = pd.concat(parts).sort_index()
    frame = frame if any(frame.iloc[:, 0]) else frame.iloc[:, 1:]
    used = frame.index.to_numpy()
    names = [name or (unit if len(shapes) > 1 else "") for name, unit, _ in frame.columns]
    title = lines[used[0] - 2].split() if used[0] > 1 else []
    if len(title) == len(names) and set(names) <= {"", "time"} and not re.search(r"[\d.!:]", "".join(title)):
        names = title
    separator = "," if re.search(r":\d\d,\d", lines[used[0] - 1]) else ""
    writing = Writing(decimal, options.skip_unreadable, decimal, separator, has_gaps=len(shapes) > 1)
    sheet = Sheet(frame.set_axis(names, axis=1), writing, used)

    notes.append(f"Read {len(used):,} lines as a log with {counted(len(names), 'column')}.")
    for column, (_, unit, _) in enumerate(frame.columns):
        # Where the range changes, the cells have kept their units, and the sheet tells of those.
        if unit and not any(sheet.cells(column).units):
            notes.append(f"Column {sheet.names[column]!r} is in {unit}.")
    is_left_out = np.array([bool(line.strip()) for line in lines])
    is_left_out[used - 1] = False
    if is_left_out.any():
        notes.append(f"Left out {at_lines(np.flatnonzero(is_left_out) + 1)}: unlike the others, or cut short.")
    if label := _NUMBERED_LABEL.search(lines[used[0] - 1]):
        notes.append(f"If {label[1]!r} is a label, give --sep '{label[2]}' to read the lines as a table.")
    return sheet


def _common_shapes(lines: list[str], token: re.Pattern[str], notes: list[str]) -> dict[_Shape, pd.DataFrame]:
    """For each, a table with the lines as its index, then their times, and their numbers as text."""
    found: dict[_Shape, list[pd.DataFrame]] = defaultdict(list)
    for wording, rows, leads in _scan(lines, token):
        labels = [place for place in range(len(leads)) if _is_a_label(rows[place].to_numpy(), wording, leads, place)]
        places = [place for place in range(len(leads)) if place not in labels]
        doubtful = [place for place in places if not _settle(rows, wording, leads[place], place, notes)]
        if doubtful and len(rows) >= min(_FEWEST_OF_A_SLOW_CHANNEL, max(_COMMON * len(lines), 2)):
            _refuse_the_dash(lines[rows.index[0] - 1], rows.index[0], token, doubtful)
        if doubtful:
            # So few lines are a banner, and are left out.
            continue
        for values, part in rows.groupby(labels) if labels else [((), rows)]:
            shape = _shape(wording, dict(zip(labels, values, strict=True)))
            found[shape].append(part[["time", *places]].set_axis(["time", *range(len(places))], axis=1))

    shapes = _with_units_merged({shape: pd.concat(parts) for shape, parts in found.items() if shape})
    sizes = list(map(len, shapes.values()))
    most = max(sizes, default=0)
    kept = {shape: rows for shape, rows in shapes.items() if _is_common(shape, rows, most)}
    if not 0 < len(kept) <= _MOST_SHAPES or sum(map(len, kept.values())) < _LEAST_KEPT * sum(sizes):
        raise UnknownFormError(NO_NUMBERS)
    return dict(sorted(kept.items(), key=lambda item: item[1].index[0]))


def _scan(lines: list[str], token: re.Pattern[str]) -> Iterator[tuple[_Wording, pd.DataFrame, _Leads]]:
    # Lines that differ only in their digits have one form, so the slow search is made once for each form.
    by_form: dict[bytes, list[int]] = defaultdict(list)
    for number, line in enumerate(lines, 1):
        by_form[line.encode(errors="replace").translate(_DIGITS_ALIKE)].append(number)

    by_wording: dict[_Wording, dict[int | str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    leads: dict[tuple[_Wording, int], Counter[str]] = defaultdict(Counter)
    for numbers in by_form.values():
        alike = [lines[number - 1] for number in numbers]
        wording, times, values = _take_apart(alike[0], token)
        if 0 < len(values) < _MOST_NUMBERS:
            columns = by_wording[wording]
            columns["line"] += numbers
            columns["time"] += [" ".join([line[time] for time in times]) for line in alike]
            for place, value in enumerate(values):
                # Readings repeat, and equal texts can share their memory.
                columns[place] += [intern(line[value]) for line in alike]
                leads[wording, place][re.sub(r"[^ +(-].*", "", alike[0][value])] += len(alike)

    for wording, columns in by_wording.items():
        rows = pd.DataFrame(columns, np.array(columns.pop("line")), dtype=object).sort_index()
        yield wording, rows, [leads[wording, place] for place in range(len(wording) - 1)]


def _take_apart(line: str, token: re.Pattern[str]) -> tuple[_Wording, list[slice], list[slice]]:
    """Its wording, and where its time and its numbers are."""
    texts = [""]
    times: list[slice] = []
    values: list[slice] = []
    end = 0
    for match in islice(token.finditer(line), 2 * _MOST_NUMBERS):
        texts[-1] += line[end : match.start()] + {"time": "@", "serial": "id_", None: ""}[match.lastgroup]
        end = match.end()
        if match.lastgroup != "time":
            texts.append("")
            values.append(slice(*match.span()))
        elif not any(":" in line[place] for place in times):
            # A date may stand apart from its time of day. Any later time is not the line's own.
            times.append(slice(*match.span()))
    return (*texts[:-1], f"{texts[-1]}{line[end:]}\n"), times, values


def _is_a_label(values: Array, wording: _Wording, leads: _Leads, place: int) -> bool:
    """In "CH 1: 514" the 1 is part of a name, as it has a few values that recur. In "Sample 17: 514" it is not."""
    before, after = wording[place : place + 2]
    if before.endswith("id_"):
        return True
    distinct = set(values)
    if len(distinct) > min(_MOST_CHANNELS, max(len(values) / 2, 1)):
        return False
    is_followed = place + 1 < len(leads)
    if is_followed and re.match(r"[\])]?\s*[:=]", after):
        # With no word before it, a channel's number has two digits at most.
        return bool(before.strip()) or max(len(each.strip()) for each in distinct) <= 2

    ends_in_a_letter = [bool(re.search(r"[^\W\d]$|\^$", text)) for text in wording]
    touches = [ends_in_a_letter[at] and each.keys() <= {"", "-"} for at, each in enumerate(leads)]
    is_whole = not any("." in each for each in distinct)
    is_regular = len(distinct) == 1 or take_turns(values)
    if not touches[place]:
        # As the address in 01A+0.200 is.
        is_an_address = is_whole and (is_regular or all(each.startswith("0") for each in distinct))
        return is_followed and after.isalpha() and leads[place + 1].keys() <= {"+", "-"} and is_an_address
    # Where every number touches its letter, as in X5 Y3, those are the readings.
    if all(touches) or len(leads[place]) > 1:
        return is_whole and take_turns(values)
    names_a_later_one = not all(touches[place:]) or max(map(len, distinct)) == 1
    # After a hyphen, digits may be a negative reading, unless the number that they name comes at once.
    is_unsigned = "" in leads[place] or not after.strip("\t,;|")
    return is_regular or (is_whole and names_a_later_one and is_unsigned)


def _settle(rows: pd.DataFrame, wording: _Wording, leads: Counter[str], place: int, notes: list[str]) -> bool:
    """Take from the numbers at one place what is no part of them. False if the lines do not show what that is."""
    role = _role_of_lead(leads, wording, place)
    if role in ("a separator", "brackets"):
        unwanted = r"[()]" if role == "brackets" else r"^ *- "
        rows[place] = rows[place].map({value: re.sub(unwanted, "", value) for value in set(rows[place])})
    if role in ("a separator", "a sign") and len(rows) >= _FEWEST_OF_A_SLOW_CHANNEL:
        notes.append(f"Took the dash before a space on line {rows.index[0]} as {role}.")
    return role != "doubtful"


def _role_of_lead(leads: Counter[str], wording: _Wording, place: int) -> str:
    """Empty if the grammar of a cell will do."""
    before, after = wording[place : place + 2]
    marks = {lead.replace(" ", "") for lead in leads}
    starts_a_field = before.endswith((":", "=", ",", ";", "|", "\t", "("))
    if marks == {"("} and not starts_a_field and len(wording) > 2:
        return "brackets"
    if marks & {"--", "-+"}:
        return "a separator"
    # A line or two may lack the dash because they were cut.
    if leads[" - "] > (1 - _RARE) * leads.total() and len(leads) > 1:
        return "doubtful"
    if marks != {"-"}:
        return ""
    gap = min(len(lead) - len(lead.rstrip()) for lead in leads)
    if not gap:
        touches = re.search(r"[\w@-]$", before) or (place and not before)
        return "doubtful" if touches and leads.keys() == {"-"} else ""
    # A balance keeps its sign at the left of a wide field, after any status. A separator is in the middle of its gap.
    is_centred = all(lead == lead[::-1] for lead in leads)
    is_a_balance = gap > (2 if before or place else 1) and (before.isupper() or not is_centred)
    if starts_a_field or is_a_balance:
        return "a sign"
    # Instruments set their signs apart, and print a unit. Programs part their fields with one space on each side.
    is_a_field = " - " in "".join(wording) or not _UNIT_FIRST.match(after)
    return "a separator" if leads.keys() == {" - "} and (before or place) and is_a_field else "doubtful"


def _refuse_the_dash(line: str, number: int, token: re.Pattern[str], places: list[int]) -> None:
    doubt = f"Line {number}, {line.strip()[:60]!r}, has a dash that may be a minus sign."
    as_sign, as_text = (f"--pattern '{_pattern(line, token, each)}'" for each in ([], places))
    raise ValueError(f"{doubt} If it is, give {as_sign} and if not, {as_text}")


def _pattern(line: str, token: re.Pattern[str], unsigned_places: list[int]) -> str:
    """One that reads lines like this, with a group for each time and number. At those places a dash is just text."""
    pattern = "^"
    end = place = 0
    for match in token.finditer(line):
        pattern += like(line[end : match.start()])
        end = match.end()
        digits = r"[\d,]+" if "," in match[0] else r"[\d.]+"
        digits += r"[EeDd][-+]?\d+" * bool(re.search(r"[EeDd]", match[0]))
        # A last unit may change its range.
        digits += r" ?\w*" * (split_prefix(line[end:].strip())[0] is not None)
        if match.lastgroup:
            pattern += f"({like(match[0], is_a_time=True)})" if match.lastgroup == "time" else r"(\S+)"
        else:
            pattern += f" *- *({digits})" if place in unsigned_places else f" *([-+]? *{digits})"
        place += match.lastgroup != "time"
    return pattern


def _shape(wording: _Wording, labels: dict[int, str]) -> _Shape:
    """``labels`` are the values that belong to the wording, by their place."""
    texts = [wording[0]]
    for place, after in enumerate(wording[1:]):
        if place not in labels:
            texts.append(after)
        else:
            texts[-1] += (re.sub(r"\W", "", labels[place]) if texts[-1].endswith("id_") else labels[place]) + after
    units = [match[1] if (match := _UNIT_FIRST.match(after)) else "" for after in texts[1:]]
    names = []
    # The text before a number begins with the unit of the number before. Its last field is the name.
    for before, last_unit in zip(texts[:-1], ["", *units], strict=False):
        fields = _LEVEL.sub("|", before.replace(last_unit, "", 1)).rstrip(" \t,;|@:=\"'([{>-")
        name = _END_OF_FIELD.split(fields)[-1].strip(" :=\"'()-")
        names.append(" ".join(name.split()) if re.search(r"\w", name) else "")
    return tuple(zip(names, units, strict=True))


def _with_units_merged(shapes: dict[_Shape, pd.DataFrame]) -> dict[_Shape, pd.DataFrame]:
    """Lines in mV and in V are one quantity. So are lines that end in other words, such as OK, after like numbers."""
    merged: dict[_Shape, list[pd.DataFrame]] = defaultdict(list)
    commonest: dict[tuple[str, ...], _Shape] = {}
    for shape, rows in sorted(shapes.items(), key=lambda item: -len(item[1])):
        usual = commonest.setdefault(tuple(name for name, _ in shape), shape)
        places = [place for place in range(len(shape)) if shape[place] != usual[place]]
        merged[usual if all(_joins(shape, usual, shapes, place) for place in places) else shape].append(rows)
    return {shape: pd.concat(parts).sort_index() for shape, parts in merged.items()}


def _joins(shape: _Shape, usual: _Shape, shapes: dict[_Shape, pd.DataFrame], place: int) -> bool:
    """If the two units are ranges of one, the numbers now keep them, for the sheet to convert."""
    units = shape[place][1], usual[place][1]
    tables = shapes[shape], shapes[usual]
    numbers, usual_numbers = (Cells.of(rows[place].to_numpy(object)[:_N_LOOKED_AT]).values for rows in tables)
    if are_ranges(units[0], numbers, units[1], usual_numbers):
        for unit, rows in zip(units, tables, strict=True):
            rows[place] = [value + unit if value[-1].isdigit() else value for value in rows[place]]
        return True
    low, high = np.fmin.reduce(usual_numbers), np.fmax.reduce(usual_numbers)
    are_alike = abs(np.median(numbers) - (low + high) / 2) <= high - low
    return bool(are_alike) and not all(map(is_known_unit, units))


def _is_common(shape: _Shape, rows: pd.DataFrame, most: int) -> bool:
    """A slow channel is rare too, but it has a name, comes back, and changes."""
    if len(rows) >= max(_COMMON * most, 2):
        return True
    is_named = all(name for name, _ in shape)
    return is_named and len(rows) >= _FEWEST_OF_A_SLOW_CHANNEL and rows.iloc[:, 1:].nunique().max() > 1


# ``--pattern``: each match of a regular expression is a row, and each of its groups a column.

_N_SEARCHED = 20_000


# What gives each away, and a pattern for some of its readings. Its numbers would pass for a table or a log.
_FORMATS = {
    "a 1-Wire thermometer's log": (r"(?m)crc=\w\w (YES|NO)$", "its temperatures", r"YES\n.*t=(-?\d+)"),
    "NMEA": (r"(?m)\$[A-Z]{4,6},.*\*[\dA-F]{2}$", "altitudes in GGA sentences", r"GGA,(?:[^,]*,){8}([^,]*),M"),
    "XML": (r"\A\s*<(\?xml|!(?i:doctype)|[A-Za-z][^<>]*>\s*<)", "elements named ele", r"<ele>(.*?)</ele>"),
    "an array in source code": (
        r"\w \w+ ?\[\w*\][\w ]*=\s*\{\s*[-+.\d][^\s,]*, *[-+.\d]",
        "all its numbers",
        r"[{,]\s*([-+.\d][^\s,}]*)",
    ),
}


def refuse_other_formats(text: str) -> None:
    for kind, (sign, readings, pattern) in _FORMATS.items():
        if re.search(sign, text[:_N_SEARCHED]):
            cure = f"Pick out the readings with a regular expression. For {readings}, give --pattern '{pattern}'"
            raise ValueError(f"This is {kind}. {cure}")


def read_matches(text: str, options: Namespace, notes: list[str]) -> Sheet:
    pattern = options.pattern
    grid, lines, ends_the_text = _matches(pattern, text)
    if not len(grid):
        example = next((line for line in text[:10_000].split("\n") if re.search(r"\d", line)), text).strip()[:80]
        raise ValueError(f"--pattern has no match in the file. Check it against a line such as {example!r}.")
    has_gaps = np.equal(grid, None)  # type: ignore[call-overload]
    grid[has_gaps] = ""

    named = {number: name for name, number in pattern.groupindex.items()}
    names = [named.get(number + 1, "") for number in range(grid.shape[1])]
    notes.append(f"Found {counted(len(grid), 'match', 'matches')} of --pattern, with {counted(len(names), 'column')}.")
    if ends_the_text and is_cut_short(grid[:, -1]):
        notes.append(f"Left out the last match, on line {lines[-1]}: cut short.")
        grid, lines = grid[:-1], lines[:-1]

    mark = Cells.of(grid[:_N_SEARCHED]).usual_mark()
    # Alternatives such as a=(\d+)|b=(\d+) leave a group out of each match, which is no missing reading.
    writing = Writing(options.decimal, options.skip_unreadable, mark, has_gaps=bool(has_gaps.any()))
    sheet = Sheet(pd.DataFrame(grid, columns=names, dtype=object), writing, lines)
    if not sheet.numeric.any():
        sheet.numeric = np.array([sheet.cells(column).is_number.any() for column in range(len(names))])
    if not sheet.numeric.any():
        last = sheet.top(len(names) - 1)
        cure = why_not_numbers(last) or " Put a group, in round brackets, around just the number."
        raise ValueError(f"--pattern gives {last[0][:40]!r} on line {lines[0]}, which is no number.{cure}")
    return sheet


def _matches(pattern: re.Pattern[str], text: str) -> tuple[Array, Array, bool]:
    """The cells, with None for a group that took no part; each row's line; and whether the last cell ends the text."""
    cells: list[str | None] = []
    lines = array("q")
    line = 1
    position = end = 0
    for match in pattern.finditer(text):
        row = match.groups() or (match[0],)
        # A pattern such as \d* also matches the nothing between any two letters.
        if not match[0] and not any(row):
            continue
        start, end = match.span(match.lastindex or 0)
        line += text.count("\n", position, start)
        position = max(position, start)
        lines.append(line)
        cells += row
    grid = np.array(cells, dtype=object).reshape(len(lines), max(pattern.groups, 1))
    return grid, np.array(lines), end == len(text)
