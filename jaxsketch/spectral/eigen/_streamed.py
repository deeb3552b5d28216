"""Leading singular vectors of rows that need not fit in memory. The work is NumPy's, beside the reading."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsketch._internal._checks import check_rank, working_dtype
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.streams._stream import Stream
from jaxsketch.operators.streams._stream_factor import (
    Centred,
    Moments,
    centred_factor,
    has_gram_precision,
    with_mean,
)
from jaxsketch.spectral.eigen._converged import converged_triplets

# Up to so many columns a square factor is quicker than several passes, and so many it may have if there is
# only one.
_QUICK, MOST_FACTORED = 1024, 4096
_SPARE, _MOST_BLOCKS, _ROUNDING = 12, 12, 64


class Right(NamedTuple):
    s: np.ndarray
    v: np.ndarray
    residuals: np.ndarray
    is_met: np.ndarray


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())


def _plain(stream: Stream) -> Iterator[Centred]:
    zeros = np.zeros(stream.num_columns, stream.dtype)
    return (Centred(rows, zeros, zeros) for rows in stream)


def right_vectors(
    key: Array, stream: Stream, rank: int, rtol: float, limit: int, is_centred: bool
) -> tuple[Right, Moments]:
    """The moments are those of a centred stream."""
    d, dtype, moments = stream.num_columns, working_dtype(stream.dtype), Moments()
    check_rank(rank, (stream.num_rows or rank, d))
    if d <= (MOST_FACTORED if stream.is_once else max(_QUICK, 2 * _SPARE + 4 * rank)):
        factor, moments = centred_factor(stream, has_gram_precision(stream) or np.finfo(dtype).bits < 64)
        op = _Dense(jax.device_put((factor if is_centred else with_mean(factor, moments)).astype(dtype)))
        (_, s, v), *rest = converged_triplets(key, op, rank, rtol, limit)
        found = Right(*map(np.asarray, (s, v, *rest)))
    elif stream.is_once:
        s, v, _ = _incremental(key, moments.centred(stream, stream.dtype), rank, False)
        found = Right(s, v, np.nan * s, np.zeros(rank, bool))
    else:
        found = _by_passes(key, stream, moments if is_centred else None, rank, rtol, limit)
    check_rank(rank, (stream.num_rows or 0, d))
    return found, moments


def _by_passes(
    key: Array, stream: Stream, moments: Moments | None, rank: int, rtol: float, limit: int
) -> Right:
    """Block Lanczos on Aᴴ A, with a pass for each block, and restarts from the leading Ritz vectors."""
    d, width, wide = stream.num_columns, rank + _SPARE, np.result_type(stream.dtype, float)
    basis, images, rng = np.zeros((d, 0), wide), np.zeros((d, 0), wide), _generator(key)
    block, eps = rng.standard_normal((d, width)), np.finfo(stream.dtype).eps
    for number in range(limit + 1):
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.conj().T @ block))[0]
        image, narrow = np.zeros((d, width), wide), block.astype(stream.dtype)
        chunks = (
            _plain(stream)
            if moments is None
            else (Moments() if number else moments).centred(stream, stream.dtype)
        )
        for chunk in chunks:
            # At unit scale between the two products, neither overflows.
            size = np.abs(product := chunk.times(narrow)).max() or 1
            image += chunk.adjoint_times(product / size).astype(wide) * size
        basis, images = np.hstack([basis, block]), np.hstack([images, image])
        values, vectors = np.linalg.eigh(basis.conj().T @ images, "U")
        s, vectors = np.sqrt(np.maximum(values[::-1][:width], 0)), vectors[:, ::-1]
        v = basis @ vectors[:, :width]
        block = images @ vectors[:, :width] - s**2 * v
        # Rounding leaves errors along the basis, which say nothing of what lies outside it.
        block -= basis @ (basis.conj().T @ block)
        floor = _ROUNDING * eps * s[0]
        residuals = (np.linalg.norm(block, axis=0) / np.maximum(s, floor or 1))[:rank]
        if (is_met := residuals <= rtol * s[:rank] + floor).all():
            break
        block += eps * np.linalg.norm(block, axis=0) / d**0.5 * rng.standard_normal((d, width))
        if basis.shape[1] + width > min(_MOST_BLOCKS * width, d):
            kept = vectors[:, : basis.shape[1] // 2]
            basis, images = basis @ kept, images @ kept
    return Right(s[:rank], v[:, :rank], residuals, is_met)


def _incremental(
    key: Array, chunks: Iterable[Centred], rank: int, keeps_left: bool
) -> tuple[Any, Any, list[Any]]:
    """Each chunk is stacked under a summary s vᴴ of those before, and the stack is cut back to a new one.

    Also, on request, the left vectors of each stack. See Brand, "Fast low-rank modifications of the thin
    singular value decomposition".
    """
    rng, width, lefts = _generator(key), 3 * rank + 2 * _SPARE, []
    s: Any = None
    for chunk in chunks:
        d, dtype = len(chunk.last), chunk.last.dtype
        if s is None:
            s, v = np.zeros(0, np.finfo(dtype).dtype), np.zeros((d, 0), dtype)
        start = np.hstack([v, rng.standard_normal((d, width + _SPARE - len(s))).astype(dtype)])
        left = np.zeros((len(s) + chunk.rows.shape[0] + 1, 0), dtype)
        for _ in range(2):
            image = np.vstack([s[:, None] * (v.conj().T @ start), chunk.times(start)])
            left = np.linalg.qr(np.hstack([left, image]))[0]
            back = (v * s) @ left[: len(s)] + chunk.adjoint_times(left[len(s) :])
            start = back / (np.abs(back).max(axis=0) + np.finfo(dtype).tiny)
        v, s, turn = np.linalg.svd(back, full_matrices=False)
        v, s = v[:, :width], s[:width]
        if keeps_left:
            lefts.append(left[:-1] @ turn[:width].conj().T)
    return s[:rank], v[:, :rank], lefts


def triplets_in_one_pass(key: Array, stream: Stream, rank: int) -> tuple[np.ndarray, ...]:
    check_rank(rank, (stream.num_rows or rank, stream.num_columns))
    s, v, lefts = _incremental(key, _plain(stream), rank, True)
    check_rank(rank, (end := stream.num_rows or 0, stream.num_columns))
    u, turn = np.empty((end, rank), v.dtype, order="F"), np.eye(lefts[-1].shape[1], rank, dtype=v.dtype)
    while lefts:
        turn, rows = np.split(lefts.pop() @ turn, [lefts[-1].shape[1] if lefts else 0])
        u[end - len(rows) : end], end = rows, end - len(rows)
    # Vectors of the value 0 may have lost their length.
    q, r = _orthonormal(u)
    return q, s, v * np.where(r.diagonal().real < 0, -1, 1).astype(s.dtype)


def _orthonormal(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import qr

    return qr(block, overwrite_a=True, mode="economic", check_finite=False)


def triplets_by_passes(
    key: Array, stream: Stream, rank: int, rtol: float, limit: int
) -> tuple[np.ndarray, ...]:
    """Also whether each has met the tolerance."""
    found, _ = right_vectors(key, stream, rank, rtol, limit, False)
    v = found.v.astype(stream.dtype)
    image, start = np.empty((stream.num_rows or 0, rank), v.dtype, order="F"), 0
    for rows in stream:
        part = image[start : (start := start + rows.shape[0])]
        part[:] = (rows @ v)[: len(part)]
    q, r = _orthonormal(image)
    turn, s, back = np.linalg.svd(r)
    return q @ turn, s, v @ back.conj().T, found.is_met
