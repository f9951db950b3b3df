"""What a column of a file is for, by its name and by the course of its numbers."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from skdither._cli.files.sheet import Sheet, listed
from skdither._cli.names import STAMPS, names_a_time, names_an_index, words
from skdither._types import Array

MOST_CHANNELS = 64
_N_COMPARED = 50_000
_COUNTS = {*words("count counts n freq frequency occurrences hits tally anzahl")}
_SETTINGS = {*words("run trial set setpoint nominal target reference gain id mean average std")}


def find(sheet: Sheet, name: str, option: str) -> int:
    if len(found := _find_all(sheet, name, option)) > 1:
        raise ValueError(f"{option} takes one column, but {name!r} fits {len(found)}.")
    return found[0]


def find_each(sheet: Sheet, names: list[str] | None, option: str) -> list[int]:
    return list(dict.fromkeys(column for name in names or () for column in _find_all(sheet, name, option)))


def _find_all(sheet: Sheet, name: str, option: str) -> list[int]:
    """By exact name, else by name in any case, else by number or range of numbers, else by pattern."""
    if name in sheet.names:
        return [sheet.names.index(name)]
    wanted, names = " ".join(name.casefold().split()), [" ".join(each.casefold().split()) for each in sheet.names]
    if names.count(wanted) == 1:
        return [names.index(wanted)]
    span = re.fullmatch(r"(\d+)(?:-(\d+))?", wanted)
    if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
        return list(range(int(span[1]) - 1, int(span[2] or span[1])))
    found = [column for column, each in enumerate(names) if re.search(r"[*?\[]", wanted) and fnmatchcase(each, wanted)]
    keys = [column for column in range(len(names)) if key_before(sheet, column) == name]
    if not found + keys and name in sheet.other_names:
        return [sheet.other_names[name]]
    if not found + keys:
        raise ValueError(f"{option} {name!r} is not in the file, which has {all_names(sheet)}.")
    return found or keys[:1]


def all_names(sheet: Sheet) -> str:
    return listed("column", map(repr, sheet.names), 30)


def key_before(sheet: Sheet, column: int) -> str:
    """In "ADC: 514" the key is a column of its own."""
    return "" if column == 0 or sheet.numeric[column - 1] else sheet.top(column - 1)[0].rstrip(":=")


def label_column(sheet: Sheet) -> int | None:
    """The first column, if it names or numbers the rows. Rows in rising order make every column look like that."""
    if not sheet.numeric[0]:
        return 0
    numbered = len(sheet.names) > 1 and is_index(sheet, 0)
    return 0 if numbered and (names_an_index(sheet.names[0]) or not is_index(sheet, 1)) else None


def changes(sheet: Sheet, column: int) -> Array:
    """From row to row. In a long file, those at its start, middle and end show the course of a column."""
    values = sheet.rough_numbers(column)
    parts = [values]
    if len(values) > 3 * _N_COMPARED:
        parts = [values[:_N_COMPARED], values[len(values) // 2 :][:_N_COMPARED], values[-_N_COMPARED:]]
    return np.concatenate([np.diff(part[np.isfinite(part)]) for part in parts])


def keeps_pace(steps: Array, slack: float) -> bool:
    """Whether nearly all steps are the usual one. A counter may skip, wrap or start again."""
    usual = np.median(steps) if len(steps) else 0
    return bool(usual and np.mean(np.abs(steps - usual) <= slack * abs(usual)) >= 0.9)


def ticks_on(steps: Array) -> bool:
    """Whether nearly every step is up, and they do not shrink or grow smoothly as those of a warm-up do."""
    jitter, spread = np.median(np.abs(np.diff(steps))), np.median(np.abs(steps - np.median(steps)))
    return bool(np.mean(steps > 0) >= 0.9 and jitter + 1e-6 * np.median(steps) >= 0.5 * spread)


def take_turns(values: Array) -> bool:
    n = len(pd.unique(values[: 2 * MOST_CHANNELS]))
    return bool(1 < n <= min(len(values) / 3, MOST_CHANNELS) and (values[n:] == values[:-n]).all())


def is_index(sheet: Sheet, column: int, is_last_hope: bool = False) -> bool:
    """Whether a column counts or times the rows: by its name, or as an exact counter. Rising is no reason."""
    name, values, steps = sheet.names[column], sheet.rough_numbers(column), changes(sheet, column)
    moves, from_start, named = steps[steps != 0], values[0] in (0, 1), len(sheet.names) > 1
    if named and (STAMPS & {*words(name)} or re.match(r"(?i)index$|unnamed", name)):
        return True
    n_one_way = max((moves > 0).sum(), (moves < 0).sum())
    if named and names_an_index(name) and n_one_way >= (0.75 if len(moves) >= 6 else 1) * len(moves) > 0:
        return True
    if is_last_hope:
        # With no other readings in the file, only a count of the rows is a counter.
        return bool(from_start and len(steps) > 1 and (steps == 1).all())
    # A microcontroller prints its count of milliseconds with no name.
    counts_ticks = not words(name) and len(steps) >= 7 and not (steps % 1).any() and ticks_on(steps - 1)
    counts_channels = from_start and take_turns(values) and set(np.diff(np.unique(values))) == {1}
    return bool(counts_ticks or counts_channels) or (len(steps) >= (2 if from_start else 4) and keeps_pace(steps, 0.01))


def is_named_a_count(sheet: Sheet, column: int) -> bool:
    return bool({"count", "counts", "counter"} & {*words(sheet.names[column])})


def counts_column(sheet: Sheet, columns: list[int], group: Array | None, notes: list[str]) -> int | None:
    """If two columns are a histogram, the one with the counts. Without a name that says so, it is only suspected."""
    for column, other in (columns, columns[::-1]) if len(columns) == 2 else ():
        counts, values = sheet.rough_numbers(column), sheet.rough_numbers(other)
        present = ~np.isnan(counts + values)
        counts, values = counts[present], values[present]
        pairs = pd.DataFrame({"value": values, "group": None if group is None else group[present]})
        if not present.any() or (counts < 0).any() or (counts % 1).any() or pairs.duplicated().any():
            continue
        order, name = np.argsort(values), sheet.names[other].lower()
        in_order = group is not None or (np.diff(order) == 1).all() or (np.diff(order) == -1).all()
        is_dense = np.ptp(values) < 2 * len(values) * np.diff(values[order]).min(initial=np.inf)
        if not (in_order or (is_dense and (np.diff(counts) <= 0).all())) or names_a_time(sheet.names[other]):
            continue
        is_numbered = name == "t" or (names_an_index(name) and not name.endswith("index"))
        if _COUNTS & {*words(sheet.names[column])} and not is_numbered and not (np.diff(counts) == 1).all():
            return column
        # A histogram rises to one peak and falls again. Small counts scatter by their root, which roughens it.
        shape = np.concatenate([[0], counts[order], [0]])
        low_ends = column < other or len(counts) < 4 or max(shape[1], shape[-2]) < 0.6 * counts.max()
        if counts.max() > 2 * counts.min() + 3 and low_ends:
            doubt = f"Column {column + 1} may count how often each value in column {other + 1} was read."
            doubt += f" Give --counts {column + 1} if so, or else name the readings with --column."
            one_peak = np.abs(np.diff(shape)).sum() < 2.6 * counts.max() + 2 * np.sqrt(counts.max())
            if one_peak and not words(sheet.names[column]) and not is_numbered:
                raise ValueError(doubt)
            notes.append(doubt)
    return None


def not_readings_of_a_row(sheet: Sheet, columns: list[int]) -> list[int]:
    """With a quantity to a row: the columns, such as a run number or a set point, that are not among its readings."""
    stems = {column: re.sub(r"[\W\d_]+", "", sheet.names[column]).lower() for column in columns}
    numbered = pd.Series([stems[column] for column in columns if re.search(r"\d", sheet.names[column])]).value_counts()
    family = set(numbered.index[numbered > 1]) - {""}
    strangers = [column for column in columns if stems[column] not in family]
    odd = [column for column in strangers if family or _SETTINGS & {*words(sheet.names[column])}]
    rest = [column for column in columns if column not in odd]
    # Whatever its name, a leading column is none if it is far from the others in most rows.
    while len(rest) > 3 and not family:
        first, *others = (sheet.rough_numbers(column) for column in rest[:1] + rest[len(rest) // 2 :][:20])
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        if not np.mean(np.maximum(low - first, first - high) > 3 * np.nanmax(high - low)) > 0.5:
            break
        odd.append(rest.pop(0))
    return odd if rest else []
