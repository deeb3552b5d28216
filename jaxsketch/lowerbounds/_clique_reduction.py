"""The reduction from planted clique to biclustering, and its steps.

See Brennan, Bresler and Huleihel, "Reducibility and Computational Lower Bounds for Problems with Planted
Sparse Structure".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_between,
    check_count,
    check_dtype,
    check_entries,
    check_key,
    check_positive,
)
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.fields._elements import as_bits, as_dense
from jaxsketch.lowerbounds._detection import as_graph
from jaxsketch.lowerbounds._input import as_mask
from jaxsketch.lowerbounds._planted import shuffled

_MOST_DOUBLINGS = 30


@pytree
class BiclusterReduction:
    """A graph as a biclustering instance. It is a pytree. Make one with `clique_to_bicluster`.

    The answer to the question of detection carries over as it is. `members` takes a found block back.

    Attributes:
        matrix: Square, with c = 2^doublings rows for each vertex.
        row_vertices: The vertex from which each row comes.
        column_vertices: Likewise for the columns.
        signal: A clique of k vertices has become a block of side c k, raised by this.
        null_distance: With no clique, a bound on the total variation from pure noise.
        planted_distance: With one, a bound on the total variation from `planted_bicluster`. A test's two
            error rates grow by at most these two distances.
        doublings: As given.
    """

    matrix: Array
    row_vertices: Array
    column_vertices: Array
    signal: Array
    null_distance: Array
    planted_distance: Array
    doublings: int = static()

    def __repr__(self) -> str:
        return f"BiclusterReduction(shape={self.matrix.shape}, signal={self.signal})"

    @public
    def members(self, rows: Any, columns: Any) -> Array:
        """Truth values for the vertices that have at least half of their rows and columns in a block.

        The block's `rows` and `columns` are truth values, or lists of positions.
        """
        if self.matrix.ndim != 2:
            raise ValueError("This is a stack of reductions; use jax.vmap.")
        side = len(self.matrix)
        return _members(self, as_mask("rows", rows, side), as_mask("columns", columns, side))


@jax.jit
def _members(reduction: BiclusterReduction, rows: Array, columns: Array) -> Array:
    votes = jnp.zeros(len(rows) >> reduction.doublings, jnp.int32)
    votes = votes.at[reduction.row_vertices].add(rows).at[reduction.column_vertices].add(columns)
    return votes >= 2**reduction.doublings


@public
def rejection_kernel(key: Array, bits: Any, signal: float | Array, *, dtype: Any = jnp.float32) -> Array:
    """Turn each 1 into N(λ, 1), and each 0 so that a fair bit becomes almost N(0, 1).

    With P and Q for those two densities, a 0 is drawn by rejection from the positive part of 2Q − P. A fair
    bit then is Φ(λ − x) / 2 − Φ(−x) from N(0, 1) in total variation, for x = λ/2 + log(2) / λ. That is 1.5e-4
    at λ = 1/4, and 2e-14 at λ = 1/10.

    Args:
        key: A JAX random key.
        bits: An array of 0 and 1.
        signal: λ, above 0.
        dtype: float32 or float64.
    """
    key, bits, signal = check_key(key), as_bits("bits", bits), check_positive("signal", signal)
    return _rejection_kernel(key, bits, signal, check_dtype(dtype))


@jax.jit(static_argnums=3)
def _rejection_kernel(key: Array, bits: Array, signal: Array, dtype: np.dtype) -> Array:
    signal = la.without_derivative(jnp.asarray(signal, dtype), "The rejection kernel has no derivative.")
    # With w = P / Q, the target is Q (2 − w). Proposals from Q pass half of the time. Those from N(−λ, 1)
    # pass with chance w (2 − w), which for a small signal is nearly always.
    is_shifted = signal**2 < math.log(2)
    means = jnp.where(bits, signal, -signal * is_shifted)

    def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, values, is_open = state
        key, normal_key, uniform_key = jax.random.split(key, 3)
        z = means + jax.random.normal(normal_key, bits.shape, dtype)
        w = jnp.exp(signal * (z - signal / 2))
        is_rejected = jax.random.uniform(uniform_key, bits.shape, dtype) >= jnp.where(is_shifted, w, 0.5) * (
            2 - w
        )
        return key, jnp.where(is_open, z, values), is_open & is_rejected & ~bits

    return la.while_loop(lambda state: state[2].any(), draw, (key, means, jnp.ones(bits.shape, bool)))[1]


def kernel_distance(signal: float) -> float:
    """The total variation between what `rejection_kernel` makes of a fair bit, and N(0, 1)."""
    x = signal / 2 + math.log(2) / signal
    return max(0.0, math.erfc((x - signal) / math.sqrt(2)) / 4 - math.erfc(x / math.sqrt(2)) / 2)


@public
def gaussian_clones(key: Array, values: Any, count: int = 2) -> Array:
    """From each N(μ, 1) make `count` independent N(μ / √count, 1), without knowing μ.

    The clones lie along a new first axis. Their sum is √count times the value.
    """
    values = as_float_array("values", as_dense("values", values))
    return _gaussian_clones(check_key(key), values, check_count("count", count))


@jax.jit(static_argnums=2)
def _gaussian_clones(key: Array, values: Array, count: int) -> Array:
    noise = jax.random.normal(key, (count, *values.shape), values.dtype)
    return values / math.sqrt(count) + (noise - noise.mean(axis=0))


@public
def clique_to_bicluster(
    key: Array,
    adjacency: Any,
    doublings: int = 0,
    *,
    kernel_signal: float | None = None,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> BiclusterReduction:
    """Turn a graph that may hide a clique into a Gaussian matrix that then hides a raised block.

    1. `rejection_kernel` turns each pair of vertices into a Gaussian, with signal λ.
    2. `gaussian_clones` makes two of it, for above and below the diagonal, with signal λ / √2.
    3. The diagonal is filled with noise, and the columns are shuffled to hide where it was.
    4. A doubling clones each entry into four, and shuffles again. It doubles the sides of the matrix and the
       block, and halves the signal, which keeps k² λ / n and so the power of `sum_test`.

    Args:
        key: A JAX random key, other than that of the graph.
        adjacency: A symmetric matrix of 0 and 1, dense or sparse. Loops are ignored.
        doublings: How often step 4 is made.
        kernel_signal: λ, a Python number. By default the largest at which the kernel errs by n⁻³ for a pair
            of the n vertices, which is about 0.35 / √log n. More gives a stronger block, and larger
            distances.
        dtype: float32 or float64.
        max_entries: A larger matrix is refused at once.

    Examples:
        >>> import jax, jaxsketch as js
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> graph = js.lowerbounds.planted_clique(first, 200, 150)
        >>> reduced = js.lowerbounds.clique_to_bicluster(second, graph.adjacency, doublings=1)
        >>> test = js.lowerbounds.sum_test(reduced.matrix)
        >>> print(reduced.matrix.shape, f"{reduced.signal:.3f}", test.is_detected)
        (400, 400) 0.056 True
    """
    key, edges, doublings = check_key(key), as_graph(adjacency), check_count("doublings", doublings, 0)
    n, copies = len(edges), 2 ** min(doublings, _MOST_DOUBLINGS)
    check_entries(n * copies, n * copies, max_entries)
    signal = (
        _safe_signal(n) if kernel_signal is None else check_between("kernel_signal", kernel_signal, 0, 100)
    )
    null = n * (n - 1) / 2 * kernel_distance(signal)
    # The diagonal leaves k entries of the block without their signal, at the places of a uniform permutation.
    hidden = math.sqrt(math.expm1(math.expm1(min(signal**2 / 2, 1)))) / 2
    distances = min(null, 1.0), min(null + hidden, 1.0)
    return _clique_to_bicluster(key, edges, signal, distances, doublings, check_dtype(dtype))


def _safe_signal(n: int) -> float:
    from scipy.optimize import brentq

    return float(brentq(lambda signal: kernel_distance(signal) * max(n, 2) ** 3 - 1, 0.01, 10))


@jax.jit(static_argnums=(4, 5))
def _clique_to_bicluster(
    key: Array, edges: Array, signal: Array, distances: tuple[Array, Array], doublings: int, dtype: np.dtype
) -> BiclusterReduction:
    keys, n, copies = jax.random.split(key, 5), len(edges), 2**doublings
    is_upper = ~jnp.tri(n, dtype=bool)
    upper = jnp.where(is_upper, _rejection_kernel(keys[0], edges, signal, dtype), 0)
    above, below = _gaussian_clones(keys[1], upper, 2)
    # The two clones of a 0 are opposite, with variance 1/2. Their difference is noise for the diagonal.
    matrix = jnp.where(is_upper, above, jnp.where(is_upper.T, below.T, (above - below) / math.sqrt(2)))
    if doublings:
        clones = _gaussian_clones(keys[2], matrix, copies**2).reshape(copies, copies, n, n)
        matrix = clones.transpose(0, 2, 1, 3).reshape(copies * n, copies * n)
    # One uniform shuffle of each side does the work of all.
    rows, columns = jax.vmap(lambda key: shuffled(key, copies * n))(keys[3:])
    signal, null, planted = (jnp.asarray(x, dtype) for x in (signal / (math.sqrt(2) * copies), *distances))
    return BiclusterReduction(
        matrix[rows][:, columns], rows % n, columns % n, signal, null, planted, doublings
    )
