"""The entry point: parse the arguments, run a command, and turn any refusal into one line."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from skdither._cli.arguments import parse
from skdither._cli.errors import TimesError, UnknownFormError
from skdither._cli.terminal import as_options, printable


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parse(sys.argv[1:] if argv is None else argv)
    notes: list[str] = []
    try:
        # Imported late, so that --help does not wait for NumPy.
        command = import_module(f"skdither._cli.commands.{options.command}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            output = command.run(options, notes)
        for note in dict.fromkeys([*notes, *(str(warning.message) for warning in caught)]):
            print(printable(note), file=sys.stderr)
        print(output, flush=True)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it closes the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else error)
    except MemoryError:
        return _fail("There is not enough memory for this. Use fewer readings, or a .npy file.")
    except UnknownFormError as error:
        return _fail(f"{error}{_other_ways_to_read(options)}")
    except TimesError as error:
        return _fail(f"{error} If the rows are evenly spaced, --time none does without their times.")
    except (ValueError, TypeError, ImportError) as error:
        return _fail(as_options(str(error)))
    return 0


def _other_ways_to_read(options: Namespace) -> str:
    if options.pattern is not None:
        return ""
    if options.sep is not None:
        return " With --sep the text must be a table. Leave that out to read a log, or to use --pattern."
    return " Or pick the readings out of the text with --pattern."


def _fail(message: object) -> int:
    print(f"skdither: error: {printable(message)}", file=sys.stderr)
    return 1
