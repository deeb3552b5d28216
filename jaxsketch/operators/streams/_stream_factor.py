"""One pass over a stream, for a square factor that has the same products of columns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsketch._internal._checks import is_scipy_sparse
from jaxsketch.operators.streams._stream import Stream


class Centred(NamedTuple):
    """Rows less `offset` each, and the row `last` below them. For dense rows the offset is tiny."""

    rows: Any
    offset: np.ndarray
    last: np.ndarray

    def times(self, block: np.ndarray) -> np.ndarray:
        return np.vstack([self.rows @ block - self.offset @ block, self.last @ block])

    def adjoint_times(self, block: np.ndarray) -> np.ndarray:
        top, end = block[:-1].conj(), block[-1].conj()
        return (self.rows.T @ top - np.outer(self.offset, top.sum(axis=0)) + np.outer(self.last, end)).conj()


class Moments:
    """The mean of the rows so far and their squared distances from it, in double precision.

    See Chan, Golub and LeVeque, "Algorithms for computing the sample variance".
    """

    def __init__(self) -> None:
        self.count, self.squares = 0, 0.0
        self.mean: Any = 0.0

    def centred(self, stream: Stream, dtype: Any) -> Iterator[Centred]:
        """Chunks whose Gram matrices add up to that of all the rows less their mean."""
        wide = np.result_type(stream.dtype, float)
        for rows in stream:
            count = rows.shape[0]
            if is_scipy_sparse(rows):
                rows = rows.astype(wide)
                mean = offset = np.asarray(rows.sum(axis=0)).ravel() / count
                squares, rows = abs(rows.multiply(rows.conj()).sum()), rows.astype(dtype, copy=False)
            else:
                mean = rows.mean(axis=0, dtype=wide)
                rows, offset = rows - mean.astype(dtype), mean - mean.astype(dtype)
                squares = np.einsum("ij,ij->i", rows.conj(), rows).real.sum(dtype=float)
            squares -= count * np.vdot(offset, offset).real
            last = np.sqrt(count * self.count / (count + self.count)) * (mean - self.mean)
            self.mean = self.mean + (mean - self.mean) * (count / (count + self.count))
            self.count, self.squares = self.count + count, self.squares + squares + np.vdot(last, last).real
            yield Centred(rows, offset.astype(dtype), last.astype(dtype))


def has_gram_precision(stream: Stream) -> bool:
    """Whether a Gram matrix in float64 stands for it. Of dense float64 it would keep half the digits."""
    return stream.is_sparse or np.finfo(stream.dtype).bits < 64


def centred_factor(stream: Stream, by_gram: bool) -> tuple[np.ndarray, Moments]:
    """F with Fᴴ F = Cᴴ C, for the rows less their mean C. A Gram matrix takes a third of QR's time."""
    from scipy.linalg import get_lapack_funcs

    moments, wide = Moments(), np.result_type(stream.dtype, float)
    total: Any = None
    for rows, offset, last in moments.centred(stream, wide):
        if total is None:
            total = np.zeros((len(last), len(last)), wide, order="F")
        if not by_gram:
            append = get_lapack_funcs("tpqrt", (total,))
            total = append(0, min(32, len(last)), total, np.vstack([rows, last]), overwrite_a=True)[0]
            continue
        gram, ends = rows.conj().T @ rows, np.stack([last, offset])
        total += gram.toarray() if stream.is_sparse else gram
        total += (ends.conj().T * [1, -rows.shape[0]]) @ ends
    if not by_gram:
        return total, moments
    scales = np.sqrt(np.maximum(total.diagonal().real, 0))
    total /= np.where(scales > 0, scales, np.inf)
    total /= np.where(scales > 0, scales, np.inf)[:, None]
    root, order, rank, _ = get_lapack_funcs("pstrf", (total,))(total, overwrite_a=True)
    root[rank:] = 0
    return np.triu(root)[:, np.argsort(order)] * scales, moments


def with_mean(factor: np.ndarray, moments: Moments) -> np.ndarray:
    """The factor of the rows as they are."""
    return np.vstack([factor, np.sqrt(moments.count) * moments.mean])
