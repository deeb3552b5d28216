"""The square matrix that a command works on."""

import argparse
from typing import Any

import numpy as np

from jaxsketch import io
from jaxsketch._internal._precision import check_precision
from jaxsketch.cli._arguments import file_options
from jaxsketch.io._errors import Remedy
from jaxsketch.io._limits import check_bytes, dimensions
from jaxsketch.operators import Operator, as_operator

# Six printed digits leave mirrored entries this far apart.
_PRINTED = 1e-5


def is_special_graph(arguments: argparse.Namespace) -> bool:
    return arguments.directed or arguments.self_loops or bool(arguments.weighted)


def read_matrix(arguments: argparse.Namespace, as_graph: bool) -> Any:
    """The file's matrix, or the adjacency matrix of its graph."""
    options = file_options(arguments)
    if as_graph:
        shape = {"directed": arguments.directed, "self_loops": arguments.self_loops}
        return io.read_graph(arguments.file, **shape, **options).adjacency
    return io.read_matrix(arguments.file, **options)


def as_square(
    arguments: argparse.Namespace, matrix: Any, dtype: str, needs_symmetry: bool = False
) -> Operator:
    try:
        _check_square(matrix)
        check_held(matrix, dtype, arguments.max_bytes)
        check_range(matrix if isinstance(matrix, np.ndarray) else matrix.data, dtype)
        if needs_symmetry:
            matrix = _symmetrised(matrix)
    except io.FileFormatError as error:
        error.path = arguments.file
        raise
    is_complex = matrix.dtype.kind == "c"
    matrix = narrowed(matrix, np.result_type(dtype, np.complex64) if is_complex else dtype)
    # For a plain trace it matters only if the matrix is complex: the trace is then real.
    is_hermitian = needs_symmetry or (is_complex and (matrix != matrix.conj().T).sum() == 0)
    return as_operator(matrix, structure="hermitian" if is_hermitian else "general")


def narrowed(matrix: Any, dtype: Any) -> Any:
    """In this dtype, with a warning if that spoils it."""
    check_precision("the matrix", matrix, dtype)
    return matrix.astype(dtype, copy=False)


def _check_square(matrix: Any) -> None:
    rows, columns = matrix.shape
    if rows == columns:
        return
    cause = f"the matrix is {dimensions(matrix.shape)}, and only a square one will do"
    guesses: list[tuple[bool, str, Remedy]] = [
        (rows == columns + 1, "its first row names the columns", ("header", True)),
        (columns == rows + 1, "its first column labels the rows", ("row_labels", True)),
        (columns in (2, 3), "it is an edge list", ("format", "edges")),
    ]
    guesses = [guess for guess in guesses if guess[0] and isinstance(matrix, np.ndarray)]
    if guesses:
        cause += f" (perhaps {', or '.join(guess[1] for guess in guesses)})"
    raise io.FileFormatError(cause, None, *(guess[2] for guess in guesses))


def _symmetrised(matrix: Any) -> Any:
    """The Hermitian part, if the rest is no more than the rounding of printed numbers."""
    matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
    mirror = matrix.conj().T
    rows, columns = (matrix != mirror).nonzero()
    if len(rows) == 0:
        return matrix
    entries, mirrored = matrix[rows, columns], mirror[rows, columns]
    roots = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.maximum.reduce([np.abs(entries), np.abs(mirrored), roots[rows] * roots[columns]])
    at = np.argmax(np.abs(entries - mirrored) / sizes)
    if abs(entries[at] - mirrored[at]) <= _PRINTED * sizes[at]:
        return matrix / 2 + mirror / 2
    row, column = rows[at] + 1, columns[at] + 1
    raise io.FileFormatError(
        f"the matrix is not {'Hermitian' if matrix.dtype.kind == 'c' else 'symmetric'}: row {row}, column "
        f"{column} has {entries[at]:g}, and row {column}, column {row} has {mirrored[at].conjugate():g}",
        None,
    )


def check_held(matrix: Any, dtype: str, max_bytes: int) -> None:
    """Against the limit at the size in which it is computed with, which may be eight times the file's."""
    itemsize = np.dtype(dtype).itemsize * (2 if matrix.dtype.kind == "c" else 1)
    if isinstance(matrix, np.ndarray):
        needed = itemsize * matrix.size
        check_bytes(needed, max_bytes, f"an array of size {dimensions(matrix.shape)} in {dtype}")


def check_range(values: np.ndarray, dtype: str) -> None:
    if values.dtype.kind not in "fc" or values.dtype.itemsize <= np.dtype(dtype).itemsize:
        return
    largest, limits = np.abs(values).max(initial=0), np.finfo(dtype)
    if largest > limits.max or 0 < largest < limits.tiny / limits.eps:
        cause = f"the largest entry, {largest:.3g}, is outside the range of {dtype}"
        raise io.FileFormatError(cause, None, *[("dtype", "float64")] * (dtype == "float32"))
