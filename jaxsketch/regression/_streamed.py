"""Least squares in one pass over rows that need not fit in memory."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import working_dtype
from jaxsketch.operators.streams._stream import Stream
from jaxsketch.operators.streams._stream_factor import centred_factor, has_gram_precision, with_mean

MOST_COLUMNS = 2**13
# Rounding x may move the predictions by this share of what varies in b.
_PREDICTED = 2.0**-10


def solve_streamed(stream: Stream, ridge: float, rcond: float | None) -> tuple[Any, ...]:
    """The fields of a `LeastSquares`."""
    if (d := stream.num_columns) > MOST_COLUMNS:
        raise ValueError(f"A has {d:,} columns, and the limit for blocks of rows is {MOST_COLUMNS:,}.")
    by_gram = has_gram_precision(stream) or stream.epsilon > sys.float_info.epsilon
    centred, moments = centred_factor(stream, by_gram)
    A, b = np.split(with_mean(centred, moments), [d], axis=1)
    stacked = np.vstack([A, np.sqrt(ridge) * np.eye(d)]) if ridge else A
    scales = np.linalg.norm(stacked, axis=0)
    scales[scales == 0] = 1
    u, s, vh = np.linalg.svd(stacked / scales, full_matrices=False)
    # A Gram matrix keeps half the digits of the centred columns.
    spreads = np.linalg.norm(centred[:, :d], axis=0) / scales
    blur = by_gram * sys.float_info.epsilon**0.5 * np.linalg.norm(vh * spreads, axis=1)
    floors = 16 * np.maximum(stream.epsilon, blur) if rcond is None else rcond
    order = np.argsort(~(is_kept := s > floors * s[0]), kind="stable")
    (u, s, vh, blur), rank = (u[:, order], s[order], vh[order], blur[order]), int(is_kept.sum())

    def solved(block: np.ndarray) -> np.ndarray:
        return (vh[:rank].conj().T / s[:rank]) @ (u[: len(block), :rank].conj().T @ block) / scales[:, None]

    x = solved(b)
    null = np.linalg.qr(vh[rank:].conj().T / scales[:, None])[0]
    x -= null @ (null.conj().T @ x)
    # Columns of unlike scales magnify the rounding of that projection.
    x += solved(np.pad(b, ((0, len(stacked) - len(b)), (0, 0))) - stacked @ x)

    dtype, lengths = working_dtype(stream.dtype), np.linalg.norm(b, axis=0)
    residual = np.linalg.norm(A @ x - b, axis=0) / np.where(lengths > 0, lengths, 1)
    rounding = np.finfo(dtype).eps / 2 * np.linalg.norm(scales[:, None] * x, axis=0)
    is_delicate = np.any(
        rounding > _PREDICTED * np.linalg.norm(centred[:, d:], axis=0) + 4 * np.finfo(dtype).eps * lengths
    )
    is_accurate = np.all(blur[:rank] ** 2 <= np.finfo(dtype).eps ** 0.5 * s[:rank] ** 2)
    x = x.reshape(d, *stream.target_shape)
    return (
        x if is_delicate else jnp.asarray(x.astype(dtype)),
        jnp.asarray(np.isfinite(x).all() & is_accurate),
        jnp.asarray(residual.reshape(stream.target_shape).astype(np.finfo(dtype).dtype)),
        *(jnp.asarray(np.int32(count)) for count in (0, d, rank)),
    )
