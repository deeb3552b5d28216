"""One pass over a stream, for a square factor that has the same products of columns."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators._centred import full_means, less
from jaxsketch.operators.streams._passes import Moments, in_precision, plain_chunks
from jaxsketch.operators.streams._stream import Stream

# A Gram matrix is made in up to so many panels of at least so many columns, down to the diagonal only.
_MOST_PANELS, _NARROWEST = 4, 96
# The rows of a chunk that are widened at once.
_WIDENED = la.Blocks(2**18)


def has_gram_precision(stream: Stream) -> bool:
    """Whether a Gram matrix in float64 stands for it. Of dense float64 it would keep half the digits."""
    return stream.is_sparse or np.finfo(stream.dtype).bits < 64


def centred_factor(stream: Stream, by_gram: bool) -> tuple[np.ndarray, Moments]:
    """F with Fᴴ F = Cᴴ C, for the rows less their mean C. A Gram matrix takes a third of QR's time."""
    from scipy.linalg import get_lapack_funcs

    moments, wide = Moments(), np.result_type(stream.dtype, float)
    shift, total = _sparse_gram(stream, wide) if stream.is_sparse else _dense_total(stream, wide, by_gram)
    # The first column is one of ones. Eliminating it centres the others.
    moments.count, moments.mean = stream.num_rows or 0, shift + total[0, 1:] / total[0, 0]
    if not by_gram:
        moments.squares = float(np.linalg.norm(total[1:, 1:])) ** 2
        return total[1:, 1:], moments
    total = np.subtract(total[1:, 1:], np.outer(total[0, 1:].conj(), total[0, 1:] / total[0, 0]), order="F")
    moments.squares = float(total.trace().real)
    scales = np.sqrt(np.maximum(total.diagonal().real, 0))
    total /= np.where(scales > 0, scales, np.inf)
    total /= np.where(scales > 0, scales, np.inf)[:, None]
    root, order, rank, _ = get_lapack_funcs("pstrf", (total,))(total, overwrite_a=True)
    root[rank:] = 0
    return np.triu(root)[:, np.argsort(order)] * scales, moments


def _sparse_gram(stream: Stream, wide: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """As `_dense_total`, but by SciPy, since JAX has no product of two sparse matrices to match."""
    from scipy.sparse import hstack

    total: Any = 0
    shift: Any = None
    for rows in stream:
        shift = full_means(rows) if shift is None else shift
        rows = hstack([np.ones((rows.shape[0], 1)), less(rows, shift)], "csr", wide)
        total += (rows.conj().T @ rows).toarray()
    return shift, total


def _dense_total(stream: Stream, wide: np.dtype, by_gram: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first chunk's mean, and the Gram matrix or the R of all rows less that, after a column of ones."""
    shift: Any = None
    for chunk in plain_chunks(stream, wide):
        if shift is None:
            shift = np.asarray(chunk.rows.matrix)[: chunk.count].mean(axis=0, dtype=wide)
            total = np.zeros((len(shift) + 1,) * 2, wide)
        if by_gram or la.host_platform() == "gpu":
            total = in_precision(wide, _added, total, chunk.rows.matrix, chunk.count, shift, by_gram)
        else:
            total = _by_lapack(total, np.asarray(chunk.rows.matrix)[: chunk.count], shift)
    return shift, np.asarray(total)


@jax.jit(static_argnames="by_gram", donate_argnums=0)
def _added(total: Array, rows: Array, count: Array, shift: Array, by_gram: bool) -> Array:
    """Of a Gram matrix only the upper triangle counts."""
    d = len(total)
    edges = np.linspace(0, d, min(_MOST_PANELS, max(1, d // _NARROWEST)) + 1, dtype=int).tolist()

    def in_pieces(most: int) -> Array:
        # Each piece costs a pass over a Gram matrix, or a new factorization of R.
        size = -(-len(rows) // max(1, len(rows) // max(most, d // 4 if by_gram else d)))

        def add(i: Array, total: Array) -> Array:
            at = jnp.minimum(i * size, len(rows) - size) + jnp.arange(size)
            piece = jnp.pad(
                lax.dynamic_slice_in_dim(rows, at[0], size) - shift, ((0, 0), (1, 0)), constant_values=1
            )
            piece = jnp.where(((at >= i * size) & (at < count))[:, None], piece, 0)
            if not by_gram:
                return jnp.linalg.qr(jnp.vstack([total, piece]), mode="r")
            columns = lax.optimization_barrier(piece.T)
            for first, end in itertools.pairwise(edges):
                total = total.at[:end, first:end].add(la.matmul(columns[:end].conj(), columns[first:end].T))
            return total

        return la.fori_loop(0, -(-len(rows) // size), add, total)

    return _WIDENED.run(in_pieces, len(rows), d)


def _by_lapack(triangle: np.ndarray, rows: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """R of the rows under an earlier R. JAX lacks this routine, and its QR takes a CPU 1.4 times as long."""
    from scipy.linalg import get_lapack_funcs

    piece = np.ones((len(rows), len(triangle)), triangle.dtype, order="F")
    np.subtract(rows, shift, out=piece[:, 1:])
    append = get_lapack_funcs("tpqrt", (triangle,))
    return append(0, min(32, len(triangle)), triangle, piece, overwrite_a=True, overwrite_b=True)[0]


def with_mean(factor: np.ndarray, moments: Moments) -> np.ndarray:
    """The factor of the rows as they are."""
    return np.vstack([factor, np.sqrt(moments.count) * moments.mean])
