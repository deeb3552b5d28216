"""`jaxsketch lowrank`: the factors of a matrix with outliers or empty cells, saved to a file."""

import argparse
import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsketch import io, lowrank
from jaxsketch.cli._arguments import add_file_arguments, add_run_arguments, bounded, file_options, running
from jaxsketch.cli._input import check_range
from jaxsketch.cli._output import complain, format_number, print_columns, print_json
from jaxsketch.cli._report import NO_RESULT, setting_of, whole_number
from jaxsketch.cli._save import check_output, save_arrays
from jaxsketch.io._errors import locate
from jaxsketch.io._limits import dimensions

# A fit holds about this many arrays of the table's size.
_COPIES = 8


def register_lowrank(commands: Any) -> None:
    parser = commands.add_parser(
        "lowrank",
        help="factor a matrix that has outliers or empty cells",
        description="Find factors left and right whose product is near A. Empty cells are missing entries.",
    )
    parser.set_defaults(run=run_lowrank)
    parser.add_argument(
        "--rank", type=whole_number(1), required=True, metavar="K", help="the inner size of the factors"
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--p",
        type=bounded(float, lambda p: p > 0, "a number above 0, or inf"),
        metavar="P",
        help="minimise the sum of |residual|^P, or for inf the largest (default: 1; 2 is least squares)",
    )
    kind.add_argument("--nonnegative", action="store_true", help="least squares with factors of 0 or more")
    parser.add_argument("--output", required=True, metavar="OUT.npz", help="for the arrays left and right")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("effort").add_argument
    add(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="how many starts (default: more for a smaller matrix)",
    )
    add("--max-iterations", type=whole_number(1), metavar="N", help="the most rounds from a start")
    add_file_arguments(parser)
    add_run_arguments(parser)


def run_lowrank(arguments: argparse.Namespace) -> int:
    check_output(arguments.output, arguments.file)
    p = 2.0 if arguments.nonnegative else arguments.p or 1.0
    with _ended_by_interrupt(), running(arguments) as (device, dtype):
        matrix, missing = _read(arguments, dtype)
        key = jax.random.key(arguments.seed)
        options: dict[str, Any] = {"num_starts": arguments.starts, "max_iterations": arguments.max_iterations}
        if arguments.nonnegative:
            fit = lowrank.nonnegative(key, matrix, arguments.rank, **options)
        else:
            fit = lowrank.lp(key, matrix, arguments.rank, p, **options)
        fit = jax.device_get(jax.block_until_ready(fit))
    if not (np.isfinite(fit.left).all() and np.isfinite(fit.right).all()):
        complain("error", locate(arguments.file, None, f"the fit overflows {dtype}; nothing was written"))
        return NO_RESULT
    save_arrays(arguments.output, left=fit.left, right=fit.right)

    result = {
        "loss": fit.loss.item(),
        "converged": fit.converged.item(),
        "num_iterations": fit.num_iterations.item(),
        "rank": arguments.rank,
        "p": p,
        "nonnegative": arguments.nonnegative,
        "shape": matrix.shape,
        "num_missing": missing,
        "output": arguments.output,
    } | setting_of(arguments, device, dtype)
    if arguments.json:
        print_json(result)
    else:
        name = "largest |residual|" if p == math.inf else f"sum of |residual|{f'^{p:g}' * (p != 1)}"
        print_columns(
            [
                ("matrix", f"{dimensions(matrix.shape)}, with {missing:,} missing"),
                ("factors", f"left {dimensions(fit.left.shape)}, right {dimensions(fit.right.shape)}"),
                (name, format_number(result["loss"], digits=6)),
                ("device", f"{result['device']}, {dtype}"),
            ]
        )
    if not result["converged"]:
        rounds = result["num_iterations"]
        complain("warning", f"the fit has not converged after {rounds:,} rounds; raise --max-iterations")
    return 0


@contextlib.contextmanager
def _ended_by_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python would wait for XLA, which can take minutes."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _read(arguments: argparse.Namespace, dtype: str) -> tuple[Any, int]:
    """The matrix, dense unless the fit can use it sparse, and the number of its missing entries."""
    matrix = io.read_matrix(arguments.file, allow_missing=True, **file_options(arguments))
    is_dense = isinstance(matrix, np.ndarray)
    values = matrix if is_dense else matrix.data
    try:
        _check_entries(matrix, values, arguments.nonnegative)
        check_range(values[~np.isnan(values)], dtype)
        missing = int(np.isnan(values).sum())
        if missing == math.prod(matrix.shape):
            raise io.FileFormatError("every entry is missing", None)
        if is_dense or (arguments.nonnegative and not missing):
            return matrix.astype(dtype, copy=False), missing
        if _COPIES * math.prod(matrix.shape) * np.dtype(dtype).itemsize > arguments.max_bytes:
            raise io.FileFormatError(
                f"this fit visits all {dimensions(matrix.shape)} entries, zeros included, "
                "which needs more memory than --max-bytes allows; raise that, or use --nonnegative",
                None,
            )
    except io.FileFormatError as error:
        error.path = arguments.file
        raise
    return matrix.astype(dtype).toarray(), missing


def _check_entries(matrix: Any, values: np.ndarray, is_nonnegative: bool) -> None:
    if values.dtype.kind == "c":
        raise io.FileFormatError("the matrix is complex, and only a real one will do", None)
    if is_nonnegative and (values < 0).any():
        row, column = (index[0] for index in (matrix < 0).nonzero())
        cause = f"row {row + 1}, column {column + 1} has {matrix[row, column]:g}"
        raise io.FileFormatError(f"{cause}, but --nonnegative needs entries of 0 or more", None)
