"""Numbers such as 1,013.25, whose mark between the thousands would be taken to part two numbers."""

import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from skdither._cli.files.cells import UNIT
from skdither._cli.files.forms import Span, replace_spans
from skdither._readings.written_times import TIME

_N_SAMPLED = 2000
_MOST_TITLE_LINES = 50
# A point by itself, as in 1.013, is never taken to part two numbers.
_GROUPED = re.compile(
    r"(?<![\w.'])(?<!\d,)(?P<head>[1-9]\d{0,2}(?P<mark>[,.'’ \xa0\u202f])(?:\d{3}(?P=mark))*)(?P<tail>\d{3})"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+)?(?![.,']?\d)"
)
_NOT_AT_STAKE = re.compile(rf'{TIME}|"[^"]*"(?![^"]*[:=])')
"""Times, and cells in quotes, which are never split."""
_SURE_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(0,\d+|\d+,(\d\d?|\d{4,}))(?![.,]?\d)")
_LEAST_CARRY = 200
"""When the thousands change, the last three digits leap. Unrelated ones differ by about 300, and a carry is more."""
Places = dict[tuple[str, str], list[tuple[int, re.Match[str]]]]
"""For each wording before a number, and each mark: the lines that have such a number, and the matches."""


def join_thousands(lines: list[str], options: Namespace, notes: list[str]) -> list[str]:
    """With ``--decimal``, take such marks out. Otherwise refuse them, or note them if they may part two cells."""
    joined = set()
    for (before, mark), found in _find(lines).items():
        if mark == options.decimal or not _could_be_one_number(before, mark, found, lines):
            continue
        index, match = found[0]
        doubt = f"Line {index + 1} has {match[0]!r}, where the {mark!r} could set off thousands."
        if options.decimal:
            joined.add((before, mark))
            notes.append(f"Took the {mark!r} in {match[0]!r}, on line {index + 1}, to set off thousands.")
        elif _is_named(before) or _is_padded(found) or re.match(rf" ?{UNIT}", match.string[match.end() :]):
            raise ValueError(f"{doubt} {_cure(before, match)}")
        elif match["fraction"] or match[0].count(mark) > 1:
            notes.append(f"{doubt} It was taken to part two numbers. {_cure(before, match)}")
    return replace_spans(lines, partial(_marks, joined), "") if joined else lines


def _candidates(line: str) -> list[tuple[tuple[str, str], re.Match[str]]]:
    masked = _NOT_AT_STAKE.sub(lambda match: "0" + " " * (len(match[0]) - 1), line)
    return [((_wording_before(match), match["mark"]), match) for match in _GROUPED.finditer(masked)]


def _wording_before(match: re.Match[str]) -> str:
    """The text back to the number before, which tells this quantity from the others."""
    return " ".join(re.split(r"\d", match.string[: match.start()])[-1].rstrip("+-−").split())


def _find(lines: list[str]) -> Places:
    places: Places = defaultdict(list)
    for index in range(0, len(lines), len(lines) // _N_SAMPLED + 1):
        for key, match in _candidates(lines[index][:1000]):
            places[key].append((index, match))
    return places


def _marks(joined: set[tuple[str, str]], line: str) -> Iterator[Span]:
    for key, match in _candidates(line):
        for place in range(*match.span("head")) if key in joined else ():
            if line[place] == match["mark"]:
                yield place, place + 1


def _is_named(before: str) -> bool:
    return bool(re.search(r"([:=]|[^\W\d])$", before))


def _is_padded(found: list[tuple[int, re.Match[str]]]) -> bool:
    """Few programs write a reading as 013, but thousands need their zeros."""
    return any(re.search(r"\D0", match["head"] + match["tail"]) for _, match in found)


def _could_be_one_number(before: str, mark: str, found: list[tuple[int, re.Match[str]]], lines: list[str]) -> bool:
    if len({match[0] for _, match in found}) < 2 or not _changes_by_carrying(found):
        return False
    index, match = found[0]
    line = match.string
    if mark == ".":
        is_whole_millions = match[0].count(".") == 2
        return _is_named(before) and bool(match["fraction"] or is_whole_millions)
    is_keyed = before.endswith((":", "="))
    # Between better separators the whole number is one cell, and the sheet reads it.
    if not is_keyed and (
        re.search(r"[;\t|]", line) or (mark not in ", " and not re.search(r"\S\s|>", line[: match.start()]))
    ):
        return False
    if mark == " ":
        return is_keyed or _is_padded(found)
    if mark == ",":
        is_decimal = not match["fraction"] and any(map(_SURE_DECIMAL_COMMA.search, _near(lines, index)))
        return not is_decimal and not _has_header(lines, index)
    return True


def _changes_by_carrying(found: list[tuple[int, re.Match[str]]]) -> bool:
    """Two readings change independently. The thousands of one number change only as the rest rolls over."""
    heads = np.array([match["head"] for _, match in found])
    tails = np.array([int(match["tail"]) for _, match in found])
    leaps = np.abs(np.diff(tails))[heads[1:] != heads[:-1]]
    return not len(leaps) or bool(np.median(leaps) > _LEAST_CARRY)


def _near(lines: list[str], index: int) -> list[str]:
    return [re.sub(TIME, "", line[:1000]) for line in lines[index : index + _MOST_TITLE_LINES]]


def _has_header(lines: list[str], index: int) -> bool:
    """Whether a line of names above has a comma for each of this line's."""
    names = (line for line in lines[: min(index, _MOST_TITLE_LINES)] if not re.search(r"\d,\d", line))
    return any(line.count(",") == lines[index].count(",") and not re.search(r"[:=] *\d", line) for line in names)


def _cure(before: str, match: re.Match[str]) -> str:
    mark, fraction = match["mark"], match["fraction"]
    decimal = fraction[0] if fraction else "," if mark == "." else "."
    cure = f"If it does, give --decimal {decimal} to read one number."
    if mark == "," and not fraction and match[0].count(",") == 1:
        cure += " For decimals, give --decimal , instead."
    if _is_named(before) or mark not in ", ":
        return f"{cure} For several numbers, pick them out with --pattern."
    return f"{cure} For several numbers, give --sep {'space' if mark == ' ' else ','} instead."
