"""Take the lines of a log apart into their time, their numbers and the wording around those."""

import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from sys import intern
from typing import Self

import numpy as np

from skdither._cli.files.forms import form_of
from skdither._types import Array

_MOST_NUMBERS = 2_000
"""A line with more is a dump of an array, and no entry of a log."""
Wording = tuple[str, ...]
"""The texts before, between and after the numbers of a line. A time in them is replaced by a bar."""


@dataclass(frozen=True)
class Rows:
    """Lines that hold equally many numbers, in the order of the file."""

    lines: Array
    times: Array
    values: Array
    """As text, with a row for each line."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(self.lines[rows], self.times[rows], self.values[rows])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        lines = np.concatenate([part.lines for part in parts])
        times = np.concatenate([part.times for part in parts])
        values = np.concatenate([part.values for part in parts])
        return cls(lines, times, values).take(np.argsort(lines, kind="stable"))


class _Form:
    """Where the lines of one form have their texts, their time and their numbers."""

    def __init__(self, example: str, texts: list[list[slice]], times: list[slice], values: list[slice]) -> None:
        self._texts, self.times, self.values = texts, times, values
        wording = self._cut_wording(example)
        # Names such as AIN0 and AIN1 have one form, so those must be read from each line.
        self._shared_wording = None if re.search(r"\d", "".join(wording)) else wording

    def wording_of(self, line: str) -> Wording:
        return self._shared_wording or self._cut_wording(line)

    def _cut_wording(self, line: str) -> Wording:
        line += "\n"
        return tuple(["|".join([line[place] for place in places]) for places in self._texts])


class _Entries:
    """What has been found so far on the lines of one wording."""

    def __init__(self) -> None:
        self.lines = array("q")
        self.times: list[str] = []
        self.values: list[str] = []

    def as_rows(self) -> Rows:
        values = np.array(self.values, dtype=object).reshape(len(self.lines), -1)
        return Rows(np.array(self.lines), np.array(self.times, dtype=object), values)


def rows_by_wording(lines: list[str], token: re.Pattern[str]) -> dict[Wording, Rows]:
    """The first group of ``token`` matches a time, and the second a number. Lines without a number are left out."""
    found: dict[Wording, _Entries] = defaultdict(_Entries)
    forms: dict[bytes, _Form] = {}
    for number, line in enumerate(lines, 1):
        key = form_of(line)
        if key not in forms:
            forms[key] = _take_apart(line, token)
        form = forms[key]
        if form.values:
            entries = found[form.wording_of(line)]
            entries.lines.append(number)
            entries.times.append(" ".join([line[place] for place in form.times]))
            # Readings repeat, and equal texts can share their memory.
            entries.values += [intern(line[place]) for place in form.values]
    return {wording: entries.as_rows() for wording, entries in found.items()}


def _take_apart(line: str, token: re.Pattern[str]) -> _Form:
    texts: list[list[slice]] = [[]]
    times: list[slice] = []
    values: list[slice] = []
    end = 0
    for match in islice(token.finditer(line + "\n"), _MOST_NUMBERS):
        texts[-1].append(slice(end, match.start()))
        end = match.end()
        if match[1] is None:
            values.append(slice(*match.span()))
            texts.append([])
        elif not any(":" in line[place] for place in times):
            # A date may stand apart from its time of day. Any later time is not the line's own.
            times.append(slice(*match.span()))
    texts[-1].append(slice(end, None))
    return _Form(line, texts, times, values if len(values) < _MOST_NUMBERS else [])
