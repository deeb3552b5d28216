"""A matrix that is read by rows on the host: a memory map, a data set on disk, or blocks from an iterable."""

import importlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_numbers, is_array_like
from jaxsketch._internal._checks import is_backed_sparse, is_scipy_sparse, is_sparse
from jaxsketch._internal._compile import is_plain
from jaxsketch._internal._frames import Labels, labels_of, matched
from jaxsketch._internal._precision import check_precision, check_sparse_precision
from jaxsketch.operators._core import Operator
from jaxsketch.operators.matrices._sparse import aligned

# Rows are handed on in chunks of about so many stored entries.
_CHUNKS = la.Blocks(2**22, bytes_each=64)
# Up to this size a matrix on disk is simply loaded. So is a wide one with so few rows that the vectors of a
# solver would outweigh it.
_MOST_LOADED, _FEWEST_ROWS = 2**28, 2048


def _is_on_disk(A: Any) -> bool:
    """A memory map or a view of one; or what slices like an array and has chunks, as in HDF5 and Zarr."""
    if isinstance(A, np.ndarray):
        return isinstance(A, np.memmap) or (isinstance(A.base, np.ndarray) and _is_on_disk(A.base))
    return is_backed_sparse(A) or all(
        hasattr(A, name) for name in ("shape", "dtype", "chunks", "__getitem__")
    )


def is_block_source(A: Any, like: Any = None) -> bool:
    if isinstance(A, list | tuple):
        first = A[0] if A else None
        first = first[0] if isinstance(first, list | tuple) and first else first
        return len(getattr(first, "shape", ())) == 2
    if (
        is_array_like(A)
        or is_sparse(A)
        or isinstance(A, Operator | Mapping | str | bytes)
        or hasattr(A, "shape")
    ):
        return False
    return isinstance(A, Iterable) and like is None


def is_streamed(A: Any, like: Any, progress: bool, *others: Any) -> bool:
    """Under jit, or if other arguments are traced, an array on disk is loaded like any other."""
    is_blocks = is_block_source(A, like)
    if not is_blocks and not (_is_on_disk(A) and len(A.shape) == 2 and 0 not in A.shape):
        return False
    if not is_plain(others):
        if is_blocks:
            raise ValueError("Blocks of rows are read on the host; call this outside jit, vmap and grad.")
        return False
    if is_blocks or progress:
        return True
    n, d = A.shape
    return n * d * A.dtype.itemsize > _MOST_LOADED and n >= min(d, _FEWEST_ROWS)


