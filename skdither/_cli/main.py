"""The entry point: parse the arguments, run a command, and turn any refusal into one line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from skdither._cli.arguments import parse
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
    except (ValueError, TypeError, ImportError) as error:
        return _fail(as_options(str(error)))
    return 0


def _fail(message: object) -> int:
    print(f"skdither: error: {printable(message)}", file=sys.stderr)
    return 1
