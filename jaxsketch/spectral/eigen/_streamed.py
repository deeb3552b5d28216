"""Leading singular vectors of rows that need not fit in memory. Each pass is made of compiled steps."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_rank, working_dtype
from jaxsketch._internal._compile import compiled
from jaxsketch.operators import Operator
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.streams._passes import Chunk, Moments, in_precision, one_behind, plain_chunks
from jaxsketch.operators.streams._stream import Stream
from jaxsketch.operators.streams._stream_factor import centred_factor, has_gram_precision, with_mean
from jaxsketch.spectral.eigen._converged import Converged

# Up to so many columns a square factor is quicker than several passes, and so many it may have if there is
# only one.
_QUICK, MOST_FACTORED = 1024, 4096
SPARE, _MOST_BLOCKS, _ROUNDING = 12, 12, 4


class Solver(NamedTuple):
    """What the caller asked for. Without `rtol` there is no stopping test."""

    in_memory: Callable[[Operator], Converged]
    rank: int
    width: int  # of a block
    steps: int  # the most block products with Aᴴ A
    rtol: Any = None
    keeps_all: bool = True  # block Krylov iteration, or else subspace iteration


class Right(NamedTuple):
    s: np.ndarray
    v: np.ndarray
    residuals: np.ndarray
    is_met: np.ndarray


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())


def right_vectors(key: Array, stream: Stream, solver: Solver, is_centred: bool) -> tuple[Right, Moments]:
    """The moments are those of a centred stream."""
    d, rank, dtype, moments = stream.num_columns, solver.rank, working_dtype(stream.dtype), Moments()
    check_rank(rank, (stream.num_rows or rank, d))
    if d <= (MOST_FACTORED if stream.is_once else max(_QUICK, 2 * solver.width + 2 * rank)):
        factor, moments = centred_factor(stream, has_gram_precision(stream) or np.finfo(dtype).bits < 64)
        op = _Dense(jax.device_put((factor if is_centred else with_mean(factor, moments)).astype(dtype)))
        (_, s, v), *rest = solver.in_memory(op)
        found = Right(*map(np.asarray, (s, v, *rest)))
        if stream.is_sparse and np.finfo(dtype).bits == 64 and solver.rtol is not None:
            # The Gram matrix has rounded the squares.
            used = np.linalg.norm(np.linalg.norm(factor, axis=0)[:, None] * found.v, axis=0)
            is_resolved = _ROUNDING * np.finfo(dtype).eps * used**2 <= max(solver.rtol, 1e-12) * found.s**2
            found = found._replace(is_met=found.is_met & is_resolved)
    elif stream.is_once:
        s, v, _ = _incremental_svd(key, stream, moments.centred(stream), rank, None, False)
        found = Right(s, v, np.nan * s, np.zeros(rank, bool))
    else:
        found = _block_krylov_by_passes(key, stream, moments if is_centred else None, solver)
    check_rank(rank, (stream.num_rows or 0, d))
    return found, moments


def _block_krylov_by_passes(key: Array, stream: Stream, moments: Moments | None, solver: Solver) -> Right:
    """Rayleigh–Ritz on Aᴴ A, with a pass for each block. In float64 the squares keep their range."""
    (_, rank, width, steps, rtol, keeps_all), d = solver, stream.num_columns
    wide = np.result_type(stream.dtype, float)
    basis, images, rng = np.zeros((d, 0), wide), np.zeros((d, 0), wide), _generator(key)
    block, eps = rng.standard_normal((d, width)), np.finfo(stream.dtype).eps
    is_fresh = False
    for number in range(steps):
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.conj().T @ block))[0]
        image, narrow = np.zeros((d, width), wide), _placed(block, stream.dtype)
        chunks = _chunks(stream, Moments() if number and moments else moments)
        steps_made = (in_precision(stream.dtype, _normal_times, chunk, narrow) for chunk in chunks)
        for part, size in one_behind(steps_made):
            image += part * np.float64(size)
        basis, images = np.hstack([basis, block]), np.hstack([images, image])
        values, vectors = np.linalg.eigh(basis.conj().T @ images, "U")
        s, vectors = np.sqrt(np.maximum(values[::-1][:width], 0)), vectors[:, ::-1]
        v = basis @ vectors[:, :width]
        block = images @ vectors[:, :width] - s**2 * v
        # Rounding leaves errors along the basis, which say nothing of what lies outside it.
        block -= basis @ (basis.conj().T @ block)
        # A Ritz vector's image is a sum, whose terms may be far larger than it is.
        terms = np.linalg.norm(np.linalg.norm(images, axis=0)[:, None] * vectors[:, :rank], axis=0)
        rounding = _ROUNDING * (eps * terms + np.finfo(float).eps * s[0] ** 2)
        errors = np.linalg.norm(block[:, :rank], axis=0)
        residuals = errors / np.maximum(s[:rank], eps * s[0] or 1)
        allowed = np.inf if rtol is None else max(rtol, 16 * _ROUNDING * eps) * s[:rank] ** 2
        is_met, is_stuck = errors + rounding <= allowed, errors <= 4 * rounding
        if is_fresh and not is_met.all() and np.all(is_met | is_stuck):
            used = np.linalg.norm(_rough_lengths(rng, stream, moments)[:, None] * v[:, :rank], axis=0)
            is_met |= s[:rank] <= _ROUNDING * max(eps, np.finfo(float).eps ** 0.5) * used
            break
        if number + 1 == steps or (rtol is not None and is_met.all()):
            break
        if not is_fresh and np.any(~is_met & is_stuck):
            # From the Ritz vectors themselves, each image has the rounding of its own size.
            block, basis, images, is_fresh = v, basis[:, :0], images[:, :0], True
            continue
        if not keeps_all:
            block, basis, images = images @ vectors, basis[:, :0], images[:, :0]
        elif basis.shape[1] + width > (d if rtol is None else min(_MOST_BLOCKS * width, d)):
            kept = vectors[:, : basis.shape[1] // 2]
            basis, images = basis @ kept, images @ kept
        block += eps * np.linalg.norm(block, axis=0) / d**0.5 * rng.standard_normal((d, width))
    # As in memory, a fixed number of iterations ends with a product with Aᴴ.
    v = np.linalg.qr(images @ vectors[:, :rank])[0] if rtol is None else v[:, :rank]
    return Right(s[:rank], v, residuals, is_met)


def _chunks(stream: Stream, moments: Moments | None) -> Iterator[Chunk]:
    return plain_chunks(stream) if moments is None else moments.centred(stream)


def _rough_lengths(rng: np.random.Generator, stream: Stream, moments: Moments | None) -> np.ndarray:
    """Of the columns, from one more pass."""
    total: Any = 0
    for chunk in _chunks(stream, moments and Moments()):
        probes = _placed(rng.standard_normal((chunk.rows.shape[0] + 1, 4)), stream.dtype)
        total += np.asarray(in_precision(stream.dtype, _adjoint_times, chunk, probes))
    return np.linalg.norm(total, axis=1) / 2


_adjoint_times = compiled()(Chunk.adjoint_times)


def _placed(block: np.ndarray, dtype: Any) -> Array:
    return in_precision(dtype, jax.device_put, block.astype(dtype))


@compiled()
def _normal_times(chunk: Chunk, block: Array) -> tuple[Array, Array]:
    """As an array and a factor. At unit scale between the two products, neither overflows."""
    size = la.magnitude(product := chunk.times(block))
    return chunk.adjoint_times(product / size), size


def _incremental_svd(
    key: Array, stream: Stream, chunks: Iterable[Chunk], rank: int, oversampling: int | None, keeps_left: bool
) -> tuple[Any, Any, list[Any]]:
    """Each chunk is stacked under a summary s vᴴ of those before, and the stack is cut back to a new one.

    Also, on request, the left vectors of each stack. See Brand, "Fast low-rank modifications of the thin
    singular value decomposition".
    """
    d, dtype, rng = stream.num_columns, stream.dtype, _generator(key)
    width = min(d, rank + (2 * (rank + SPARE) if oversampling is None else oversampling))
    summary: Any = np.zeros(width, np.finfo(dtype).dtype), rng.standard_normal((d, width)).astype(dtype)

    def steps() -> Iterator[Any]:
        nonlocal summary
        for chunk in chunks:
            summary, left = in_precision(
                dtype, _summarised, summary, chunk, rng.integers(2**32, dtype=np.uint32)
            )
            yield from [(left, chunk.count)] * keeps_left

    lefts = [left[: width + count].copy() for left, count in one_behind(steps())]
    s, v = jax.device_get(summary)
    return s[:rank], v[:, :rank], lefts


@jax.jit
def _summarised(summary: tuple[Array, Array], chunk: Chunk, seed: Array) -> tuple[tuple[Array, Array], Array]:
    """Two steps of block Krylov iteration on the stack, from the summary's vectors and a few random ones."""
    (s, v), width = summary, len(summary[0])
    start = jnp.hstack([v, la.draw_probes(jax.random.key(seed), "gaussian", len(v), SPARE, v.dtype)])
    left = jnp.zeros((width + chunk.rows.shape[0] + 1, 0), v.dtype)
    for _ in range(2):
        image = jnp.vstack([s[:, None] * la.inner(v, start), chunk.times(start)])
        left = jnp.linalg.qr(jnp.hstack([left, image]))[0]
        back = la.matmul(v * s, left[:width]) + chunk.adjoint_times(left[width:])
        start = back / la.magnitude(back, axis=0)
    v, s, turn = la.dense_svd(back)
    return (s[:width], v[:, :width]), la.matmul(left[:-1], la.adjoint(turn[:width]))