class Stream:
    """Each iteration is a pass, in chunks that are finite NumPy or CSR arrays of floats.

    With `has_targets`, the columns of b follow those of A. They come from `b`, or in pairs (A's rows, b's).
    Named columns are put in the order of `labels`, by default that of the first block which has names.
    """

    def __init__(
        self, A: Any, progress: bool, b: Any = None, has_targets: bool = False, labels: Labels = None
    ) -> None:
        self._labels, self._whose = {"A": labels, "b": None}, "the fit" if labels else "the first block"
        self._A, self._b, self._has_targets, self._progress = A, b, has_targets, progress
        self.is_once = isinstance(A, Iterator)
        self.num_rows: int | None = A.shape[0] if hasattr(A, "shape") else None
        self.num_passes, self.num_columns, self.target_shape = 0, -1, ()
        self.epsilon = 0.0  # of A's own numbers
        # The first block tells the width, and is kept for the first pass.
        blocks = self._blocks()
        if (first := next(blocks, None)) is None:
            raise ValueError("A has no rows; an iterator may have been used up.")
        self.dtype, self.is_sparse = first.dtype, is_scipy_sparse(first)
        self._begun: Iterator[Any] | None = itertools.chain([first], blocks)

    @property
    def labels(self) -> Labels:
        return self._labels["A"]

    def __iter__(self) -> Iterator[Any]:
        for start, count, rows in self.padded():
            check_finite(rows := rows[:count], start, self.num_columns)
            yield rows

    def padded(self) -> Iterator[tuple[int, int, Any]]:
        """Each chunk's first row, its count and its rows, unchecked. Zeros fill dense ones to one shape."""
        blocks, self._begun, count = self._begun or self._blocks(), None, 0
        self.num_passes += 1
        # In a notebook without widgets, merely importing tqdm.auto gives a warning.
        tqdm = importlib.import_module("tqdm.auto" if self._progress else "tqdm").tqdm
        style = {"desc": f"pass {self.num_passes}", "unit": " rows", "unit_scale": True}
        with tqdm(total=self.num_rows, disable=not self._progress, **style) as bar:
            for size, chunk in (self._regrouped if self.is_sparse else self._filled)(
                map(self._alike, blocks)
            ):
                yield count, size, chunk
                count += size
                bar.update(size)
        if self.num_rows not in (None, count):
            raise ValueError(
                f"A gave {self.num_rows:,} rows and then {count:,}; if it can be read once, pass iter(A)."
            )
        self.num_rows = count

    def _blocks(self) -> Iterator[Any]:
        A, b, start = self._A, self._b, 0
        if hasattr(A, "shape"):
            size = _CHUNKS.size(A.shape[1])
            A = (self._A[at : at + size] for at in range(0, A.shape[0], size))
        targets = iter(b) if A is self._A and (is_block_source(b) or _is_list_of_vectors(b)) else None
        if b is not None and targets is None and not _is_on_disk(b):
            b = np.atleast_1d(as_numbers("b", b))
        for block in A:
            right = None
            if self._has_targets and b is None:
                if not isinstance(block, tuple | list) or len(block) != 2:
                    raise ValueError("b is missing; pass it, or let A give pairs (rows of A, rows of b).")
                block, right = block
            rows = self._checked(block, start)
            self.epsilon = max(self.epsilon, float(np.finfo(rows.dtype).eps))
            if b is not None:
                right = b[start : start + rows.shape[0]] if targets is None else next(targets, np.zeros(0))
            if right is not None:
                rows = self._joined(rows, self._numbers("b", right), start)
            start += rows.shape[0]
            if rows.shape[0]:
                yield rows
        if b is not None and (b.shape[0] > start if targets is None else next(targets, None) is not None):
            raise ValueError(f"b has more rows than the {start:,} of A.")

    def _numbers(self, name: str, block: Any) -> np.ndarray:
        wanted = self._labels[name] = self._labels[name] or labels_of(block)
        return np.asarray(as_numbers(name, matched(name, block, wanted, self._whose)))

    def _checked(self, block: Any, start: int) -> Any:
        if is_scipy_sparse(block):
            rows = block.tocsr() if block.ndim == 2 else block
        elif isinstance(block, tuple) or is_block_source(block) or np.ma.is_masked(block):
            raise ValueError(f"The block at row {start:,} of A is a pair or is masked; pass plain matrices.")
        else:
            rows = self._numbers("A", block)
        if self.num_columns < 0 and rows.ndim == 2 and rows.shape[1]:
            self.num_columns = rows.shape[1]
        if rows.ndim != 2 or rows.shape[1] != self.num_columns:
            raise ValueError(
                f"The block at row {start:,} of A has shape {rows.shape}; pass matrices that have the same "
                "columns, and at least one."
            )
        dtype = np.result_type(rows.dtype, np.float32)
        if rows.dtype.kind in "iu" and self.num_passes <= 1:
            check_precision("A", rows, dtype)
        widest = complex if dtype.kind == "c" else float
        return rows.astype(dtype if np.finfo(dtype).bits <= 64 else widest, copy=False)

    def _joined(self, rows: Any, right: np.ndarray, start: int) -> Any:
        self.target_shape = self.target_shape if start else right.shape[1:]  # type: ignore[assignment]
        if right.shape != (rows.shape[0], *self.target_shape) or right.ndim > 2:
            raise ValueError(
                f"At row {start:,}, A has a block of shape {rows.shape} and b one of {right.shape}."
            )
        right = right.reshape(len(right), int(np.prod(self.target_shape)))
        return _scipy().hstack([rows, right], "csr") if is_scipy_sparse(rows) else np.hstack([rows, right])

    def _alike(self, block: Any) -> Any:
        if not np.can_cast(block.dtype, self.dtype, "same_kind"):
            raise ValueError(f"A began with real numbers, and goes on with {block.dtype}.")
        # The first block has set the precision.
        if self.num_passes == 1 and block.dtype.itemsize > self.dtype.itemsize:
            if is_scipy_sparse(block):
                check_sparse_precision("A", block.tocoo(), self.dtype)
            else:
                check_precision("A", block, self.dtype)
        if self.is_sparse == is_scipy_sparse(block):
            return block
        return _scipy().csr_array(block) if self.is_sparse else block.toarray()

    def _filled(self, blocks: Iterator[Any]) -> Iterator[tuple[int, Any]]:
        """Blocks are copied, since a loader may fill one buffer again. A lone chunk is cut short."""
        chunk: Any = None
        size, is_lone = 0, True
        for block in blocks:
            height = _CHUNKS.size(block.shape[1])
            while len(block):
                chunk = chunk if size else aligned((height, block.shape[1]), self.dtype)
                part, block = block[: height - size], block[height - size :]
                chunk[size : (size := size + len(part))] = part
                if size == height:
                    yield size, chunk
                    size, is_lone = 0, False
        if size:
            chunk = chunk[: 1 << (size - 1).bit_length()] if is_lone else chunk
            chunk[size:] = 0
            yield size, chunk

    def _regrouped(self, blocks: Iterator[Any]) -> Iterator[tuple[int, Any]]:
        """The same for sparse blocks."""
        held: list[Any] = []
        size, most = 0, _CHUNKS.size()

        def stacked() -> tuple[int, Any]:
            rows = _scipy().vstack(held, "csr", self.dtype)
            return rows.shape[0], rows

        for block in blocks:
            entries = block.size + 64 * block.shape[0]
            step = max(block.shape[0] * most // entries, 1)
            for at in range(0, block.shape[0], step):
                held.append(block[at : at + step].copy())
                if (size := size + entries * held[-1].shape[0] // block.shape[0]) >= most // 2:
                    yield stacked()
                    held, size = [], 0
        if held:
            yield stacked()


def _scipy() -> Any:
    return importlib.import_module("scipy.sparse")


def _is_list_of_vectors(b: Any) -> bool:
    return isinstance(b, list | tuple) and bool(b) and hasattr(b[0], "__array__") and np.ndim(b[0]) == 1


def check_finite(chunk: Any, start: int, width: int) -> None:
    if np.isfinite(chunk.data if is_scipy_sparse(chunk) else chunk).all():
        return
    entries = _scipy().coo_array(chunk)
    at = np.argmin(np.isfinite(entries.data))
    row, column = start + entries.row[at], entries.col[at]
    place = f"A[{row}, {column}]" if column < width else f"Row {row} of b"
    raise ValueError(f"{place} is {entries.data[at]}; pass finite numbers.")
