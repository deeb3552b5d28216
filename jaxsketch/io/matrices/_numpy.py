"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import struct
import tokenize
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsketch.io._errors import FileFormatError, quote
from jaxsketch.io._limits import check_bytes, check_dense, check_sparse, dimensions
from jaxsketch.io._options import Options
from jaxsketch.io._source import DECOMPRESSION_ERRORS, NPY_MAGIC, read_stream

_HEADER_BYTES = 2**14
_HEADER_ERRORS = (ValueError, TypeError, LookupError, SyntaxError, tokenize.TokenError, RecursionError)
_ZIP_ERRORS = (
    *DECOMPRESSION_ERRORS,
    zipfile.BadZipFile,
    RuntimeError,
    ValueError,
    OverflowError,
    struct.error,
)
_SPARSE_PARTS = {
    "csr": ("indices", "indptr"),
    "csc": ("indices", "indptr"),
    "bsr": ("indices", "indptr"),
    "coo": ("row", "col"),
    "dia": ("offsets",),
}
_NAMES_SHOWN = 4


def read_npy(data: bytearray, options: Options) -> np.ndarray:
    return _checked_dense(_array(data, options.max_bytes), options)


def read_npz(data: bytearray, options: Options) -> Any:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _read_archive(archive, options)
    except FileFormatError:
        raise
    except _ZIP_ERRORS as error:
        raise FileFormatError(f"the archive is damaged or cut short: {quote(str(error))}") from None


def _read_archive(archive: zipfile.ZipFile, options: Options) -> Any:
    members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
    if not members:
        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise FileFormatError("this is a spreadsheet workbook; save the sheet as CSV")
        raise FileFormatError("this zip archive holds no NumPy array; unpack it, and name the file inside")

    def load(name: str) -> np.ndarray:
        if name not in members:
            raise FileFormatError(f"the archive has no array named {quote(name)}", None, *choices)
        check_bytes(members[name].file_size, options.max_bytes, f"the array {quote(name)}")
        with archive.open(members[name]) as stream:
            return _array(read_stream(stream, options.max_bytes), options.max_bytes)

    is_sparse = options.name is None and {"format", "shape", "data"} <= members.keys()
    choices = [] if is_sparse else [("name", name) for name in list(members)[:_NAMES_SHOWN]]
    if is_sparse:
        check_bytes(sum(info.file_size for info in members.values()), options.max_bytes, "the sparse matrix")
        return _sparse(load, "coords" in members, options)
    if options.name is None and len(members) > 1:
        raise FileFormatError(f"the archive holds {len(members):,} arrays", None, *choices)
    return _checked_dense(load(next(iter(members)) if options.name is None else options.name), options)


def _array(data: bytearray, max_bytes: int) -> np.ndarray:
    stream = io.BytesIO(data[:_HEADER_BYTES])
    try:
        # NumPy warns about headers that Python 2 wrote, and reads them well.
        with warnings.catch_warnings(action="ignore"):
            is_first_version = np.lib.format.read_magic(stream)[0] == 1
            formats = np.lib.format
            read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
            shape, is_fortran, dtype = read(stream)
    except _HEADER_ERRORS:
        problem = "damaged or cut short" if data.startswith(NPY_MAGIC) else "missing"
        raise FileFormatError(f"the .npy header is {problem}") from None
    if dtype.hasobject:
        raise FileFormatError("the array holds pickled objects; save numbers, or use scipy.sparse.save_npz")
    if dtype.kind not in "biufcSU" or dtype.itemsize == 0 or min(shape, default=0) < 0 or len(shape) > 3:
        raise FileFormatError(f"an array of dtype {quote(str(dtype))} and shape {shape[:8]} is not a matrix")
    shape = tuple(map(int, shape))
    check_dense(shape, dtype.itemsize, max_bytes)
    needed, found = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if found != needed:
        raise FileFormatError(f"the header declares {needed:,} bytes of data, but {found:,} follow it")
    return np.ndarray(shape, dtype, data, stream.tell(), order="F" if is_fortran else "C")


def _numeric(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise FileFormatError("the array holds text, not numbers")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _checked_dense(matrix: np.ndarray, options: Options) -> np.ndarray:
    if matrix.ndim != 2:
        raise FileFormatError(f"the array has shape {matrix.shape}, and a matrix has two axes")
    matrix = _numeric(matrix)
    _check_finite(matrix, lambda at: divmod(at, matrix.shape[1]), options)
    return matrix


def _check_finite(values: np.ndarray, place: Callable[[int], tuple[int, int]], options: Options) -> None:
    if values.dtype.kind not in "fc":
        return
    is_wrong = np.isinf(values) if options.allow_missing else ~np.isfinite(values)
    if is_wrong.any():
        at = int(is_wrong.argmax())
        row, column = place(at)
        raise FileFormatError(
            f"the entry at index [{row}, {column}] is {values.flat[at]}, not a finite number"
        )


def _sparse(load: Callable[[str], np.ndarray], has_coords: bool, options: Options) -> Any:
    import scipy.sparse

    def integers(name: str) -> np.ndarray:
        values = _numeric(load(name))
        if values.dtype.kind not in "iu":
            raise FileFormatError(f"the array {name!r} of a sparse matrix must hold integers")
        return values

    layout, sizes, values = load("format").item(), integers("shape"), _numeric(load("data"))
    layout = layout.decode("ascii", "replace") if isinstance(layout, bytes) else str(layout)
    if layout not in _SPARSE_PARTS or sizes.shape != (2,) or sizes.min() < 0:
        raise FileFormatError(f"format {quote(layout)} with shape {quote(str(sizes))} is not a sparse matrix")
    shape = int(sizes[0]), int(sizes[1])
    check_sparse(shape, values.size, options.max_bytes)
    parts = tuple(integers("coords") if has_coords else map(integers, _SPARSE_PARTS[layout]))
    try:
        stored = (values, parts) if layout == "coo" else (values, *parts)
        matrix = getattr(scipy.sparse, f"{layout}_array")(stored, shape=shape)
        if hasattr(matrix, "check_format"):
            # SciPy's kernels trust the indices, and by default it looks at only some of them.
            matrix.check_format(full_check=True)
            if np.any(np.diff(matrix.indptr) < 0):
                raise ValueError("indptr must not decrease")
        matrix = matrix.tocsr()
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        cause = f"the arrays do not form a {layout} matrix of size {dimensions(shape)}: {quote(str(error))}"
        raise FileFormatError(cause) from None

    def place(at: int) -> tuple[int, int]:
        return int(np.searchsorted(matrix.indptr, at, side="right")) - 1, int(matrix.indices[at])

    _check_finite(matrix.data, place, options)
    return matrix