def triplets_in_one_pass(
    key: Array, stream: Stream, rank: int, oversampling: int | None
) -> tuple[np.ndarray, ...]:
    check_rank(rank, (stream.num_rows or rank, stream.num_columns))
    s, v, lefts = _incremental_svd(key, stream, plain_chunks(stream), rank, oversampling, True)
    check_rank(rank, (end := stream.num_rows or 0, stream.num_columns))
    u, turn = np.empty((end, rank), v.dtype, order="F"), np.eye(lefts[-1].shape[1], rank, dtype=v.dtype)
    while lefts:
        turn, rows = np.split(lefts.pop() @ turn, [len(turn)])
        u[end - len(rows) : end], end = rows, end - len(rows)
    # Vectors of the value 0 may have lost their length.
    q, r = _orthonormal(u)
    return q, s, v * np.where(r.diagonal().real < 0, -1, 1).astype(s.dtype)


def _orthonormal(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import qr

    return qr(block, overwrite_a=True, mode="economic", check_finite=False)


_times = compiled()(Chunk.times)


def triplets_by_passes(key: Array, stream: Stream, solver: Solver) -> tuple[np.ndarray, ...]:
    """A value that has missed the tolerance is NaN."""
    found, rank = right_vectors(key, stream, solver, False)[0], solver.rank
    v = found.v.astype(stream.dtype)
    image, start = np.empty((stream.num_rows or 0, rank), v.dtype, order="F"), 0
    placed = _placed(v, v.dtype)
    steps = ((in_precision(v.dtype, _times, chunk, placed), chunk.count) for chunk in plain_chunks(stream))
    for product, count in one_behind(steps):
        part = image[start : (start := start + int(count))]
        part[:] = product[: len(part)]
    q, r = _orthonormal(image)
    turn, s, back = np.linalg.svd(r)
    return q @ turn, np.where(found.is_met, s, np.nan), v @ back.conj().T
