"""From a path to a sheet or a stack: the size limit, the kind of file, and its encoding."""

import codecs
import gzip
import json
import re
import sys
import zlib
from argparse import Namespace
from contextlib import nullcontext
from os import SEEK_END
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from skdither._cli.arguments import MOST_TEXT_BYTES
from skdither._cli.files import binary
from skdither._cli.files.sheet import Sheet
from skdither._cli.files.text import read_text
from skdither._types import Array

_CHUNK = 2**24
_ZIP, _GZIP = b"PK", b"\x1f\x8b"
_N_LOOKED_AT, _FEWEST_BYTES = 2000, 40
_MOST_SPOILT = 0.1
"""A serial port gives a few bytes of noise as it starts. With a greater share than this, the file is not text."""
# The escape may have been spelt out, or dropped, by the program that saved the log. "[5m]" may be a length.
_ESCAPE = r"(?:\x1b|␛|\^\[|#033|\\(?:033|x1[bB]|e|u001[bB]))"
_COLOUR = re.compile(rf"{_ESCAPE}(?:\[[\d;:]*[mK]|\(B)|\[(?:[01];[349]\d|0)m(?!\])")
_BINARY = (
    "This is binary data, not text. If it holds raw samples, convert it in Python, with their type in place of int16: "
    'numpy.save("readings.npy", numpy.fromfile(path, "int16"))'
)


def read(name: str, options: Namespace, notes: list[str]) -> Sheet | Array:
    """A sheet, or an array if it has more than two axes."""
    if name == "-" and sys.stdin is None:
        raise ValueError("Standard input is closed. Name a file in place of the dash.")
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
        if name == "-" or not Path(name).is_file():
            with _spooled(file) as copy:
                return _read(copy, options, notes)
        if file.read(len(binary.NPY)) == binary.NPY:
            binary.refuse_pattern(options)
            return binary.from_npy(name, mmap_mode="r")
        binary.check_size(Path(name).stat().st_size)
        return _read(file, options, notes)


def read_table(options: Namespace, notes: list[str]) -> Sheet:
    sheet = read(options.file, options, notes)
    if not isinstance(sheet, Sheet):
        raise ValueError(f"{options.command} needs a table or a sequence, but this array has shape {sheet.shape}.")
    return sheet


def _spooled(stream: Any) -> IO[bytes]:
    """A copy that can be read twice. It goes to disk, so that refusing an endless stream takes no memory."""
    copy = SpooledTemporaryFile(_CHUNK)  # noqa: SIM115
    while copy.tell() <= MOST_TEXT_BYTES and copy.write(stream.read(_CHUNK)):
        pass
    size = copy.tell()
    if size > MOST_TEXT_BYTES:
        copy.close()
        binary.check_size(size)
    return copy


def _read(file: IO[bytes], options: Namespace, notes: list[str], packed: bool = False) -> Sheet | Array:
    size = file.seek(0, SEEK_END)
    file.seek(0)
    start = file.read(binary.N_FIRST_BYTES)
    file.seek(0)
    if options.sheet and not start.startswith((_ZIP, _GZIP)):
        raise ValueError("--sheet is for a workbook, and this file is none. Leave it out.")
    if start.startswith(_GZIP) and not packed:
        try:
            unpacked = _spooled(gzip.GzipFile(fileobj=file))
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged or cut short ({error}). Unpack what you can of it.") from error
        with unpacked:
            return _read(unpacked, options, notes, packed=True)
    found = binary.read(file, start, options, notes)
    if found is not None:
        return found
    # Told the size, Python reads into one buffer, and does not copy it.
    text = _cleaned(_decoded(file.read(size), options.encoding, notes), notes)
    return read_text(text, options, notes)


def _is_binary(data: bytes) -> bool:
    """Judged by the middle, as noise comes at the start. Samples may look like letters, but not like numbers."""
    start = max(len(data) - _N_LOOKED_AT, 0) // 2
    middle = data[start : start + _N_LOOKED_AT].rstrip(b"\0")
    has_controls = len(re.findall(rb"[\x01\x04-\x08\x0e-\x19]", middle)) > _MOST_SPOILT * len(middle)
    is_written = re.search(rb"\d[\s,;|]|[\s,;|]\d|[\s\[\]{}]{8}", middle.replace(b"\0", b""))
    # The upper bytes of steady samples hardly change.
    is_steady = len(middle) > _FEWEST_BYTES and min(len(set(middle[::2])), len(set(middle[1::2]))) <= 2
    is_garbled = middle.decode(errors="replace").count("\ufffd") > _MOST_SPOILT * len(middle)
    return has_controls or (not is_written and (is_steady or is_garbled))


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding:
        try:
            # This holds back a character that the end of the file cuts in two.
            return codecs.getincrementaldecoder(encoding)().decode(data)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"Line {line} is not {encoding} text. Name the right --encoding.") from error
    is_marked = data.startswith((codecs.BOM_LE, codecs.BOM_BE))
    if not is_marked and _is_binary(data):
        raise ValueError(_BINARY)
    # Without a byte-order mark the middle is the better witness, as a serial port starts with noise.
    start = 0 if is_marked else len(data) // 8 * 4
    encoding = json.detect_encoding(data[start : start + 4])
    codecs.register_error("as_cp1252", _as_cp1252)
    text = data.decode(encoding, "as_cp1252")
    if encoding == "utf-8" and not text.isascii() and len(text.encode()) != len(data):
        notes.append("What is not UTF-8 is read as cp1252; --encoding overrides.")
    return text


def _cleaned(text: str, notes: list[str]) -> str:
    """With plain line ends, and no colours or lines of noise."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n") if text.count("\r") == text.count("\r\n") else re.sub(r"\r+\n|\r", "\n", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        size = len(text)
        text, n_spoilt = re.subn(r"(?m)^[^\n\0]*\0.*", "", text)
        if 2 * len(text) < size:
            raise ValueError(_BINARY)
        more = f" and {n_spoilt - 1:,} more" if n_spoilt > 1 else ""
        notes.append(f"Left out line {line}{more}: binary data.")
    return _COLOUR.sub("", text) if "[" in text and "m" in text else text
