"""Choose how to read a text: as JSON, as a delimited table, or as a log."""

import re
from argparse import Namespace

import numpy as np

from skdither._cli.files.cells import UNIT
from skdither._cli.files.large import read_large
from skdither._cli.files.layout import NotATableError, Table, find_table
from skdither._cli.files.log import Log, read_log
from skdither._cli.files.records import read_json
from skdither._cli.files.sheet import Sheet
from skdither._cli.files.splitting import SINGLE_COLUMN, SPACE
from skdither._readings.written_times import TIME

_LARGE = 1_000_000
_KEYED = re.compile(r"[^\W\d][\w\]\"']*\s*[:=]\s*[+-]?[\d.]|->")
_HIDDEN_NUMBER = re.compile(r"([^\W\d]\w*[\]\"']?\s*[:= ]|->|[(\[{])\s*[+-]?\.?\d|\d\s*[)\]}]|^\W*\s[+-]?\d")
_LOOSE_SIGN = re.compile(r"(?<![^\s:=,;|(A-Z])([+\-−]) +(?=\.?\d)")
_PLAIN_NUMBER = re.compile(r"(?<![\w.])\.?\d")


def read_text(text: str, options: Namespace, notes: list[str]) -> Sheet:
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    if (sheet := read_json(text, notes)) is not None:
        return sheet
    text, one_line = (text, False) if options.across_rows or options.header else _unfold(text)
    sheet = read_large(text, options, notes, _choose) if len(text) > _LARGE else None
    sheet = sheet or _choose(text.split("\n"), options, notes)[0]
    if one_line:
        notes.append("The one line of numbers was read as one quantity, a number to a row.")
        sheet.lines = None
    return sheet


def _unfold(text: str) -> tuple[str, bool]:
    """One long line of numbers as a column, under any title."""
    if re.match(r"(.*\n){9}", text):
        return text, False
    title, _, line = text.strip().rpartition("\n")
    if re.search(r"(?m)^\W*\d", title):
        return text, False
    line = line[re.match(r"([^\W\d][\w ]*[:=])?\s*[\[(]?", line).end() :].rstrip("]) ")  # type: ignore[union-attr]
    gaps = {r"[;\t]": ";\t", ", ": ",", " ": " ", ",": ","}
    pattern = next((each for each in gaps if len(re.findall(each, line[:5000])) >= 4), None)
    if pattern is None or len(re.findall(pattern, title)) >= 4:
        return text, False
    if pattern == " ":
        line = re.sub(rf" ({UNIT})(?= |$)", r"\1", line)
    return "\n".join(filter(None, [title, line.translate(dict.fromkeys(map(ord, gaps[pattern]), "\n")), "\n"])), True


def _choose(lines: list[str], options: Namespace, notes: list[str]) -> tuple[Sheet, Table | None]:
    """The table, unless there is none or it would lose or pool what a log keeps apart."""
    lines = _join_signs(lines, notes)
    try:
        table = find_table(list(lines), options)
    except ValueError as error:
        log = None if options.header else read_log(lines, options) if _looks_worded(lines, error) else None
        if log is None:
            raise
    else:
        log = read_log(lines, options) if not options.header and _is_doubtful(table, lines, options) else None
        if log is None or not _is_better(log, table, lines, options):
            notes += table.notes(len(table.sheet.lines))
            return table.sheet, table
    notes += log.notes
    return log.sheet, None


