"""What a column of a file is for, by its name and by the course of its numbers."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from skdither._cli.files.sheet import Sheet, listed
from skdither._types import Array


def words(name: str) -> set[str]:
    """The whole words of a name such as ``validated_mm`` or ``SampleTime``."""
    return set(re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


_ALWAYS_AN_INDEX = {"timestamp", "timestamps", "stamp", "date", "datetime", "epoch", "unnamed"}
TIMES = _ALWAYS_AN_INDEX | words("time zeit t ts s ms us ns sec secs seconds min minutes hours millis micros elapsed")
_OFTEN_AN_INDEX = TIMES | words("# n i k no nr id idx row seq tick ticks sample frame count counter number trial run")
_COUNTS = words("count counts n freq frequency occurrences hits tally anzahl")
_SETTINGS = words("run trial set setpoint nominal target reference gain id mean average std")
_MOST_LABELS = 20


def find(sheet: Sheet, name: str, option: str) -> int:
    if len(found := find_all(sheet, name, option)) > 1:
        raise ValueError(f"{option} takes one column, but {name!r} fits {len(found)}.")
    return found[0]


def find_all(sheet: Sheet, name: str, option: str) -> list[int]:
    """By exact name, else by name in any case, else by number or range of numbers, else by pattern."""
    if name in sheet.names:
        return [sheet.names.index(name)]
    wanted, names = " ".join(name.casefold().split()), [" ".join(each.casefold().split()) for each in sheet.names]
    if names.count(wanted) == 1:
        return [names.index(wanted)]
    if (span := re.fullmatch(r"(\d+)(?:-(\d+))?", wanted)) and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(
        names
    ):
        return list(range(int(span[1]) - 1, int(span[2] or span[1])))
    found = [column for column, each in enumerate(names) if re.search(r"[*?\[]", wanted) and fnmatchcase(each, wanted)]
    # In "ADC: 514" the key is a column of its own.
    keys = [
        column + 1
        for column in np.flatnonzero(~sheet.numeric[:-1]).tolist()
        if sheet.text(column, slice(1))[0].rstrip(":=") == name
    ]
    if not found + keys:
        raise ValueError(
            f"{option} {name!r} is not in the file, which has {listed('column', map(repr, sheet.names), 30)}."
        )
    return found or keys[:1]


def label_column(sheet: Sheet) -> int | None:
    """The first column, if it names or numbers the rows. Rows in rising order make every column look like that."""
    if not sheet.numeric[0]:
        return 0
    numbered = len(sheet.names) > 1 and is_index(sheet, 0)
    return 0 if numbered and (_OFTEN_AN_INDEX & words(sheet.names[0]) or not is_index(sheet, 1)) else None


def is_index(sheet: Sheet, column: int) -> bool:
    """Whether a column counts or times the rows: by its name, or by an order that readings would not keep."""
    name, values = sheet.names[column], sheet.rough_numbers(column)
    steps = np.diff(values[np.isfinite(values)])
    if (_ALWAYS_AN_INDEX & words(name) or name.lower() == "index") and len(sheet.names) > 1:
        return True
    moves = steps[steps != 0]
    if not len(moves):
        return False
    named = len(sheet.names) > 1 and (not name.strip() or bool(_OFTEN_AN_INDEX & words(name)))
    counts_from_start = values[0] in (0, 1) and len(steps) > 1 and (steps == 1).all()
    if len(sheet.names) == 1:
        return bool(counts_from_start)
    if (moves > 0).all() or (moves < 0).all():
        return (
            named or counts_from_start or len(moves) >= 7 or (len(steps) >= 4 and np.allclose(steps, steps[0], atol=0))
        )
    # A counter or clock may wrap, or start again for each group.
    return len(moves) >= (6 if named else 16) and max((moves > 0).mean(), (moves < 0).mean()) >= (
        0.75 if named else 0.9
    )


def has_few_labels(sheet: Sheet, column: int) -> bool:
    labels = pd.Series(np.append(sheet.text(column, slice(5000)), sheet.text(column, slice(-5000, None))))
    counts = labels[labels != ""].value_counts()
    return 1 < len(counts) <= _MOST_LABELS and counts.iloc[1] >= 4 and counts.sum() > 0.8 * len(labels)


def counts_column(sheet: Sheet, columns: list[int], group: Array | None) -> int | None:
    """If two columns are a histogram, the one with the counts. Without names it is only suspected, and refused."""
    for column, other in (columns, columns[::-1]) if len(columns) == 2 else ():
        counts, values = sheet.rough_numbers(column), sheet.rough_numbers(other)
        present = ~np.isnan(counts + values)
        counts, values = counts[present], values[present]
        if (
            not present.any()
            or not ((counts >= 0) & (counts % 1 == 0)).all()
            or _OFTEN_AN_INDEX & words(sheet.names[other])
        ):
            continue
        if pd.DataFrame({"value": values, "group": None if group is None else group[present]}).duplicated().any():
            continue
        order = np.argsort(values)
        in_order = group is not None or (np.diff(order) == 1).all() or (np.diff(order) == -1).all()
        by_count = (np.diff(counts) <= 0).all() and np.ptp(values) < 2 * len(values) * np.diff(values[order]).min(
            initial=np.inf
        )
        if words(sheet.names[column]) & _COUNTS and (in_order or by_count) and not (np.diff(counts) == 1).all():
            return column
        # A histogram rises to one peak and falls again, where readings beside a counter would scatter.
        shape = np.concatenate([[0], counts[order], [0]])
        low_ends = column < other or len(counts) < 4 or max(shape[1], shape[-2]) < 0.6 * counts.max()
        # Small counts scatter by their square root, which roughens the peak.
        smooth = np.abs(np.diff(shape)).sum() < 2.6 * counts.max() + 2 * np.sqrt(counts.max())
        peaked = smooth and counts.max() > 2 * counts.min() + 3 and low_ends
        if not words(sheet.names[column]) and (in_order or by_count) and peaked:
            raise ValueError(
                f"Column {column + 1} may count how often each value in column {other + 1} was read. "
                f"Give --counts {column + 1} if so, or else name the readings with --column."
            )
    return None


def not_readings_of_a_row(sheet: Sheet, columns: list[int]) -> list[int]:
    """With a quantity to a row: the columns, such as a run number or a set point, that are not among its readings."""
    stems = {column: re.sub(r"[\W\d_]+", "", sheet.names[column]).lower() for column in columns}
    numbered = pd.Series([stems[column] for column in columns if re.search(r"\d", sheet.names[column])]).value_counts()
    family = set(numbered.index[numbered > 1]) - {""}
    odd = [
        column
        for column in columns
        if (family and stems[column] not in family)
        or (words(sheet.names[column]) & _SETTINGS and stems[column] not in family)
    ]
    rest = [column for column in columns if column not in odd]
    # Whatever its name, a leading column is none if it is far from the others in most rows.
    while len(rest) > 3 and not family:
        first, *others = (sheet.rough_numbers(column) for column in rest[:1] + rest[len(rest) // 2 :][:20])
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        if not np.mean(np.maximum(low - first, first - high) > 3 * np.nanmax(high - low)) > 0.5:
            break
        odd.append(rest.pop(0))
    return odd if rest else []
