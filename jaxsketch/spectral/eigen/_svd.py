"""The leading singular triplets of any operator, from a random start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._checks import check_choice, check_count, check_key, check_rank
from jaxsketch._compile import MOST_STEERED, compiled, steered, xp
from jaxsketch._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._blocks import multiply
from jaxsketch.operators._rows import as_array, check_adjoint
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated, with_fixed_signs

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
    like: Any = None,
) -> SVD:
    """The `rank` largest singular values of A, with their vectors.

    A block of rank + oversampling random vectors goes through A and Aᴴ, 1 + `num_iterations` times each.

    - "krylov" keeps every block. For n columns, O(log n / √ε) iterations bring the spectral and Frobenius
      errors within 1 + ε of the best, whatever the gaps.
    - "subspace" keeps only the last block, and needs O(log n / ε) iterations.
    - "one-pass" chooses all products beforehand: one block with A, and one twice as wide with Aᴴ. With the
      default oversampling, its expected squared Frobenius error before truncation is at most 4 times the
      best.

    There is no stopping test; `js.spectral.approximation_error` measures the result. If the blocks would be
    wider than A, the result is exact. An A that is not finite gives NaN.

    First derivatives are those of the exact triplets, evaluated at the computed ones; the vectors' cost a
    solve. They are finite at zero and at repeated singular values, within which the vectors are held still.

    Args:
        key: A JAX random key.
        A: Anything that `as_operator` takes, with an adjoint.
        rank: How many triplets.
        method: "krylov", "subspace" or "one-pass".
        oversampling: By default from 10 to 17, or rank + 10 for "one-pass".
        num_iterations: By default 3 for "krylov", and 7 for "subspace".
        like: An example input, if A is a function.

    Returns:
        The named tuple (u, s, vh). For an operator on pytrees the vectors are flat.

    Example:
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
    key, op = check_key(key), as_operator(A, like)
    check_adjoint(op, "An SVD")
    check_choice("method", method, _ITERATIONS)
    rank = check_rank(rank, op.shape)
    if method == "one-pass" and num_iterations:
        raise ValueError(f"num_iterations={num_iterations!r} needs more passes than method='one-pass' makes.")
    steps = 1 + check_count(
        "num_iterations", _ITERATIONS[method] if num_iterations is None else num_iterations, 0
    )
    if oversampling is None:
        width = 2 * rank + _OVERSAMPLING if method == "one-pass" else -(-(rank + _OVERSAMPLING) // 8) * 8
    else:
        width = rank + check_count("oversampling", oversampling, 0)
    run = _in_stages if sum(op.shape) * width < MOST_STEERED else _at_once
    return run(key, op, rank, method, width, steps)


def _svd(key: Array, op: Operator, rank: int, method: str, width: int, steps: int) -> SVD:
    def compute(inputs: tuple[Array, Operator], _: bool) -> Triplets:
        key, op = inputs
        if width * (steps if method == "krylov" else 1) >= min(op.shape):
            u, s, vh = la.dense_svd(
                as_array(op) if op.shape[0] >= op.shape[1] else la.adjoint(as_array(op.H))
            )
            return with_fixed_signs(u[:, :rank], s[:rank], la.adjoint(vh[:rank]))
        if method == "one-pass":
            left, core, right = _one_pass(key, op, width)
        else:
            left, core, right = _iterate(key, op, width, steps, keeps_all=method == "krylov")
        u, s, vh = la.dense_svd(la.adjoint(core))
        return with_fixed_signs(
            la.matmul(left, u[:, :rank]), s[:rank], la.matmul(right, la.adjoint(vh[:rank]))
        )

    u, s, v = differentiated(op, *la.freeze(compute, (key, op)))
    return SVD(u, s, la.adjoint(v))


_in_stages, _at_once = (way("rank", "method", "width", "steps")(_svd) for way in (steered, compiled))


def _iterate(key: Array, op: Operator, width: int, steps: int, keeps_all: bool) -> tuple[Array, Array, Array]:
    """Orthonormal U and V, and the core with Aᴴ U = V core."""
    (n, d), size = op.shape, width * steps if keeps_all else width

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (left, core, right, block), at = state, number * width
        keys = la.branches(la.branch(key, at), 2)
        fresh = la.orthonormalize(keys[0], multiply(op, block), left if keeps_all else None).q
        back = la.orthonormalize(keys[1], multiply(adjoint, fresh), right if keeps_all else None)
        if not keeps_all:
            return fresh, back.r * back.scales, back.q, back.q
        column = la.put_block(back.overlap, back.r, at, 0) * back.scales
        pairs = (left, fresh), (core, column), (right, back.q)
        return *(la.put_block(old, new, at, 1) for old, new in pairs), back.q

    (start_key, key), adjoint = la.branches(key, 2), op.H
    empty = (xp.zeros((rows, size), op.dtype) for rows in (n, size, d))
    start = *empty, la.draw_probes(start_key, "gaussian", d, width, op.dtype)
    left, core, right, _ = la.fori_loop(xp.int32(0), xp.int32(steps), step, start)
    return left, core, right


@compiled("width")
def _one_pass(key: Array, op: Operator, width: int) -> tuple[Array, Array, Array]:
    """A ≈ Q (Ψᴴ Q)⁺ Ψᴴ A, for a basis Q of A Ω."""
    (n, d), keys = op.shape, jax.random.split(key, 4)
    left = la.orthonormalize(keys[0], op._matmat(la.draw_probes(keys[1], "gaussian", d, width, op.dtype))).q
    probes = la.draw_probes(keys[2], "gaussian", n, 2 * width + 1, op.dtype)
    q, r = jnp.linalg.qr(la.inner(probes, left))
    back = la.orthonormalize(
        keys[3], la.matmul(op.H._matmat(probes), la.matmul(q, la.adjoint(la.invert_upper(r))))
    )
    return left, back.r * back.scales, back.q
