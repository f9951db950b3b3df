"""Refusals, counts and lists, and text on its way to a terminal. It needs only the standard library."""

import os
import re
from collections.abc import Iterable
from typing import Any, TextIO
from unicodedata import category, combining, east_asian_width

# Refusals that an option can always get round. ``main`` adds that option to their message.


class UnknownFormError(ValueError):
    """The readings cannot be found in a text. ``--pattern`` can say where they are."""


class TimesError(ValueError):
    """The times cannot be used. ``--time none`` does without them."""


# Text for a terminal.

_USUAL_WIDTH = 80
_LEAST_WIDTH = 20
_INDENT = "  "
# An option stays on one line with its value, so that it can be copied.
_WORD = re.compile(r"--[a-z-]+ (?:'[^']*'|none\b|[^a-zA-Z\s]+)\S*|[^ ]+")


def width_of(stream: TextIO) -> int | None:
    """In characters. None for a pipe or a file, unless COLUMNS is set."""
    stated = os.environ.get("COLUMNS", "")
    if stated.isdecimal() and int(stated):
        return max(int(stated), _LEAST_WIDTH)
    if not stream.isatty():
        return None
    try:
        return max(os.get_terminal_size(stream.fileno()).columns or _USUAL_WIDTH, _LEAST_WIDTH)
    except OSError:
        return _USUAL_WIDTH


def length(text: str) -> int:
    """On the screen, where a Chinese character takes two places and an accent none."""
    if text.isascii():
        return len(text)
    return sum(2 if east_asian_width(each) in "WF" else 1 for each in text if not combining(each))


def wrapped(sentence: str, width: int | None, indent: str = _INDENT) -> str:
    """Over as many lines as it needs. A word that is longer than a line is left whole."""
    if width is None or length(sentence) <= width:
        return sentence
    first, *rest = _WORD.findall(sentence) or [""]
    lines = [first]
    for word in rest:
        if length(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(indent + word)
    return "\n".join(lines)


def printable(text: object) -> str:
    """Text from a file with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(each if each.isprintable() or category(each) == "Zs" else repr(each)[1:-1] for each in str(text))


def as_options(advice: str) -> str:
    """The library's advice names arguments, which are options here."""
    advice = re.sub(r"(?<=ive )limits=\((\S+), (\S+)\)", r"--limits \1 \2", advice)
    advice = re.sub(r"Leave (outliers|correlation) at 'auto'", r"Leave out --\1", advice)
    advice = re.sub(r"(?<=pass )counter(=True)?", "--counter", advice)
    arguments = "delta|sigma|noise|period|limits|outliers|dither_gain|dither"
    named = rf'\b([Gg]ive|[Pp]ass) ({arguments})\b(?:="?([-+\w.]*\w)"?)?'
    return re.sub(named, _as_option, advice)


def _as_option(match: re.Match[str]) -> str:
    verb, argument, value = match.groups("")
    return f"{verb} --{argument.replace('_', '-')} {value}".rstrip()


# Counts and lists, as they are written in notes and errors.


def listed(noun: str, items: Iterable[str], most: int = 8) -> str:
    items = list(items)
    plural = "s" if len(items) > 1 else ""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return f"{noun}{plural} {', '.join(items[:most])}{more}"


def counted(n: int, noun: str, plural: str = "") -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def at_lines(lines: Any) -> str:
    """An array of their numbers, in which each run is named by its ends."""
    (before_a_gap,) = (lines[1:] > lines[:-1] + 1).nonzero()
    runs = zip([lines[0], *lines[before_a_gap + 1]], [*lines[before_a_gap], lines[-1]], strict=True)
    text = listed("line", (f"{first}-{last}" if last > first else str(first) for first, last in runs))
    return text.replace("line ", "lines ") if len(lines) > 1 else text
