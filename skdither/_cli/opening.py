"""From a path to a sheet or a stack: the size limit, the kind of file, and its encoding.

The encoding is that of ``json.detect_encoding``. Detectors that judge text by its language take some plain logs of
numbers for UTF-16.
"""

import codecs
import gzip
import json
import re
import sys
import zipfile
import zlib
from argparse import Namespace
from contextlib import nullcontext
from importlib import import_module
from os import SEEK_END
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
import pandas as pd

from skdither._cli.arguments import MOST_TEXT_BYTES
from skdither._cli.messages import listed
from skdither._cli.sheet import Sheet
from skdither._cli.text import read_text
from skdither._readings import as_index, as_times, index_levels, is_written_as_times, unwrap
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
        if file.read(len(_NPY)) == _NPY:
            _refuse_pattern(options)
            return _from_npy(name, mmap_mode="r")
        _check_size(Path(name).stat().st_size)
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
        _check_size(size)
    return copy


def _read(file: IO[bytes], options: Namespace, notes: list[str], packed: bool = False) -> Sheet | Array:
    size = file.seek(0, SEEK_END)
    file.seek(0)
    start = file.read(_N_FIRST_BYTES)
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
    found = _read_binary(file, start, options, notes)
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


# Files that are not text: NumPy's, workbooks and Parquet are read, never by unpickling. Others are named.

