"""A file's columns: what their names say, which the user means, and which only count or time the rows."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from skdither._cli.messages import listed
from skdither._cli.sheet import Sheet
from skdither._readings import FLOAT_SLACK
from skdither._types import Array

MOST_CHANNELS = 64
FEWEST_STEPS = 7
"""From row to row. Noisy readings rise so many times in a row by chance once in 40,000."""
JITTER = 0.15
"""A logger's steps of time are within this share of the usual one."""
_EXACT = 0.01
"""The same for a counter, or a clock that was printed with few digits."""
_NEARLY_ALL = 0.9
"""Of the steps. A counter may skip, wrap or start again."""
_MOSTLY, _FEWEST_FOR_MOSTLY = 0.75, 6
"""Of the moves. Under a counter's name, so many must go one way; or all of them, if they are fewer than that."""
_FEWEST_TURNS = 3
_N_COMPARED = 50_000
_MOST_LISTED = 30


def find(sheet: Sheet, name: str, option: str) -> int:
    found = _find_all(sheet, name, option)
    if len(found) > 1:
        raise ValueError(f"{option} takes one column, but {name!r} fits {len(found)}.")
    return found[0]


def find_each(sheet: Sheet, names: list[str] | None, option: str) -> list[int]:
    return list(dict.fromkeys(column for name in names or () for column in _find_all(sheet, name, option)))


def _find_all(sheet: Sheet, name: str, option: str) -> list[int]:
    """By exact name, else by name in any case, else by number or range of numbers, else by pattern."""
    if name in sheet.names:
        return [sheet.names.index(name)]
    wanted = _folded(name)
    names = list(map(_folded, sheet.names))
    if names.count(wanted) == 1:
        return [names.index(wanted)]

    span = re.fullmatch(r"(\d+)(?:-(\d+))?", wanted)
    if span:
        first = int(span[1])
        last = int(span[2] or first)
        if 1 <= first <= last <= len(names):
            return list(range(first - 1, last))
    if re.search(r"[*?\[]", wanted):
        matching = [column for column, each in enumerate(names) if fnmatchcase(each, wanted)]
        if matching:
            return matching

    if name in sheet.other_names:
        return [sheet.other_names[name]]
    raise ValueError(f"{option} {name!r} is not in the file, which has {all_names(sheet)}.")


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def all_names(sheet: Sheet) -> str:
    return listed("column", map(repr, sheet.names), _MOST_LISTED)


def changes(sheet: Sheet, column: int) -> Array:
    """From row to row. In a long file, those at its start, middle and end show the course of a column."""
    values = sheet.rough_numbers(column)
    parts = [values]
    if len(values) > 3 * _N_COMPARED:
        parts = [values[:_N_COMPARED], values[len(values) // 2 :][:_N_COMPARED], values[-_N_COMPARED:]]
    return np.concatenate([np.diff(part[np.isfinite(part)]) for part in parts])


def keeps_pace(steps: Array, slack: float) -> bool:
    """Whether nearly all steps are the usual one, to within that share of it."""
    usual = np.median(steps) if len(steps) else 0
    return bool(usual and np.mean(np.abs(steps - usual) <= slack * abs(usual)) >= _NEARLY_ALL)


def ticks_on(steps: Array) -> bool:
    """Whether nearly every step is up, and they do not shrink or grow smoothly as those of a warm-up do."""
    if len(steps) < FEWEST_STEPS:
        return False
    usual = np.median(steps)
    spread = np.median(np.abs(steps - usual))
    # If the steps differ only at random, neighbours differ about as much as any two do.
    jitter = np.median(np.abs(np.diff(steps))) + FLOAT_SLACK * usual
    return bool(np.mean(steps > 0) >= _NEARLY_ALL and jitter >= 0.5 * spread)


def take_turns(values: Array) -> bool:
    """Whether a few values come round again and again in one order, as the numbers of channels do."""
    n_channels = len(pd.unique(values[: 2 * MOST_CHANNELS]))
    are_few = 1 < n_channels <= min(len(values) / _FEWEST_TURNS, MOST_CHANNELS)
    return are_few and bool((values[n_channels:] == values[:-n_channels]).all())


def is_index(sheet: Sheet, column: int) -> bool:
    """Whether a column counts or times the rows: by its name, or as an exact counter. Rising is no reason."""
    steps = changes(sheet, column)
    if _is_index_by_name(sheet, column, steps):
        return True
    values = sheet.rough_numbers(column)
    from_start = values[0] in (0, 1)
    # A microcontroller prints its count of milliseconds with no name. Unlike readings, that rises by more than one.
    counts_ticks = not words(sheet.names[column]) and not (steps % 1).any() and ticks_on(steps - 1)
    counts_channels = from_start and take_turns(values) and set(np.diff(np.unique(values))) == {1}
    fewest_even_steps = 2 if from_start else 4
    counts_evenly = len(steps) >= fewest_even_steps and keeps_pace(steps, _EXACT)
    return bool(counts_ticks or counts_channels or counts_evenly)


def is_surely_an_index(sheet: Sheet, column: int) -> bool:
    """By its name, or as the numbers of the rows. Any other even ramp may be readings, if the file has no others."""
    return numbers_the_rows(sheet, column) or _is_index_by_name(sheet, column, changes(sheet, column))


def numbers_the_rows(sheet: Sheet, column: int) -> bool:
    steps = changes(sheet, column)
    return bool(sheet.rough_numbers(column)[0] in (0, 1) and len(steps) > 1 and (steps == 1).all())


def _is_index_by_name(sheet: Sheet, column: int, steps: Array) -> bool:
    if len(sheet.names) == 1:
        return False
    name = sheet.names[column]
    if _STAMPS & {*words(name)} or re.match(r"(?i)index$|unnamed", name):
        return True
    # A name such as "time" or "count" may also stand over readings, so the numbers must agree.
    moves = steps[steps != 0]
    n_one_way = max((moves > 0).sum(), (moves < 0).sum())
    share = _MOSTLY if len(moves) >= _FEWEST_FOR_MOSTLY else 1
    return names_an_index(name) and bool(n_one_way >= share * len(moves) > 0)


def is_named_a_count(sheet: Sheet, column: int) -> bool:
    return bool({"count", "counts", "counter"} & {*words(sheet.names[column])})


def words(name: str) -> list[str]:
    """The whole words of a name such as ``validated_mm`` or ``SampleTime``."""
    return re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


_STAMPS = {*words("timestamp timestamps stamp date datum datetime epoch")}
_TIMES = _STAMPS | {*words("time times zeit uhrzeit tiempo tempo tijd uptime elapsed millis micros")}
_TIME_UNITS = {*words("t ts s ms us µs ns sec secs second seconds min minute minutes h hour hours day days")}
_COUNTERS = {*words("# no nr num id idx index row seq tick ticks sample frame counter number trial run record scan")}
_LABVIEW_TIME = re.compile(r"X_Value( \(\d+\))?")


def names_a_time(name: str) -> bool:
    """A unit says so only by itself, as m/s is a speed. T, H and S2 may be a temperature, a humidity and a sensor."""
    found = set(words(name))
    is_unit = bool(found) and found <= _TIME_UNITS and not re.search(r"(?i)^[th]$|\d", name)
    return bool(_TIMES & found or is_unit or _LABVIEW_TIME.fullmatch(name))


def names_an_index(name: str) -> bool:
    """In "sample temperature" it is the last word that says what the column holds."""
    return names_a_time(name) or name.lower() in ("n", "i", "k", "count") or bool(_COUNTERS & {*words(name)[-1:]})
