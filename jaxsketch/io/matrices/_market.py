"""Matrix Market files. SciPy's reader allocates whatever size is declared, and names no line."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, quote
from jaxsketch.io._limits import check_dense, check_sparse, dimensions
from jaxsketch.io._options import Options
from jaxsketch.io._text import Text
from jaxsketch.io.matrices._records import Fields, Records, read_records
from jaxsketch.io.tables._grid import WHITESPACE, Grid
from jaxsketch.io.tables._numbers import whole_number

_BANNER = re.compile(r'^[ \t"]*%%? ?MatrixMarket\b([^\n"]*)', re.IGNORECASE | re.MULTILINE)
_BANNER_WITHIN = 4096
_VALUE_COLUMNS = {
    "real": 1,
    "double": 1,
    "float": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_CHOICES = (
    ("matrix",),
    ("coordinate", "array"),
    tuple(_VALUE_COLUMNS),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


class _Header(NamedTuple):
    is_dense: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    num_entries: int
    line: int


def is_matrix_market(text: Text) -> bool:
    return _BANNER.search(text.content, 0, _BANNER_WITHIN) is not None


def read_matrix_market(text: Text, options: Options) -> Any:
    grid = Grid(text, options.delimiter or WHITESPACE)
    header = _read_header(grid)
    if header.is_dense:
        check_dense(header.shape, 8 * _VALUE_COLUMNS[header.field], options.max_bytes, header.line)
    else:
        copies = 1 if header.symmetry == "general" else 2
        check_sparse(header.shape, copies * header.num_entries, options.max_bytes, header.line)

    indices = [] if header.is_dense else [0, 1]
    width = len(indices) + _VALUE_COLUMNS[header.field]
    columns = list(range(len(indices), width))
    fields = Fields(indices, columns, width, "an index", options.decimal or ".", options.allow_missing)
    records = read_records(grid, header.line + 1, fields)
    found, declared = len(records.values), counted(header.num_entries, "entry", "entries")
    if found < header.num_entries:
        raise FileFormatError(f"the size means {declared}, but the file ends after {found:,}", header.line)
    if found > header.num_entries:
        cause = f"this goes beyond the {declared} declared in line {header.line}"
        raise FileFormatError(cause, records.line(header.num_entries))

    values = records.values.view(complex) if header.field == "complex" else records.values
    values = np.ones(found) if header.field == "pattern" else values[:, 0]
    return (_dense if header.is_dense else _sparse)(header, records, values)


def _read_header(grid: Grid) -> _Header:
    banner = _BANNER.search(grid.text.content, 0, _BANNER_WITHIN)
    if banner is None:
        raise FileFormatError("a Matrix Market file must begin with %%MatrixMarket", 1, ("format", "table"))
    line = grid.text.content.count("\n", 0, banner.start()) + 1
    words = banner[1].lower().split()
    if len(words) != len(_CHOICES):
        cause = "%%MatrixMarket must be followed by four words, such as 'matrix coordinate real general'"
        raise FileFormatError(cause, line)
    for word, choices in zip(words, _CHOICES, strict=True):
        if word not in choices:
            raise FileFormatError(f"{quote(word)} should be {' or '.join(map(repr, choices))}", line)
    _, storage, field, symmetry = words
    is_dense = storage == "array"
    if is_dense and field == "pattern":
        raise FileFormatError("an array cannot be a pattern, which has no values", line)

    row = next(grid.rows(line + 1), None)
    sizes = [whole_number(cell) for cell in row.filled] if row else []
    known = [size for size in sizes if size is not None]
    if row is None or not len(known) == len(sizes) == 3 - is_dense:
        wanted = "rows and columns" if is_dense else "rows, columns and entries"
        raise FileFormatError(f"the numbers of {wanted} must follow the banner", row.line if row else line)
    n, d = known[:2]
    if symmetry != "general" and n != d:
        raise FileFormatError(f"a {symmetry} matrix cannot have size {dimensions((n, d))}", row.line)
    stored = {"general": n * d, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    return _Header(is_dense, field, symmetry, (n, d), stored if is_dense else known[2], row.line)


def _dense(header: _Header, records: Records, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    matrix = np.zeros(header.shape, values.dtype)
    matrix[columns, rows] = _mirrored(header, records, values, rows == columns)
    matrix[rows, columns] = values
    return matrix


def _sparse(header: _Header, records: Records, values: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    is_outside = ((records.indices < 1) | (records.indices > header.shape)).any(axis=1)
    cause = f"entry ({{}}, {{}}) is outside the {dimensions(header.shape)} matrix, whose indices start at 1"
    records.refuse(is_outside, cause)
    rows, columns = (records.indices - 1).astype(np.int32).T
    if header.symmetry != "general":
        if (rows < columns).any() and (rows > columns).any():
            places = np.maximum(rows, columns).astype(np.int64) << 32 | np.minimum(rows, columns)
            cause = (
                f"entry ({{0}}, {{1}}) and entry ({{1}}, {{0}}) are both given in a {header.symmetry} file"
            )
            records.refuse((rows < columns) & np.isin(places, places[rows > columns]), cause)
        off = rows != columns
        values = np.concatenate([values, _mirrored(header, records, values, ~off)[off]])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    matrix = csr_array((values, (rows, columns)), shape=header.shape)
    if header.field == "pattern":
        matrix.data[:] = 1
    return matrix


def _mirrored(header: _Header, records: Records, values: np.ndarray, is_diagonal: np.ndarray) -> np.ndarray:
    """The entries across the diagonal."""
    if header.symmetry == "symmetric":
        return values
    mirrored, must_be = (values.conj(), "real") if header.symmetry == "hermitian" else (-values, "zero")
    is_wrong = is_diagonal & (mirrored != values) & ~np.isnan(values)
    records.refuse(is_wrong, f"the diagonal of a {header.symmetry} matrix must be {must_be}")
    return mirrored
