"""The commands and their options. Nothing here imports more than the standard library."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from skdither import __version__

MOST_TEXT_BYTES = 500_000_000

_FILES = f"text, .gz, .xlsx, Parquet or .npz up to {MOST_TEXT_BYTES // 10**6} MB, or .npy; - for standard input"
_EXAMPLES = {
    "estimate": [
        "skdither estimate log.csv",
        "skdither estimate log.csv --column volts --by channel --format csv",
        "skdither estimate log.csv --column code --dither dac --dither-gain auto --limits 0 1023",
        "skdither estimate w1_slave.txt --pattern 't=(-?\\d+)'",
        "cat log.txt | skdither estimate - --plot fit.png",
    ],
    "smooth": [
        "skdither smooth log.csv --column celsius --plot curve.png",
        "skdither smooth log.csv --by sensor",
        "skdither smooth meter.csv --counter --rounding floor",
    ],
    "edges": ["skdither edges ramp.csv --column code > edges.csv", "skdither estimate log.csv --edges edges.csv"],
    "advise": [
        "skdither advise --delta 50 --sigma 2.16 --n-readings 125",
        "skdither advise --delta 1 --sigma 0.05 --target-rmse 0.01 --no-subtract",
    ],
    "compare": ["skdither compare --ratios 0.004 0.04 0.4 --n-readings 125 --estimators mean midrange alpha"],
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *, examples: list[str], **settings: Any) -> None:
        epilog = "examples:\n  " + "\n  ".join(examples)
        super().__init__(epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"^argument (\S+): (?=must|is)", r"\1 ", message)
        self.exit(2, f"skdither: error: {message}. See '{self.prog} --help'.\n")


def _checked(convert: Callable[[str], Any], is_right: Callable[[Any], object], wanted: str) -> Callable[[str], Any]:
    """A type for argparse, so that a bad value is refused before any file is read."""

    def checked(text: str) -> Any:
        try:
            value = convert(text)
            if is_right(value):
                return value
        except (ValueError, LookupError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}; got {text.strip()!r}")

    return checked


def _number(is_right: Callable[[float], bool], wanted: str, word: str = "") -> Callable[[str], Any]:
    def convert(text: str) -> float | str:
        return text if word and text == word else float(text)

    return _checked(convert, lambda value: value == word or (math.isfinite(value) and is_right(value)), wanted)


def limit(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        cure = "In Python's syntax, a group is named as in (?P<volts>...) and a bracket is matched by \\("
        raise argparse.ArgumentTypeError(f"is no regular expression: {error}. {cure}") from error


_POSITIVE = _number(lambda value: value > 0, "positive")
_SEPARATOR = re.compile(r'tab|\\t|space|none|[^"\r\n\x80-\U0010ffff]')
_THREADS = _checked(int, bool, "a number of threads, or -1 for all cores")
_CLASHES = (
    "--pattern finds the rows and names the columns, so it cannot go with --sep or --header",
    "--across-rows makes each row a quantity, so it cannot go with --by, --dither or --counts",
    "--edges says where each code begins and ends, so it cannot go with --delta",
    "--period is for readings that have no rail, so it cannot go with --limits",
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="skdither",
        description="Recover a value far below one quantizer step from repeated readings, and learn when to dither.",
        examples=[examples[0] for examples in _EXAMPLES.values()],
    )
    parser.add_argument("--version", action="version", version=f"skdither {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options, formats in (
        ("estimate", "Estimate the values behind the readings in a file.", _estimate, ("table", "csv", "json")),
        ("smooth", "Follow a value that moves.", _smooth, ("csv", "json")),
        ("edges", "Find where a converter's codes begin and end.", _edges, ("csv",)),
        ("advise", "Say whether and how to dither, and what error to expect.", _advise, ("text", "json")),
        ("compare", "Compare the estimators on simulated readings.", _compare, ("table", "csv", "json")),
    ):
        command = commands.add_parser(name, help=summary, description=summary, examples=_EXAMPLES[name])
        add_options(command)
        command.add_argument("--format", choices=formats, default=formats[0], help="(default: %(default)s)")
    options = parser.parse_args(_protected(argv))
    given = {name for name, value in vars(options).items() if value is not None and value is not False}
    for clash in _CLASHES:
        option, *others = (name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", clash))
        if option in given and given.intersection(others):
            parser.error(clash)
    if vars(options).get("dither_gain", 1) != 1 and "dither" not in given:
        parser.error("--dither-gain scales the recorded dither, but there is none. Give --dither, with the raw codes")
    if "limits" in given and None not in options.limits and not options.limits[0] < options.limits[1]:
        parser.error("--limits must be LOW and then HIGH")
    return options


def _protected(argv: Sequence[str]) -> list[str]:
    """Keep a pattern or a number such as -1e3 from being taken for an option, and accept ``--limits LOW,HIGH``."""
    words: list[str] = []
    for before, word in zip(["", *argv], argv, strict=False):
        if before == "--pattern":
            words[-1] += f"={word}"
            continue
        parts = re.split("[=,]", word) if "--limits" in (before, word.partition("=")[0]) else [word]
        # argparse takes no word with a space in it for an option.
        words += [
            f" {part}" if re.fullmatch(r"(?i)-([\d.]+(e[+-]?\d+)?|inf(inity)?)", part) else part for part in parts
        ]
    return words


def _estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="+", help=f"{_FILES}; several give one table")
    _readings(parser, _number(math.isfinite, "a number, or auto", "auto"))
    add("--by", action="append", metavar="COLUMN", help="estimate each group of rows apart; repeatable")
    add("--counts", metavar="COLUMN", help="how often each reading occurred, for a histogram")
    add("--edges", metavar="TABLE", help="in place of --delta, the uneven codes that 'skdither edges' found")
    noise = _number(lambda sigma: sigma >= 0, "0 or more, or pooled", "pooled")
    add("--sigma", type=noise, help="the noise before the quantizer, or 'pooled' (default: unknown)")
    share = _number(lambda share: 0 <= share < 1, "a share below 1, or auto", "auto")
    add("--outliers", type=share, default="auto", metavar="SHARE", help="of outliers; 0 for none (default: learnt)")
    add("--correlation", choices=("auto", "none"), default="auto", help="none takes the readings as independent")
    shape = "uniform for clock ticks, encoder counts or unrecorded dither (default: auto, of unknown shape)"
    add("--noise", choices=("auto", "gaussian", "uniform"), default="auto", help=shape)
    add("--across-rows", action="store_true", help="each row is a quantity, with its readings side by side")
    add("--n-jobs", type=_THREADS, default=-1, metavar="N", help="threads (default: one per core)")
    _plot_and_text(parser, "the readings and estimates")


def _smooth(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_FILES)
    _readings(parser, _number(math.isfinite, "a number. To learn it, run estimate where the value is steady"))
    parser.add_argument("--by", action="append", metavar="COLUMN", help="smooth each group of rows apart; repeatable")
    when = "when each row was read, or none for evenly spaced rows (default: the file's time column)"
    parser.add_argument("--time", metavar="COLUMN", help=when)
    noise = _number(lambda sigma: sigma >= 0, "0 or more")
    parser.add_argument("--sigma", type=noise, help="the noise before the quantizer (default: learnt)")
    total = "the readings are a running total, which only rises, except when it starts again"
    parser.add_argument("--counter", action="store_true", help=total)
    _plot_and_text(parser, "the readings, the curve and its rate")
    parser.set_defaults(counts=None, edges=None, across_rows=False, n_jobs=-1)


def _edges(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=_FILES)
    add("--column", help="the raw codes, by name or number from 1 (default: the only one, or one named so)")
    add("--counts", metavar="COLUMN", help="how often each code occurred, for a histogram")
    add("--inputs", metavar="COLUMN", help="the known input for each code; the edges are then in its unit")
    add("--signal", choices=("ramp", "sine"), default="ramp", help="what drove the converter (default: ramp)")
    add("--period", type=_POSITIVE, help="for codes that wrap, under inputs spread evenly over it; the edges' unit")
    _plot_and_text(parser, "the nonlinearity")
    parser.set_defaults(by=None, across_rows=False, n_jobs=-1)


def _readings(parser: argparse.ArgumentParser, gain: Callable[[str], Any]) -> None:
    add = parser.add_argument
    add("--column", action="append", help="readings, by name, number, range (5-104) or pattern ('ADS*'); repeatable")
    add("--delta", type=_POSITIVE, help="the quantizer's step (default: inferred)")
    add("--dither", metavar="COLUMN", help="the dither that was added; the readings are then raw codes")
    scale = "what one unit of the dither adds, in the readings' unit; estimate also takes auto (default: 1)"
    add("--dither-gain", type=gain, default=1.0, metavar="GAIN", help=scale)
    add("--limits", type=limit, nargs=2, metavar=("LOW", "HIGH"), help="the lowest and highest output, or none")
    add("--period", type=_POSITIVE, help="where the readings wrap, such as 360 or 4096")
    add("--rounding", choices=("nearest", "floor"), default="nearest", help="floor if the converter truncates")
    level = _number(lambda level: 0 < level < 1, "between 0 and 1, such as 0.95")
    add("--confidence", type=level, default=0.95, help="of the intervals (default: %(default)s)")


def _plot_and_text(parser: argparse.ArgumentParser, figure: str) -> None:
    image = _checked(str, re.compile(r"(?i).\.(png|svg|pdf)$").search, "a file name that ends in .png, .svg or .pdf")
    parser.add_argument("--plot", type=image, metavar="FILE", help=f"also draw {figure}, as .png, .svg or .pdf")
    parser.add_argument("--sheet", help="of a workbook, by name or number from 1 (default: the largest)")
    add = parser.add_argument_group("for text whose form is ambiguous").add_argument
    matches = "each match is a row, and each group a column, as in 't=(-?\\d+)'"
    add("--pattern", type=_pattern, metavar="REGEX", help=matches)
    between = "read a table with this between its cells: one character, tab, space, or none for one column"
    add("--sep", type=_checked(str, _SEPARATOR.fullmatch, "one ASCII character, tab, space or none"), help=between)
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    line = _checked(int, lambda line: line >= 0, "a line from 1, or 0 for none")
    add("--header", type=line, metavar="LINE", help="the line that names the columns, or 0 for none")
    encoding = _checked(str, lambda name: "a".encode(name), "a known encoding, such as utf-8, utf-16 or cp1252")
    add("--encoding", type=encoding, help="such as cp1250 (default: UTF-8, UTF-16 or UTF-32, else cp1252)")
    add("--skip-unreadable", action="store_true", help="take cells that are not numbers as missing")


def _advise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--delta", type=float, required=True, help="the quantizer's step")
    parser.add_argument("--sigma", type=float, required=True, help="the noise before the quantizer")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--n-readings", type=int, metavar="N", help="readings for each estimate")
    goal.add_argument("--target-rmse", type=float, metavar="ERROR", help="the RMS error wanted")
    parser.add_argument("--no-subtract", action="store_true", help="the dither cannot be known and subtracted")


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ratios", type=float, nargs="+", required=True, metavar="R", help="values of sigma/delta")
    add("--n-readings", type=int, nargs="+", required=True, metavar="N", help="numbers of readings")
    add("--estimators", nargs="+", metavar="NAME", help="such as mean, alpha, dml, posterior_mean (default: all)")
    add("--n-trials", type=int, default=20_000, metavar="N", help="for each ratio and count (default: %(default)s)")
    add("--dither", choices=("uniform", "stratified", "gaussian", "none"), default="uniform", help="(default: uniform)")
    add("--unknown-sigma", action="store_true", help="do not tell the estimators the noise")
    add("--random-state", "--seed", type=int, metavar="SEED", help="makes the result repeatable")
    add("--n-jobs", type=_THREADS, default=-1, metavar="N", help="threads (default: one per core)")
