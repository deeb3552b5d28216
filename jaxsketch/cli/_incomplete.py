"""A matrix that may have missing entries, read from a file and checked for the factorization asked for."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsketch import io
from jaxsketch.cli._arguments import file_options
from jaxsketch.cli._input import check_held, check_range, narrowed
from jaxsketch.fields._elements import is_element, outside
from jaxsketch.io._limits import dimensions

# A fit holds about this many arrays of the table's size.
_COPIES = 8


def read_incomplete(arguments: argparse.Namespace, dtype: str) -> tuple[Any, int]:
    """The matrix, dense unless the fit can use it sparse, and the number of its missing entries."""
    algebra = arguments.field
    is_binary = algebra is not None and algebra.order == 2
    matrix = io.read_matrix(
        arguments.file, allow_missing=True, truth_values=is_binary, **file_options(arguments)
    )
    is_dense = isinstance(matrix, np.ndarray)
    values = matrix if is_dense else matrix.data
    # Elements of a large field need every digit.
    dtype = "float64" if algebra else dtype
    try:
        check_held(matrix, dtype, arguments.max_bytes)
        _check_entries(matrix, values, arguments)
        check_range(values[~np.isnan(values)], dtype)
        missing = int(np.isnan(values).sum())
        if missing == math.prod(matrix.shape):
            raise io.FileFormatError("every entry is missing", None)
        if is_dense or (arguments.nonnegative and not missing):
            return narrowed(matrix, dtype), missing
        if _COPIES * math.prod(matrix.shape) * np.dtype(dtype).itemsize > arguments.max_bytes:
            raise io.FileFormatError(
                f"this fit visits all {dimensions(matrix.shape)} entries, zeros included, which needs more "
                f"memory than --max-bytes allows; raise that{'' if algebra else ', or use --nonnegative'}",
                None,
            )
    except io.FileFormatError as error:
        error.path = arguments.file
        raise
    return matrix.astype(dtype).toarray(), missing


def _check_entries(matrix: Any, values: np.ndarray, arguments: argparse.Namespace) -> None:
    if values.dtype.kind == "c":
        raise io.FileFormatError("the matrix is complex, and only a real one will do", None)
    if arguments.nonnegative:
        _refuse(matrix, values, values < 0, lambda x: f"{x:g}, but --nonnegative needs entries of 0 or more")
    if (algebra := arguments.field) is not None:
        _refuse(
            matrix,
            values,
            ~is_element(values, algebra.order) & ~np.isnan(values),
            lambda x: outside(x, algebra),
        )


def _refuse(matrix: Any, values: np.ndarray, is_bad: np.ndarray, describe: Callable[[Any], str]) -> None:
    if is_bad.any():
        at = is_bad.argmax()
        row, column = (
            np.unravel_index(at, matrix.shape) if values.ndim == 2 else (i[at] for i in matrix.tocoo().coords)
        )
        raise io.FileFormatError(f"row {row + 1}, column {column + 1} has {describe(values.flat[at])}", None)
