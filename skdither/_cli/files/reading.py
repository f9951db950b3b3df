"""From a path to a sheet or a stack: the size limit, the kind of file, and its encoding."""

import codecs
import gzip
import re
import sys
import zlib
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from skdither._cli.arguments import MOST_TEXT_BYTES
from skdither._cli.files import binary
from skdither._cli.files.sheet import Sheet
from skdither._cli.files.text import read_text
from skdither._types import Array

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_CHUNK = 2**24


def read(name: str, options: Namespace, notes: list[str]) -> Sheet | Array:
    """A sheet, or an array if it has more than two axes."""
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
        if name == "-" or not Path(name).is_file():
            with _spooled(file) as copy:
                return _read(copy, options, notes)
        if file.read(len(binary.NPY)) == binary.NPY:
            return binary.from_npy(name, mmap_mode="r")
        binary.check_size(Path(name).stat().st_size)
        return _read(file, options, notes)


def read_table(options: Namespace, notes: list[str]) -> Sheet:
    if not isinstance(sheet := read(options.file, options, notes), Sheet):
        raise ValueError(f"{options.command} needs a table or a sequence, but this array has shape {sheet.shape}.")
    return sheet


def _spooled(stream: Any) -> IO[bytes]:
    """A copy that can be read twice. It goes to disk, so that refusing an endless stream takes no memory."""
    copy = SpooledTemporaryFile(_CHUNK)  # noqa: SIM115
    while copy.tell() <= MOST_TEXT_BYTES and copy.write(stream.read(_CHUNK)):
        pass
    if (size := copy.tell()) > MOST_TEXT_BYTES:
        copy.close()
        binary.check_size(size)
    return copy


def _read(file: IO[bytes], options: Namespace, notes: list[str], packed: bool = False) -> Sheet | Array:
    file.seek(0)
    start = file.read(binary.N_FIRST_BYTES)
    file.seek(0)
    if options.sheet and not start.startswith((b"PK", b"\x1f\x8b")):
        raise ValueError("--sheet is for a workbook, and this file is none. Leave it out.")
    if start.startswith(b"\x1f\x8b") and not packed:
        try:
            unpacked = _spooled(gzip.GzipFile(fileobj=file))
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged or cut short ({error}). Unpack what you can of it.") from error
        with unpacked:
            return _read(unpacked, options, notes, packed=True)
    found = binary.read(file, start, options, notes)
    return read_text(_decode(file.read(), options.encoding, notes), options, notes) if found is None else found


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if not marked and (sample := data[:2000]).rstrip(b"\0").count(0) > len(sample) / 4:
        marked = "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"
    try:
        # An incremental decoder holds back a character that the end of the file cuts in two.
        text = codecs.getincrementaldecoder(encoding or marked or "utf-8")().decode(data)
    except (LookupError, AssertionError) as error:
        raise ValueError(f"--encoding {encoding!r} is not known. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise ValueError(f"Line {line} is not {encoding or marked} text. Name the right --encoding.") from error
        # Digits are the same in every code page, so a wrong guess can only garble a label.
        text = data.decode("utf-8", errors="replace")
        if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
            notes.append(f"Line {line} has a byte that is not UTF-8, which is read as a replacement character.")
        else:
            notes.append(f"Line {line} is not UTF-8, so the file is read as cp1252; --encoding overrides.")
            text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        # A serial port gives a few bytes of noise as it starts, or restarts.
        line = text.count("\n", 0, text.index("\0")) + 1
        text, n_spoilt = re.subn(r"(?m)^[^\n\0]*\0.*", "", text)
        if n_spoilt > 0.1 * text.count("\n") or len(text) < 0.5 * len(data):
            raise ValueError(f"Line {line} has binary data. Give text or .npy, or name the --encoding.")
        notes.append(f"Left out line {line}{f' and {n_spoilt - 1:,} more' * (n_spoilt > 1)}: binary data.")
    return text
