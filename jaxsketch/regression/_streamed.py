"""Least squares in one pass over rows that need not fit in memory."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import working_dtype
from jaxsketch.operators.streams._stream import Stream
from jaxsketch.operators.streams._stream_factor import centred_factor, has_gram_precision, with_mean
from jaxsketch.regression._covariance import COMPLEX, Errors
from jaxsketch.regression._ridge import check_ridge

MOST_COLUMNS = 2**13
# Rounding x may move the predictions by this share of what varies in b.
_PREDICTED = 2.0**-10


def solve_streamed(stream: Stream, ridge: Any, rcond: float | None, kind: str | None) -> tuple[Any, Any]:
    """The fields of a `LeastSquares`, and the way to its errors."""
    if (d := stream.num_columns) > MOST_COLUMNS:
        raise ValueError(f"A has {d:,} columns, and the limit for blocks of rows is {MOST_COLUMNS:,}.")
    check_ridge(ridge, d)
    if stream.is_once and kind == "sandwich":
        raise ValueError("The sandwich estimate reads A twice; pass a list, or covariance='classical'.")
    by_gram = has_gram_precision(stream) or stream.epsilon > sys.float_info.epsilon
    centred, moments = centred_factor(stream, by_gram)
    A, b = np.split(with_mean(centred, moments), [d], axis=1)
    stacked = A if ridge is None else np.vstack([A, np.sqrt(ridge) * np.eye(d)])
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
    T, block, x = vh[:rank].T / s[:rank] / scales[:, None], x, x.reshape(d, *stream.target_shape)

    def errors() -> Errors:
        """As `sampling_errors` has them."""
        gram = u[: len(A), :rank].T @ u[: len(A), :rank]
        freedom = moments.count - gram.trace()
        pooled = (residual * lengths) ** 2 / max(freedom, 0.5)
        M = pooled[:, None, None] * gram * (kind == "classical")
        for rows in stream if kind == "sandwich" else ():
            white, r = rows[:, :d] @ T, rows @ np.vstack([-block, np.eye(len(pooled))])
            rest = 1 - np.sum(white**2, axis=1, keepdims=True)
            scores = np.where(rest > _PREDICTED, (r / np.maximum(rest, _PREDICTED)) ** 2, pooled)
            M += np.stack([white.T @ (column[:, None] * white) for column in scores.T])
        is_free = (np.linalg.norm(vh[rank:], axis=0) > stream.epsilon ** (1 / 3)) | (freedom < 0.5)
        sizes = np.sqrt(np.maximum((covariance := T @ M @ T.T).diagonal(0, 1, 2), 0))
        units = np.where(is_free, np.nan, 1 / np.where(sizes > 0, sizes, 1))
        return Errors(
            jnp.asarray(np.where(is_free, np.inf, sizes).T.reshape(x.shape), dtype),
            jnp.asarray((covariance * units[:, None] * units[..., None]).reshape(*x.shape[1:], d, d), dtype),
            jnp.full(x.shape[1:], round(freedom), jnp.int32),
        )

    fields = (
        x if is_delicate else jnp.asarray(x.astype(dtype)),
        jnp.asarray(np.isfinite(x).all() & is_accurate),
        jnp.asarray(residual.reshape(stream.target_shape).astype(np.finfo(dtype).dtype)),
        *(jnp.asarray(np.int32(count)) for count in (0, d, rank)),
    )
    unasked = "Blocks of rows are not kept; pass covariance='sandwich' or 'classical' to the fit."
    return fields, unasked if kind is None else COMPLEX if dtype.kind == "c" else errors
