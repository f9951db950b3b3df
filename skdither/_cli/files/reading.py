"""From a path to a sheet or a stack: the size limit, the kind of file, and its encoding."""

import codecs
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli.arguments import MOST_TEXT_BYTES
from skdither._cli.files.layout import find_table
from skdither._cli.files.sheet import ArraySheet, Sheet
from skdither._types import Array

_NPY = b"\x93NUMPY"
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read(options: Namespace, notes: list[str]) -> Sheet | Array:
    """A sheet, or an array if it has more than two axes."""
    path = Path(options.file)
    too_large = ValueError(
        f"The input is over the {MOST_TEXT_BYTES // 10**6} MB limit for text and pipes. Use a .npy file, or split it."
    )
    if options.file == "-":
        data = sys.stdin.buffer.read(MOST_TEXT_BYTES + 1)
    else:
        with path.open("rb") as file:
            data = file.read(len(_NPY))
            if data == _NPY and path.is_file():
                return _from_npy(path, mmap_mode="r")
            if path.stat().st_size > MOST_TEXT_BYTES:
                raise too_large
            data += file.read(MOST_TEXT_BYTES)
    if len(data) > MOST_TEXT_BYTES:
        raise too_large
    if data.startswith(_NPY):
        return _from_npy(io.BytesIO(data))
    if data.startswith(_ARCHIVES):
        raise ValueError("This is a workbook or an archive. Unpack it, or save the readings as CSV or .npy.")
    return find_table(_decode(data, options.encoding, notes), options, notes)


def _from_npy(source: Path | io.BytesIO, **settings: Any) -> Sheet | Array:
    try:
        array = np.load(source, allow_pickle=False, **settings)
    except Exception as error:  # A damaged header can fail in any way that Python's parser can.
        raise ValueError(
            f"The .npy file is damaged or holds Python objects, which are never unpickled ({error}). "
            "Save a plain numeric array."
        ) from error
    if not array.size or not array.ndim or (array.dtype.names and array.ndim > 1):
        raise ValueError(f"The .npy file must hold a sequence of readings, but its array has shape {array.shape}.")
    if array.ndim > 2:
        return array
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    frame = pd.DataFrame(array, copy=False)
    frame.columns = array.dtype.names or [str(column + 1) for column in range(frame.shape[1])]
    return ArraySheet(frame)


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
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
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} has binary data. Give delimited text or .npy, or name the --encoding.")
    return text