_NPY = b"\x93NUMPY"
_N_FIRST_BYTES = 512
_ARCHIVE = rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar"
# MATLAB keeps a sequence as a matrix of one row, and its newer files swap the axes.
_REFUSED = {
    rb"MATLAB 7\.3 MAT": ("a MATLAB 7.3 file", "h5py.File(path)[name][()].T.squeeze()"),
    rb"MATLAB \d\.\d MAT": ("a MATLAB .mat file", "scipy.io.loadmat(path, squeeze_me=True)[name]"),
    rb"\x89HDF|CDF[\1\2\5]": ("a netCDF or HDF5 file", "xarray.load_dataset(path)[name].values"),
    rb"SIMPLE  =": ("a FITS file", "astropy.io.fits.getdata(path)"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|BM(?s:....)\0{4}": ("an image", "imageio.v3.imread(path)"),
    rb"RIFF(?s:....)WAVE": ("a WAV file", "scipy.io.wavfile.read(path)[1]"),
    rb"TDSm": ("a TDMS file", "nptdms.TdmsFile.read(path)[group][name][:]"),
    rb"ARROW1": ("an Arrow file", "pandas.read_feather(path)[name]"),
    rb"SQLite format": ("an SQLite database", "pandas.read_sql(query, sqlite3.connect(path))"),
    rb"\xd0\xcf\x11\xe0": ("an old .xls workbook", "pandas.read_excel(path)[name]"),
    rb"\x80[\2-\5]": ("a pickle, which could run code if you cannot trust it", "pandas.read_pickle(path)"),
}


def _check_size(size: int) -> None:
    if size > MOST_TEXT_BYTES:
        raise ValueError(f"Unpacked, this is over the {MOST_TEXT_BYTES // 10**6} MB limit. Split it, or use .npy.")


def _refuse_pattern(options: Namespace) -> None:
    if options.pattern is not None:
        raise ValueError("--pattern is for text, and this file holds numbers already. Choose among them with --column.")


def _read_binary(file: IO[bytes], start: bytes, options: Namespace, notes: list[str]) -> Sheet | Array | None:
    """None if the file is not one that its first bytes give away."""
    # A header may begin as a binary format does, with PAR1 for instance.
    if re.fullmatch(rb"[^\0-\x08\x0e-\x1f]*[\r\n][^\0-\x08\x0e-\x1f]*", start):
        return None
    for magic, (kind, readings) in _REFUSED.items():
        if re.match(magic, start):
            cure = "Read it in Python, with the readings of each quantity down the first axis"
            raise ValueError(f"This is {kind}. {cure}: skdither.estimate({readings})")
    if re.match(_ARCHIVE, start):
        raise ValueError("This is an archive other than plain gzip, such as tar or xz. Unpack it, and give its files.")
    if start.startswith(_NPY):
        _refuse_pattern(options)
        return _from_npy(file)
    if start.startswith(b"PAR1"):
        _refuse_pattern(options)
        return _from_parquet(file)
    if not start.startswith(b"PK\x03\x04"):
        return None
    members = guarded("workbook or archive", zipfile.ZipFile, file).infolist()
    _check_size(sum(member.file_size for member in members))
    file.seek(0)
    if all(member.filename.endswith(".npy") for member in members):
        _refuse_pattern(options)
        return _from_npz(file, notes)
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise ValueError("This is an archive, or a workbook other than .xlsx. Unpack it, or save the readings as CSV.")
    workbook = _extra("skdither._cli.workbook")
    sheet: Sheet = workbook.read_workbook(file, options, notes)
    return sheet


def _from_parquet(file: IO[bytes]) -> Sheet:
    parquet = guarded("Parquet file", _extra("pyarrow.parquet").ParquetFile, file)
    facts = parquet.metadata
    # In memory a number takes eight bytes, however well it was packed.
    _check_size(8 * facts.num_rows * facts.num_columns)
    _check_size(sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
    frame = guarded("Parquet file", parquet.read).to_pandas(integer_object_nulls=True)
    # An index with no name and no times only numbers the rows, and one that is also a column adds nothing.
    is_needless = (not any(frame.index.names) and not _has_times(frame.index)) or {*frame.index.names} <= {*frame}
    frame = frame.reset_index(drop=is_needless, allow_duplicates=True)
    for place, (_, column) in enumerate(frame.items()):
        kind = pd.api.types.infer_dtype(column) if column.dtype == object else ""
        if kind in ("decimal", "integer"):
            frame.isetitem(place, pd.to_numeric(column) if kind == "decimal" else pd.array(column.tolist()))
    return Sheet(frame)


def _has_times(index: pd.Index) -> bool:
    levels = map(as_index, index_levels(index))
    return any(is_written_as_times(level) or as_times(level) is not None for level in levels)


def _extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {error.name}. In skdither's folder, run: pip install '.[files]'") from error


def guarded(kind: str, reader: Any, *arguments: Any, **settings: Any) -> Any:
    try:
        return reader(*arguments, **settings)
    except Exception as error:  # A damaged file can fail in any way that its parser can.
        objects = " or holds Python objects, which are never unpickled" if kind.startswith(".np") else ""
        raise ValueError(f"The {kind} is damaged{objects} ({error}). Save the readings again.") from error


def _from_npy(source: str | IO[bytes], **settings: Any) -> Sheet | Array:
    return _from_array(guarded(".npy file", np.load, source, allow_pickle=False, **settings))


def _from_npz(file: IO[bytes], notes: list[str]) -> Sheet | Array:
    arrays = guarded(".npz file", lambda: dict(np.load(file, allow_pickle=False)))
    single = [repr(name) for name, array in arrays.items() if array.size < 2]
    if single:
        notes.append(f"Left out {listed('array', single)}: not a sequence.")
    arrays = {name: array for name, array in arrays.items() if array.size > 1}
    if arrays and all(array.ndim == 1 and not array.dtype.names for array in arrays.values()):
        return Sheet(unwrap(arrays)[0])
    if len(arrays) != 1:
        raise ValueError("The .npz file must hold sequences, or one table or stack. Save the readings with numpy.save.")
    return _from_array(*arrays.values())


def _from_array(array: Array) -> Sheet | Array:
    if not array.size or not array.ndim or (array.dtype.names and array.ndim > 1):
        raise ValueError(f"The file must hold a sequence of readings, but its array has shape {array.shape}.")
    if array.ndim > 2:
        return array
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)
    frame.columns = array.dtype.names or [str(column + 1) for column in range(frame.shape[1])]
    return Sheet(frame)
