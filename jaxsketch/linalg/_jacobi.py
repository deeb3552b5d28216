"""Small eigenproblems between large products, without LAPACK.

On a CPU its threads spin for a tenth of a second after each call, and XLA's get half of the cores meanwhile.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import eigh, epsilon, magnitude
from jaxsketch.linalg._loops import by_platform, fori_loop, while_loop

# Beyond this size the rotations take longer than the spinning.
_LARGEST = 224
_MOST_SWEEPS = 20


def quiet_eigh(a: Array) -> tuple[Array, Array]:
    """As `eigh`."""
    if jnp.iscomplexobj(a) or len(a) % 2 or not 2 < len(a) <= _LARGEST:
        return eigh(a)
    return by_platform(a, cpu=_jacobi, default=eigh)


def _jacobi(a: Array) -> tuple[Array, Array]:
    """Row i of the first half turns against row i of the second, and all but one then move on in a ring.

    See Brent and Luk, "The solution of singular-value and symmetric eigenvalue problems on multiprocessor
    arrays".
    """
    half, scale, identity = len(a) // 2, magnitude(a), jnp.eye(len(a), dtype=a.dtype)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, rows = state
        gaps, couplings = jnp.diagonal(a)[half:] - jnp.diagonal(a)[:half], 2 * jnp.diagonal(a, half)
        sums = gaps + jnp.where(gaps < 0, -1, 1) * jnp.hypot(gaps, couplings)
        tangents = (couplings / jnp.where(sums == 0, 1, sums))[:, None]
        cosines = lax.rsqrt(1 + tangents**2)

        def turned(x: Array) -> Array:
            top = cosines * (x[:half] - tangents * x[half:])
            bottom = cosines * (tangents * x[:half] + x[half:])
            return jnp.vstack([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])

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
