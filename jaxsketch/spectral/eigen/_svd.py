"""The leading singular triplets of any operator, from a random start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    check_choice,
    check_count,
    check_key,
    check_positive,
    check_rank,
    working_dtype,
)
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._rows import check_adjoint
from jaxsketch.operators.streams._stream import Stream, is_streamed
from jaxsketch.spectral.eigen._converged import MOST_RESTARTS, Converged, converged_triplets
from jaxsketch.spectral.eigen._ranges import block_iteration, exact_triplets, one_pass, triplets_within
from jaxsketch.spectral.eigen._streamed import SPARE, Solver, triplets_by_passes, triplets_in_one_pass
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated

_ITERATIONS = {"krylov": 3, "subspace": 7, "one-pass": 0}
_OVERSAMPLING = 10


class SVD(NamedTuple):
    """A ≈ (u * s) @ vh, with s descending. The largest entry of each column of u is real and positive."""

    u: Array
    s: Array
    vh: Array


@public
def svd(
    key: Array,
    A: Any,
    rank: int,
    method: str = "krylov",
    *,
    oversampling: int | None = None,
    num_iterations: int | None = None,
    rtol: float | Array | None = None,
    fallback: bool = True,
    progress: bool = False,
    like: Any = None,
) -> SVD:
    """The `rank` largest singular values of A, with their vectors.

    A block of rank + oversampling random vectors goes through A and Aᴴ, 1 + `num_iterations` times each.

    - "krylov" keeps every block. For n columns, O(log n / √ε) iterations bring the spectral and Frobenius
      errors within 1 + ε of the best, whatever the gaps.
    - "subspace" is block power iteration: it keeps only the last block, and needs O(log n / ε) iterations.
    - "one-pass" chooses all products beforehand: one block with A, and one twice as wide with Aᴴ. With the
      default oversampling, its expected squared Frobenius error before truncation is at most 4 times the
      best.

    Only with `rtol` is there a stopping test; else `js.spectral.approximation_error` measures the result. If
    the blocks would be wider than A, the result is exact. An A that is not finite gives NaN.

    A large memory map, or an iterable of blocks of rows, is read chunk by chunk, with the same options.
    An iterator is read once, as is any such source under "one-pass", by an incremental SVD that keeps
    rank + oversampling directions, by default 3 · rank + 24; the values are then lower bounds.

    First derivatives are those of the exact triplets, evaluated at the computed ones; the vectors' cost a
    solve. They are finite at zero and at repeated singular values, within which the vectors are held still.

    Args:
        key: A JAX random key.
        A: Anything that `as_operator` takes, with an adjoint; or blocks of rows.
        rank: How many triplets.
        method: "krylov", "subspace" or "one-pass".
        oversampling: By default from 10 to 17, or rank + 10 for "one-pass".
        num_iterations: By default 3 for "krylov", and 7 for "subspace". With a tolerance, the most restarts
            or further passes; by default 100.
        rtol: Iterate until ‖A v − s u‖ and ‖Aᴴ u − s v‖ are at most rtol · s for each triplet, apart from
            rounding along the vectors of far larger values. Where the rounding of the entries that a vector
            uses prevents that, √rtol · s is accepted, and so is a value below that rounding, which stands for
            0. The value s of a triplet that misses all this is NaN.
        fallback: With `rtol`, block Krylov iteration with locking takes over where the values
            have a wide range or many copies. False leaves that out of the program, and those values NaN.
        progress: Show a bar for each pass over a memory map or over blocks.
        like: An example input, if A is a function.

    Returns:
        The named tuple (u, s, vh). For an operator on pytrees the vectors are flat.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> u, s, vh = js.svd(jax.random.key(0), jnp.diag(6 / jnp.arange(1, 501)), 3)
        >>> print(*(f"{value:.3f}" for value in s), u.shape, vh.shape)
        6.000 3.000 2.000 (500, 3) (3, 500)

    References:
        Musco and Musco, "Randomized block Krylov methods for stronger and faster approximate singular value
        decomposition".
        Tropp, Yurtsever, Udell and Cevher, "Practical sketching algorithms for low-rank matrix
        approximation".
    """
    key = check_key(key)
    check_choice("method", method, _ITERATIONS)
    if method == "one-pass" and num_iterations:
        raise ValueError(f"num_iterations={num_iterations!r} needs more passes than method='one-pass' makes.")
    steps = 1 + check_count(
        "num_iterations", _ITERATIONS[method] if num_iterations is None else num_iterations, 0
    )
    if rtol is not None and (method != "krylov" or oversampling is not None):
        raise ValueError(f"rtol={rtol!r} chooses its own blocks; pass neither a method nor oversampling.")
    rtol = None if rtol is None else check_positive("rtol", rtol)
    restarts = MOST_RESTARTS if num_iterations is None else steps - 1
    rank = check_count("rank", rank)
    if oversampling is not None:
        width = rank + check_count("oversampling", oversampling, 0)
    else:
        width = 2 * rank + _OVERSAMPLING if method == "one-pass" else -(-(rank + _OVERSAMPLING) // 8) * 8

    def solve(op: Operator) -> Converged:
        if rtol is not None:
            return converged_triplets(key, op, rank, rtol, restarts, fallback)
        u, s, vh = _svd(key, op, rank, method, width, steps)
        return Converged((u, s, la.adjoint(vh)), s * jnp.nan, jnp.isfinite(s))

    if not is_streamed(A, like, progress, key, rtol):
        op = as_operator(A, like)
        check_adjoint(op, "An SVD")
        check_rank(rank, op.shape)
        if rtol is not None:
            return _unless_missed(solve(op))
        with la.rounding_vectors():
            return _svd(key, op, rank, method, width, steps)
    stream = Stream(A, progress)
    if not stream.is_once and method != "one-pass":
        blocks = (width, steps) if rtol is None else (rank + SPARE, restarts + 1)
        solver = Solver(solve, rank, *blocks, rtol, method == "krylov")
        return _from_host(stream, *triplets_by_passes(key, stream, solver))
    if rtol is not None:
        raise ValueError(
            f"rtol={rtol!r} needs blocks that can be read again, such as a list or a memory map."
        )
    return _from_host(stream, *triplets_in_one_pass(key, stream, rank, oversampling))


@compiled("rank", "method", "width", "steps")
def _svd(key: Array, op: Operator, rank: int, method: str, width: int, steps: int) -> SVD:
    def compute(inputs: tuple[Array, Operator], _: bool) -> Triplets:
        key, op = inputs
        if width * (steps if method == "krylov" else 1) >= min(op.shape):
            return exact_triplets(op, rank)
        if method == "one-pass":
            return triplets_within(*one_pass(key, op, width), rank)
        return triplets_within(*block_iteration(key, op, width, steps, keeps_all=method == "krylov"), rank)

    u, s, v = differentiated(op, *la.freeze(compute, (key, op)))
    return SVD(u, s, la.adjoint(v))


@compiled()
def _unless_missed(found: Converged) -> SVD:
    u, s, v = found.triplets
    return SVD(u, jnp.where(found.is_met, s, jnp.nan), la.adjoint(v))


def _from_host(stream: Stream, u: np.ndarray, s: np.ndarray, v: np.ndarray) -> SVD:
    pivots = np.array([column[np.argmax(np.abs(column))] for column in u.T])
    u *= (signs := pivots.conj() / np.abs(pivots))
    dtype = working_dtype(stream.dtype)
    parts = u.astype(dtype, copy=False), s.astype(np.finfo(dtype).dtype), (v * signs).conj().T.astype(dtype)
    return SVD(*map(jnp.asarray, parts))
