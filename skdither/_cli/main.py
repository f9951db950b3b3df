"""The entry point: parse the arguments, run a command, and turn any refusal into one message."""

import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import TextIO

from skdither._cli.arguments import parse
from skdither._cli.messages import TimesError, UnknownFormError, as_options, printable, width_of, wrapped

_MODULES = {"estimate": "fitting", "smooth": "fitting", "edges": "edges", "advise": "planning", "compare": "planning"}
"""Each has ``run_`` and the command's name, which returns its output and adds to the notes meant for standard error."""


def main(argv: Sequence[str] | None = None) -> int:
    owns_process = argv is None
    if owns_process and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # A shell stops its loop only if the command dies of Ctrl-C itself.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.stderr is None:
        sys.stderr = io.StringIO()
    if sys.stdout is None:
        return _fail("Standard output is closed. Send the results to a file or a pipe.")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parse(sys.argv[1:] if argv is None else argv)
    notes: list[str] = []
    try:
        commands = _load(_MODULES[options.command], owns_process)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            output = getattr(commands, f"run_{options.command}")(options, notes)
        for note in dict.fromkeys([*notes, *(str(warning.message) for warning in caught)]):
            _tell(note, fits=sys.stderr.isatty() or options.format in ("table", "text"))
        _write(output, sys.stdout)
    except BrokenPipeError:
        # The reader has gone, as `head` does.
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else error)
    except MemoryError:
        return _fail("There is not enough memory for this. Use fewer readings, or a .npy file.")
    except UnknownFormError as error:
        return _fail(f"{error}{_other_ways_to_read(options)}")
    except TimesError as error:
        return _fail(f"{error} Or give --time none to take the rows as evenly spaced.")
    except (ValueError, TypeError, ImportError) as error:
        # Commands that read no file can be wrong only in their options.
        return _fail(as_options(str(error)), status=1 if "file" in options else 2)
    return 0


def _load(module: str, owns_process: bool) -> ModuleType:
    """Imported late, so that --help does not wait for NumPy."""
    name = f"skdither._cli.{module}"
    if not owns_process:
        return import_module(name)
    # Modules are never garbage. Searching them for it, now and at the exit, takes a quarter of a short run.
    gc.disable()
    loaded = import_module(name)
    gc.freeze()
    gc.enable()
    return loaded


def _other_ways_to_read(options: Namespace) -> str:
    if options.pattern is not None:
        return ""
    if options.sep is not None or options.header:
        option = "--sep" if options.sep is not None else "--header"
        return f" With {option} the text must be a table. Leave that out to read a log, or to use --pattern."
    return " You can pick the readings out of any text with --pattern."


def _tell(message: object, fits: bool) -> None:
    """Programs inherit COLUMNS too. What one of them may read stays on one line."""
    # The results are wanted even if nobody reads the notes.
    with suppress(OSError):
        _write(wrapped(printable(message), width_of(sys.stderr) if fits else None), sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError:
        # Or Python would complain again when it closes the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


def _fail(message: object, status: int = 1) -> int:
    _tell(f"skdither: error: {message}", fits=sys.stderr.isatty())
    return status
