"""The p→q norm, by the nonlinear power method."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_between, check_count, check_key, check_positive
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.lowerbounds._duality import conjugate, duals, normalized, p_norms
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._blocks import block_width, map_columns, unit_vectors
from jaxsketch.operators._rows import check_adjoint

NUM_STARTS = 64
MAX_ITERATIONS = 1000


class Extremum(NamedTuple):
    """A value of ‖A x‖_q with ‖x‖_p = 1.

    Attributes:
        value: Computed afresh from the vector. Only this field has a derivative.
        vector: The x, with its largest entry positive.
        converged: Whether the best start came to rest, at what may be a local extremum only.
        num_iterations: The steps that it took.
    """

    value: Array
    vector: Array
    converged: Array
    num_iterations: Array


class Effort(NamedTuple):
    num_starts: int
    rtol: float
    max_iterations: int


class Runs(NamedTuple):
    """A column of `vectors`, and an entry of the rest, for each start. A higher score is better."""

    vectors: Array
    scores: Array
    is_done: Array
    iterations: Array

    def best(self) -> tuple[Array, Array, Array]:
        """Of those within rounding of the highest score, one that has come to rest is preferred."""
        slack = 8 * la.epsilon(self.scores.dtype) * jnp.abs(self.scores)
        winner = jnp.argmax(jnp.nan_to_num(self.scores + self.is_done * slack, nan=-jnp.inf))
        return self.vectors[:, winner], self.is_done[winner], self.iterations[winner]


def check_exponent(name: str, value: Any) -> float:
    return check_between(name, value, 1, math.inf, may_equal=True)


def check_effort(num_starts: Any, rtol: Any, max_iterations: Any, dtype: Any) -> Effort:
    rtol = max(la.epsilon(dtype), 1e-13) if rtol is None else check_positive("rtol", rtol)
    return Effort(check_count("num_starts", num_starts), rtol, check_count("max_iterations", max_iterations))


@public
def p_to_q_norm(
    key: Array,
    A: Any,
    p: float,
    q: float,
    *,
    num_starts: int = NUM_STARTS,
    rtol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    like: Any = None,
) -> Extremum:
    """The largest ‖A x‖_q with ‖x‖_p = 1, as far as a search finds it.

    A step takes x to the Hölder dual of Aᴴ y, where y is that of A x. It never lowers the value. The starts
    are a flat vector, the duals of the longest rows, the longest columns' unit vectors, and random vectors.

    The value is attained, and so is a lower bound. It is the norm for p = 1 or q = ∞, where all columns or
    rows are read; and, once converged, for p = q = 2, or for positive entries and q ≤ p. Most other cases are
    NP-hard even to approximate closely. There are first derivatives in A.

    Args:
        key: A JAX random key.
        A: Real or complex: anything that `as_operator` takes, with an adjoint.
        p: A Python number from 1 to infinity.
        q: Likewise.
        num_starts: How many. They run in blocks.
        rtol: A start rests once a step gains less than this share. By default the rounding error, or 1e-13.
        max_iterations: The most steps, of two products for each start.
        like: An example input, if A is a function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> found = js.lowerbounds.p_to_q_norm(jax.random.key(0), [[1, -2], [-3, 4]], jnp.inf, 1)
        >>> print(found.value, found.vector)
        10.0 [ 1. -1.]

    References:
        Boyd, "The power method for ℓp norms".
    """
    key, op, p, q = check_key(key), as_operator(A, like), check_exponent("p", p), check_exponent("q", q)
    if 0 in op.shape:
        raise ValueError(f"A has shape {op.shape}; pass a matrix with entries.")
    if p != 1:
        check_adjoint(op, "The p→q norm")
    num_starts, *limits = check_effort(num_starts, rtol, max_iterations, op.dtype)
    return _p_to_q_norm(key, op, tuple(limits), p, q, num_starts)


@compiled("p", "q", "count")
def _p_to_q_norm(
    key: Array, op: Operator, limits: tuple[Array, Array], p: float, q: float, count: int
) -> Extremum:
    found = la.freeze(lambda inputs, _: maximize(p, q, count, *inputs), (key, op, limits))
    return extremum(op, *found, p, q)


def extremum(op: Operator, x: Array, converged: Array, iterations: Array, p: float, q: float) -> Extremum:
    x = normalized(x, p)
    x = x * la.fixing_signs(x)
    image = op._matvec(x)
    fixed = lax.stop_gradient(image)
    # At an extremum the vector may be held still.
    value = la.with_derivative_of(jnp.sum(duals(fixed, q).conj() * image).real, p_norms(fixed, q))
    return Extremum(value, x, converged & jnp.isfinite(value), iterations)


def maximize(
    p: float, q: float, count: int, key: Array, op: Operator, limits: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """The best vector, whether it is at rest, and its steps."""
    if p == 1:
        return _longest_column(op, q)[:, 0], jnp.bool_(True), jnp.int32(0)
    if q == math.inf:
        x = duals(op.H._matmat(_longest_column(op.H, conjugate(p))), conjugate(p))[:, 0]
        return jnp.where(x.any(), x, 1), jnp.bool_(True), jnp.int32(0)
    num_blocks = -(-count // block_width(op))
    width = -(-count // num_blocks)

    def run(number: Array) -> Runs:
        starts = starting_vectors(jax.random.fold_in(key, number), op, p, width, number)
        runs = _ascend(op, starts, p, q, *limits)
        vector, is_done, iterations = runs.best()
        return Runs(vector, jnp.max(runs.scores), is_done, iterations)

    winners = lax.map(run, jnp.arange(num_blocks, dtype=jnp.int32))
    return winners._replace(vectors=winners.vectors.T).best()


def _longest_column(op: Operator, p: float) -> Array:
    place = jnp.argmax(map_columns(op, lambda columns, _: p_norms(columns, p)))
    return unit_vectors(op.shape[1], place[None], op.dtype)


def starting_vectors(key: Array, op: Operator, p: float, count: int, block: Array | int = 0) -> Array:
    """Up to a quarter each come from rows and from columns; a later block takes the next longest."""
    n, d = op.shape
    random = la.draw_probes(key, "gaussian", d, count, op.dtype).at[:, 0].set(1)
    rows, columns = min(count // 4, n), min(count // 4, d)
    # Products with the random vectors show the lengths of all rows and columns, roughly.
    images = normalized(op._matmat(random), math.inf)

    def longest(products: Array, size: int) -> Array:
        order = jnp.argsort(-p_norms(products.T, 2))
        places = order[(block * size + jnp.arange(size, dtype=jnp.int32)) % len(order)]
        return unit_vectors(len(order), places, op.dtype)

    from_rows = duals(op.H._matmat(longest(images, rows)), conjugate(p))
    starts = jnp.hstack(
        [random[:, : count - rows - columns], from_rows, longest(op.H._matmat(images), columns)]
    )
    return normalized(jnp.where(starts.any(axis=0), starts, random), p)


def _ascend(op: Operator, starts: Array, p: float, q: float, rtol: Array, limit: Array) -> Runs:
    def step(runs: Runs) -> Runs:
        images = op._matmat(runs.vectors)
        scores, moved = p_norms(images, q), duals(op.H._matmat(duals(images, q)), conjugate(p))
        is_done = runs.is_done | ~(scores - runs.scores > rtol * scores) | (scores == 0)
        return Runs(jnp.where(is_done, runs.vectors, moved), scores, is_done, runs.iterations + ~is_done)

    count = starts.shape[1]
    first = Runs(
        starts,
        jnp.full(count, -jnp.inf, starts.real.dtype),
        jnp.zeros(count, bool),
        jnp.zeros(count, jnp.int32),
    )
    return la.while_loop(lambda runs: ~runs.is_done.all() & (runs.iterations.max() < limit), step, first)
