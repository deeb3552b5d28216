"""The least ‖A x‖_q with ‖x‖_p = 1, by nonlinear inverse iteration."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES, check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.lowerbounds._duality import duals, normalized, p_norms
from jaxsketch.lowerbounds._input import real_matrix
from jaxsketch.lowerbounds._norm import (
    MAX_ITERATIONS,
    NUM_STARTS,
    Extremum,
    Runs,
    check_effort,
    check_exponent,
    extremum,
    maximize,
    starting_vectors,
)
from jaxsketch.operators.matrices._dense import from_dense

# As q grows a few rows outweigh all others, and Newton's system turns singular. This much still works.
MOST_Q = 50
_BATCHES = la.Blocks(2**23)
# The multiples of Newton's step that are tried. The long ones speed up the outer iteration.
_STEPS = (1 / 512, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4)
# In units of the root mean square of A x.
_FIRST_WIDTH = 0.1


@public
def p_to_q_minimum(
    key: Array,
    A: Any,
    p: float,
    q: float,
    *,
    num_starts: int = NUM_STARTS,
    rtol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
) -> Extremum:
    """The least ‖A x‖_q with ‖x‖_p = 1, as far as a search finds it.

    For a square A it is 1 / ‖A⁻¹‖_{q→p}, by the method of `p_to_q_norm`. For a tall one, a step is Newton's
    for the least ‖A x‖_q on the plane that touches the unit ball at x; it costs O(n d²) for each start.

    The value is attained, and so is an upper bound. It is the minimum for p = q = 2, and for dependent
    columns, where it is 0 up to rounding. In general that is NP-hard to approximate. There are first
    derivatives in A, but for q = 1 or ∞, where A x lies on a kink.

    Args:
        key: A JAX random key.
        A: A real matrix of shape (n, d). A sparse matrix or an operator is made dense.
        p: A Python number from 1 to infinity.
        q: Likewise; for a tall A at most 50.
        num_starts: As for `p_to_q_norm`, like `rtol`.
        max_iterations: The most steps from a start.
        like: An example input, if A is a function.
        max_entries: A sparse matrix or an operator with more entries, zeros included, is refused.

    Examples:
        >>> import jax, jaxsketch as js
        >>> found = js.lowerbounds.p_to_q_minimum(jax.random.key(0), [[1, 0], [0, 1], [1, 1]], 2, 4)
        >>> print(f"{found.value:.4f}")
        0.8409
    """
    key, A = check_key(key), real_matrix("A", A, like, max_entries)
    p, q = check_exponent("p", p), check_exponent("q", q)
    check_steepness("q", q, A.shape)
    num_starts, *limits = check_effort(num_starts, rtol, max_iterations, A.dtype)
    return _p_to_q_minimum(key, A, tuple(limits), p, q, num_starts)


def check_steepness(name: str, q: float, shape: tuple[int, ...]) -> None:
    if q > MOST_Q and shape[0] > shape[1]:
        raise ValueError(f"{name}={q:g} is too large for a tall A, of shape {shape}; give at most {MOST_Q}.")


@compiled("p", "q", "count")
def _p_to_q_minimum(
    key: Array, A: Array, limits: tuple[Array, Array], p: float, q: float, count: int
) -> Extremum:
    found = la.freeze(lambda inputs, _: minimize(p, q, count, *inputs), (key, A, limits))
    if q in (1, math.inf):
        A = la.without_derivative(
            A, f"The minimum has no derivative for q={q:g}; take a q between 1 and infinity."
        )
    return extremum(from_dense(A), *found, p, q)


def minimize(
    p: float, q: float, count: int, key: Array, A: Array, limits: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """The best vector, whether it is at rest, and its steps."""
    (n, d), eps = A.shape, la.epsilon(A.dtype)
    if n < d:
        return null_vector(A), jnp.bool_(True), jnp.int32(0)
    # Columns of one length keep the SVD accurate, however unequal their scales were.
    scales = la.magnitude(A, axis=0)
    u, s, vh = la.dense_svd(A / scales)
    # With x = inverse @ y, A x is a multiple of u @ y, so the steps see nothing of A's condition.
    inverse = (jnp.min(scales) / scales.T) * vh.T / jnp.maximum(s / la.magnitude(s), eps**2)
    inverse = inverse / la.magnitude(inverse)
    if n == d:
        square = la.matmul(inverse, u.T)
        image, converged, iterations = maximize(q, p, count, key, from_dense(square), limits)
        return la.matmul(square, image), converged, iterations
    # The starts are those for the norm of the pseudoinverse, and the answer for p = q = 2.
    starts = la.inner(u, starting_vectors(key, from_dense(inverse) @ from_dense(u.T), q, count))
    starts = starts.at[:, 0].set(la.dense_svd(inverse)[2][0])
    runs = _BATCHES.map(lambda y: _descend(u, inverse, y, p, q, *limits), starts.T, n * max(d, len(_STEPS)))
    return runs._replace(vectors=runs.vectors.T).best()


@jax.jit
def null_vector(wide: Array) -> Array:
    """A unit vector that a matrix with fewer rows than columns takes to 0."""
    n, d = wide.shape
    # So many columns are dependent already. Rows of one scale are all met to the same relative error.
    square = jnp.pad((wide / la.magnitude(wide, axis=1))[:, : n + 1], ((0, 1), (0, 0)))
    return jnp.where(jnp.isfinite(wide).all(), jnp.pad(la.dense_svd(square)[2][-1], (0, d - n - 1)), jnp.nan)


def _descend(u: Array, inverse: Array, y: Array, p: float, q: float, rtol: Array, limit: Array) -> Runs:
    """Minimise ‖u y‖_q / ‖inverse y‖_p. For q < 2, each |r| is smoothed to √(r² + width² · mean r²)."""
    dtype = u.dtype
    steps, least_width = jnp.array((0, *_STEPS), dtype), la.epsilon(dtype) ** 0.75 if q < 2 else 0.0

    def smoothed(r: Array, width: Array) -> Array:
        return jnp.sqrt(r * r + width**2 * jnp.mean(r * r, axis=0))

    def ratios(ys: Array, width: Array) -> Array:
        return p_norms(smoothed(la.matmul(u, ys), width), q) / p_norms(la.matmul(inverse, ys), p)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        y, width, _, iterations = state
        r, plane = la.matmul(u, y), la.inner(inverse, duals(la.matmul(inverse, y), p))
        sizes = jnp.maximum(smoothed(r, width), jnp.finfo(dtype).tiny ** 0.25)
        secants = (sizes / sizes.max()) ** (q - 2)
        slope = la.inner(u, secants * r) + width**2 * secants.mean() * y
        # Near a kink the true curvature vanishes. A little of the secant keeps the step within reach.
        curvatures = secants * jnp.maximum(1 + (q - 2) * (r / sizes) ** 2, 1e-3)
        hessian = la.inner(u, curvatures[:, None] * u)
        # Less its multiple of the plane, the slope vanishes at a minimum. So a shift costs no accuracy.
        sides = jnp.stack([slope - plane * (la.inner(slope, y) / la.inner(plane, y)), plane], axis=1)
        along, across = la.solve_grams(jnp.stack([hessian] * 2, axis=2), sides).T
        direction = across * (la.inner(plane, along) / la.inner(plane, across)) - along
        candidates = normalized(y[:, None] + jnp.nan_to_num(direction)[:, None] * steps, 2)
        values = ratios(candidates, width)
        best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
        gain = 1 - values[best] / values[0]
        is_done = ~(gain > rtol) & (width <= least_width)
        width = jnp.where(gain > jnp.maximum(rtol, width / 1000), width, jnp.maximum(width / 4, least_width))
        return candidates[:, best], width, is_done, iterations + 1

    start = normalized(y, 2), jnp.asarray(_FIRST_WIDTH if q < 2 else 0, dtype), jnp.bool_(False), jnp.int32(0)
    y, _, is_done, iterations = la.while_loop(lambda state: ~state[2] & (state[3] < limit), step, start)
    return Runs(la.matmul(inverse, y), -ratios(y, jnp.zeros((), dtype)), is_done, iterations)
