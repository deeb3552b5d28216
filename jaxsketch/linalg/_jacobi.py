"""Jacobi's method, where a library's routine would cost more.

On a CPU, LAPACK's threads spin for a tenth of a second after each call, and XLA's get half of the cores
meanwhile. For a TPU, an SVD of over 256 columns takes 20 s to compile.

Row i of the first half turns against row i of the second, and all but one then move on in a ring. See Brent
and Luk, "The solution of singular-value and symmetric eigenvalue problems on multiprocessor arrays".
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import TPU_JACOBI, dense_svd, eigh, epsilon, magnitude
from jaxsketch.linalg._loops import fori_loop, while_loop
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._seeds import fractions

# Beyond this size the rotations take longer than the spinning.
_LARGEST = 224
_MOST_SWEEPS = 20


def quiet_eigh(a: Array) -> tuple[Array, Array]:
    """As `eigh`."""
    if jnp.iscomplexobj(a) or len(a) % 2 or not 2 < len(a) <= _LARGEST:
        return eigh(a)
    return by_platform(a, cpu=_jacobi, default=eigh)


def _rotation(gaps: Array, couplings: Array) -> Callable[[Array], Array]:
    """That of the rows which makes each pair's coupling vanish."""
    half, sums = len(gaps), gaps + jnp.where(gaps < 0, -1, 1) * jnp.hypot(gaps, 2 * couplings)
    tangents = (2 * couplings / jnp.where(sums == 0, 1, sums))[:, None]
    cosines = lax.rsqrt(1 + tangents**2)

    def turned(x: Array) -> Array:
        top = cosines * (x[:half] - tangents * x[half:])
        bottom = cosines * (tangents * x[:half] + x[half:])
        return jnp.vstack([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])

    return turned


def _jacobi(a: Array) -> tuple[Array, Array]:
    half, scale, identity = len(a) // 2, magnitude(a), jnp.eye(len(a), dtype=a.dtype)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, rows = state
        turned = _rotation(jnp.diagonal(a)[half:] - jnp.diagonal(a)[:half], jnp.diagonal(a, half))
        return turned(lax.optimization_barrier(turned(a).T)), turned(rows)

    def sweep(state: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        return fori_loop(jnp.int32(1), jnp.int32(len(a)), rotate, state[0]), state[1] + 1

    def goes_on(state: tuple[tuple[Array, Array], Array]) -> Array:
        return (jnp.max(jnp.abs(state[0][0] * (1 - identity))) > epsilon(a.dtype)) & (state[1] < _MOST_SWEEPS)

    (a, rows), _ = while_loop(goes_on, sweep, (((a / scale + a.T / scale) / 2, identity), jnp.int32(0)))
    order = lax.sort((jnp.diagonal(a), jnp.arange(len(a), dtype=jnp.int32)), num_keys=1)[1]
    # A thousand rotations leave the lengths a little off.
    return scale * jnp.diagonal(a)[order], (rows * lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True)))[
        order
    ].T


def square_svd(a: Array) -> tuple[Array, Array, Array]:
    """As `dense_svd`, of a square matrix and without a derivative."""
    a = lax.stop_gradient(a)
    if jnp.iscomplexobj(a) or not TPU_JACOBI[0] < len(a) <= TPU_JACOBI[1]:
        return dense_svd(a)
    return by_platform(a, tpu=one_sided_jacobi, default=dense_svd)


def one_sided_jacobi(a: Array) -> tuple[Array, Array, Array]:
    """Turn the rows of a, beside those of I, until they are orthogonal."""
    n, half, scale, eps = len(a), -(-len(a) // 2), magnitude(a), epsilon(a.dtype)
    noise = jnp.pad(eps / n * (fractions(jnp.uint32(0), n, n) - 0.5), ((0, n % 2), (0, n)))
    both = jnp.pad(jnp.hstack([a / scale, jnp.eye(n, dtype=a.dtype)]), ((0, n % 2), (0, 0)))

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = state[0][:, :n]
        squares, couplings = jnp.sum(rows**2, axis=1), jnp.sum(rows[:half] * rows[half:], axis=1)
        is_open = jnp.abs(couplings) > 4 * eps * jnp.sqrt(squares[:half]) * jnp.sqrt(squares[half:])
        turned = _rotation(squares[half:] - squares[:half], jnp.where(is_open, couplings, 0))
        return turned(state[0]), state[1] | jnp.any(is_open)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Far below rounding, noise gives a direction to the rows that vanish in the first sweeps.
        rows = state[0] + noise * (state[2] < 3)
        return *fori_loop(jnp.int32(1), jnp.int32(2 * half), rotate, (rows, jnp.bool_(False))), state[2] + 1

    start = both, jnp.bool_(True), jnp.int32(0)
    both, is_open, _ = while_loop(lambda state: state[1] & (state[2] < 2 * _MOST_SWEEPS), sweep, start)
    right, left = jnp.split(jnp.where(is_open, jnp.nan, both[:n]), 2, axis=1)
    lengths = [jnp.sqrt(jnp.sum(part**2, axis=1, keepdims=True)) for part in (left, right)]
    values = (lengths[1] / lengths[0])[:, 0]
    order = jnp.argsort(-values)
    return (left / lengths[0])[order].T, jnp.max(jnp.abs(a)) * values[order], (right / lengths[1])[order]