def _sample(lines: list[str]) -> list[str]:
    return [line[:1000] for line in lines[:: len(lines) // 200 + 1] if re.search(r"\d", line)]


def _looks_worded(lines: list[str], error: ValueError) -> bool:
    """Whether a text that failed as a table may be a log. Bare numbers that are ambiguous stay refused."""
    sample = _sample(lines)
    worded = sum(bool(_KEYED.search(line) or re.search(rf"{TIME}.*\d", line)) for line in sample) > len(sample) / 2
    untitled = worded and (re.search(r"\d", next(filter(None, lines))) or _KEYED.search(sample[-1]))
    return isinstance(error, NotATableError) or bool(untitled)


def _is_doubtful(table: Table, lines: list[str], options: Namespace) -> bool:
    """A table of bare numbers is trusted, and so is one with a header. Between spaces, a title may pass for one."""
    if table.has_header and table.separator not in (SPACE, SINGLE_COLUMN):
        return not table.sheet.numeric[0] and bool(re.match(rf"\s*([(\[]|{TIME} ->)", lines[table.sheet.lines[-1] - 1]))
    return not options.across_rows and not table.sheet.is_plain


def _is_better(log: Log, table: Table, lines: list[str], options: Namespace) -> bool:
    sheet, spaced = table.sheet, table.separator in (SPACE, SINGLE_COLUMN)
    keyed = bool(_KEYED.search(lines[sheet.lines[-1] - 1]))
    named = table.has_header and not keyed and not re.match(r"\s*[(\[]", lines[sheet.lines[-1] - 1])
    for column in [] if named else np.flatnonzero(~sheet.numeric).tolist():
        texts = {re.sub(TIME, "", text) for text in sheet.text(column, slice(200))}
        # A number that never repeats, as in "[0.123]", is a clock and no loss.
        is_clock = column == 0 and len(texts) == min(len(sheet.lines), 200) and sheet.text(0, slice(1))[0][-1:] == "]"
        n_hidden = sum(bool(_HIDDEN_NUMBER.search(text)) for text in texts)
        if not is_clock and n_hidden > max(len(texts) / 2, 1 - log.has_decimal_commas):
            return True
    if options.by:
        return False
    if log.n_shapes > 1:
        channels = spaced and not named and any(re.search(r"\d|^.$", name) for name in log.sheet.names)
        numbers = [log.sheet.rough_numbers(column) for column in np.flatnonzero(log.sheet.numeric).tolist()]
        return keyed or channels or max(map(np.fmin.reduce, numbers)) > min(map(np.fmax.reduce, numbers))
    # Lines that the log leaves out: settings and restarts among worded lines, or lines cut short among cells.
    odd = np.setdiff1d(sheet.lines, log.sheet.lines)
    if table.separator == SINGLE_COLUMN:
        return not len(odd) and sheet.has_several_units
    if spaced or keyed or not len(odd):
        return len(odd) > 0 and not named
    n_separators = [lines[number - 1].count(table.separator) for number in (*odd, log.sheet.lines[0])]
    return max(n_separators[:-1]) < n_separators[-1] and odd[0] < log.sheet.lines[-1]


def _join_signs(lines: list[str], notes: list[str]) -> list[str]:
    """Balances pad between the sign and the digits. A dash may also part two fields, or stand for a missing one."""
    loose = {index: match for index, line in enumerate(lines) if " " in line and (match := _LOOSE_SIGN.search(line))}
    counts = [len(_PLAIN_NUMBER.findall(line)) for line in _sample(lines)] if loose else []
    usual = max(set(counts), key=counts.count, default=0)
    loose = {index: match for index, match in loose.items() if len(_PLAIN_NUMBER.findall(lines[index])) == usual}
    if not loose:
        return lines
    match = next(reversed(loose.values()))
    before, after = match.string[: match.start()], match.string[match.end() :]
    is_bullet = {each[0][0] for each in loose.values()} == {"+"} and len(loose) > 0.9 * len(lines)
    # A header may have a name for the dash, as a column of its own between two numbers.
    is_named = not re.search(r"\d", lines[0]) and len(lines[0].split()) == len(match.string.split())
    if (is_bullet and re.search(r"(^| )$", before)) or (is_named and re.search(r"\d +$", before)):
        return lines
    is_sign = (
        any(each[1] == "+" or len(each[0]) > 2 for each in loose.values())
        or re.search(r"(^|[:=,;|(\tA-Z])$|(^|[:=,;|(\t]) +$", before)
        or re.match(r"[\d.,]+ *([km]?g|ct|oz|lb)\b", after)
        or sum(not _LOOSE_SIGN.search(line) for line in _sample(lines)) > 0.1 * len(counts) + 2
    )
    role = "a sign" if is_sign else "a separator"
    notes.append(f"Took the {match[1]!r} before a space on line {max(loose) + 1} as {role}.")
    return [_LOOSE_SIGN.sub(r"\1", line) if index in loose and is_sign else line for index, line in enumerate(lines)]
