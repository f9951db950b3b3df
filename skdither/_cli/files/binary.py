"""Files that are not text: NumPy's, workbooks and Parquet are read, never by unpickling. Others are named."""

import re
import zipfile
from argparse import Namespace
from importlib import import_module
from typing import IO, Any

import numpy as np
import pandas as pd

from skdither._cli.arguments import MOST_TEXT_BYTES
from skdither._cli.files.sheet import Sheet
from skdither._cli.wording import listed
from skdither._readings.containers.alignment import index_levels
from skdither._readings.containers.foreign import unwrap
from skdither._readings.tables.times import as_index, as_times, is_written_as_times
from skdither._types import Array

NPY = b"\x93NUMPY"
N_FIRST_BYTES = 512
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


def check_size(size: int) -> None:
    if size > MOST_TEXT_BYTES:
        raise ValueError(f"Unpacked, this is over the {MOST_TEXT_BYTES // 10**6} MB limit. Split it, or use .npy.")


def refuse_pattern(options: Namespace) -> None:
    if options.pattern is not None:
        raise ValueError("--pattern is for text, and this file holds numbers already. Choose among them with --column.")


def read(file: IO[bytes], start: bytes, options: Namespace, notes: list[str]) -> Sheet | Array | None:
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
    if start.startswith(NPY):
        refuse_pattern(options)
        return from_npy(file)
    if start.startswith(b"PAR1"):
        refuse_pattern(options)
        return _from_parquet(file)
    if not start.startswith(b"PK\x03\x04"):
        return None
    members = guarded("workbook or archive", zipfile.ZipFile, file).infolist()
    check_size(sum(member.file_size for member in members))
    file.seek(0)
    if all(member.filename.endswith(".npy") for member in members):
        refuse_pattern(options)
        return _from_npz(file, notes)
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise ValueError("This is an archive, or a workbook other than .xlsx. Unpack it, or save the readings as CSV.")
    workbook = _extra("skdither._cli.files.workbook")
    sheet: Sheet = workbook.read_workbook(file, options, notes)
    return sheet


def _from_parquet(file: IO[bytes]) -> Sheet:
    parquet = guarded("Parquet file", _extra("pyarrow.parquet").ParquetFile, file)
    facts = parquet.metadata
    # In memory a number takes eight bytes, however well it was packed.
    check_size(8 * facts.num_rows * facts.num_columns)
    check_size(sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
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


def from_npy(source: str | IO[bytes], **settings: Any) -> Sheet | Array:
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
