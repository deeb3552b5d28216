"""A pass over a stream as compiled steps. The host reads the next chunk while the device works on one."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_scipy_sparse
from jaxsketch._internal._compile import compiled
from jaxsketch.operators._centred import full_means, less
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.matrices._sparse import from_pattern, make_pattern
from jaxsketch.operators.streams._stream import Stream, check_finite

T = TypeVar("T")


def in_precision(dtype: Any, step: Callable[..., T], *arguments: Any) -> T:
    """`step(*arguments)`, with 64 bits if this dtype has them. A TPU leaves such steps to the CPU."""
    with contextlib.ExitStack() as stack:
        if np.finfo(dtype).bits > 32:
            stack.enter_context(jax.enable_x64(True))
            if la.host_platform() == "tpu":
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        return step(*arguments)


def one_behind(results: Iterable[T]) -> Iterator[T]:
    """Each on the host, once the step after it has been started."""
    waiting: list[T] = []
    for result in results:
        yield from jax.device_get(waiting)
        waiting = [result]
    yield from jax.device_get(waiting)


class Chunk(NamedTuple):
    """`count` rows less `offset` each, then zeros, and the row `last`. For dense rows the offset is tiny."""

    rows: Any  # an operator
    count: Any
    offset: Any
    last: Any

    @property
    def is_row(self) -> Array:
        return jnp.arange(self.rows.shape[0])[:, None] < self.count

    def times(self, block: Array) -> Array:
        top = jnp.where(self.is_row, self.rows._matmat(block) - la.matmul(self.offset, block), 0)
        return jnp.vstack([top, la.matmul(self.last, block)])

    def adjoint_times(self, block: Array) -> Array:
        top = jnp.where(self.is_row, block[:-1], 0)
        ends = jnp.outer(self.last.conj(), block[-1]) - jnp.outer(self.offset.conj(), top.sum(axis=0))
        return self.rows.H._matmat(top) + ends


def _on_device(rows: Any) -> Any:
    """In one of a few shapes. Dense rows come in them already."""
    if not is_scipy_sparse(rows):
        return _Dense(jax.device_put(rows), is_users=True)
    entries, shape = rows.tocoo(), (1 << (rows.shape[0] - 1).bit_length(), rows.shape[1])
    edges = 0, 1 + -(entries.nnz + 1) % 2 ** max(6, entries.nnz.bit_length() - 2)
    at, columns = (np.pad(entries.coords[side], edges, constant_values=shape[side] - 1) for side in (0, 1))
    return from_pattern(
        jax.device_put(np.pad(entries.data, edges)), make_pattern(at, columns, shape)[1], shape
    )


def plain_chunks(stream: Stream, dtype: Any = None) -> Iterator[Chunk]:
    """For steps in this precision; by default the stream's own."""
    zeros, dtype = np.zeros(stream.num_columns, stream.dtype), dtype or stream.dtype
    for start, count, rows in stream.padded():
        op = in_precision(dtype, _on_device, rows)
        if stream.is_sparse or not in_precision(dtype, _is_finite, op.matrix):
            check_finite(rows, start, stream.num_columns)
        yield Chunk(op, np.int32(count), zeros, zeros)


@compiled()
def _is_finite(rows: Array) -> Array:
    return jnp.isfinite(rows).all()


class Moments:
    """The mean of the rows so far and their squared distances from it, in double precision.

    See Chan, Golub and LeVeque, "Algorithms for computing the sample variance".
    """

    def __init__(self) -> None:
        self.count, self.squares = 0, 0.0
        self.mean: Any = 0.0

    def centred(self, stream: Stream) -> Iterator[Chunk]:
        """Chunks whose Gram matrices add up to that of all the rows less their mean."""
        dtype, wide = stream.dtype, np.result_type(stream.dtype, float)
        for start, count, given in stream.padded():
            if stream.is_sparse:
                check_finite(given, start, stream.num_columns)
                rows = less(given.astype(wide), shift := full_means(given))
                offset = np.asarray(rows.sum(axis=0)).ravel() / count
                mean, squares = shift + offset, abs(rows.multiply(rows.conj()).sum())
                rows = in_precision(dtype, _on_device, rows.astype(dtype))
            else:
                rows, parts = in_precision(dtype, _centred, given, np.int32(count))
                shift, offset, lengths = jax.device_get(parts)
                mean, squares = shift.astype(wide) + offset, lengths.sum(dtype=float)
            if not np.isfinite(mean).all():
                check_finite(given, start, stream.num_columns)
            squares -= count * np.linalg.norm(offset.astype(wide)) ** 2
            last = np.sqrt(count * self.count / (count + self.count)) * (mean - self.mean)
            self.mean = self.mean + (mean - self.mean) * (count / (count + self.count))
            self.count, self.squares = self.count + count, self.squares + squares + np.vdot(last, last).real
            yield Chunk(rows, np.int32(count), offset.astype(dtype), last.astype(dtype))


@compiled()
def _centred(rows: Array, count: Array) -> tuple[_Dense, tuple[Array, ...]]:
    """Also what was subtracted, the mean that is left, and the squared lengths of the rows."""
    shares = jnp.where(jnp.arange(len(rows)) < count, 1 / count.astype(rows.real.dtype), 0)
    shift = la.matmul(shares, rows)
    rows = jnp.where(shares[:, None] > 0, rows - shift, 0)
    return _Dense(rows, is_users=True), (shift, la.matmul(shares, rows), jnp.sum(la.squared(rows), axis=1))
