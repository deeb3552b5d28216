"""Tests for a planted clique or bicluster. Their thresholds hold at every size, not only in the limit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_count, check_level, is_traced
from jaxsketch._internal._public import public
from jaxsketch.fields._elements import as_bits
from jaxsketch.lowerbounds._input import real_matrix

_BATCHES = la.search_batches(2**20)


class Detection(NamedTuple):
    """The outcome of a test.

    Attributes:
        is_detected: Whether the statistic is above the threshold. It is false if the statistic is NaN.
        statistic: NaN if the input holds one.
        threshold: With nothing planted, the statistic passes this with chance at most `false_alarm`.
        rows: Truth values for the rows, or the vertices, from which the statistic comes.
        columns: Likewise for the columns.
    """

    is_detected: Array
    statistic: Array
    threshold: Array
    rows: Array
    columns: Array


def _detection(statistic: Array, threshold: Any, rows: Array, columns: Array) -> Detection:
    return Detection(statistic > threshold, statistic, jnp.asarray(threshold, statistic.dtype), rows, columns)


def as_graph(adjacency: Any) -> Any:
    """Symmetric truth values. The diagonal is left as it is."""
    edges = as_bits("adjacency", adjacency, 2)
    if edges.shape[0] != edges.shape[1]:
        raise ValueError(f"adjacency has shape {edges.shape}; that of a graph is square.")
    if not is_traced(edges) and (edges != edges.T).any():
        i, j = np.argwhere(edges != edges.T)[0]
        raise ValueError(f"adjacency[{i}, {j}] differs from adjacency[{j}, {i}]; pass a symmetric matrix.")
    return edges


@public
def degree_test(adjacency: Any, false_alarm: float = 0.05) -> Detection:
    """Detect a planted clique by the largest degree. It finds one of about √(n log n) vertices or more.

    The threshold is a union bound over exact binomial tails. `rows` marks all vertices above it.

    Args:
        adjacency: A symmetric matrix of 0 and 1, dense or sparse. Loops are ignored.
        false_alarm: The largest chance of a detection where each edge has chance 1/2.

    Examples:
        >>> import jax, jaxsketch as js
        >>> graph = js.lowerbounds.planted_clique(jax.random.key(0), 200, 50)
        >>> print(js.lowerbounds.degree_test(graph.adjacency).is_detected)
        True
    """
    from scipy.special import bdtrc

    edges, false_alarm = as_graph(adjacency), check_level(false_alarm, "false_alarm")
    n = len(edges)
    return _degree_test(edges, int(np.argmax(n * bdtrc(np.arange(n), n - 1, 0.5) <= false_alarm)))


@jax.jit
def _degree_test(edges: Array, threshold: Array) -> Detection:
    degrees = jnp.sum(edges, axis=1, dtype=jnp.int32) - jnp.diagonal(edges)
    return _detection(degrees.max(), threshold, degrees > threshold, degrees > threshold)


@public
def maximum_test(A: Any, false_alarm: float = 0.05) -> Detection:
    """Detect a raised block in standard normal noise by the largest entry. It suits a small, strong block.

    The chance of a false alarm is exactly `false_alarm`. `rows` and `columns` mark where the entry is.
    """
    from scipy.special import ndtri

    A = real_matrix("A", A)
    return _maximum_test(
        A, -float(ndtri(-math.expm1(math.log1p(-check_level(false_alarm, "false_alarm")) / A.size)))
    )


@jax.jit
def _maximum_test(A: Array, threshold: Array) -> Detection:
    by_row = A.max(axis=1)
    largest = jnp.where(jnp.isnan(A).any(), jnp.nan, by_row.max())
    return _detection(largest, threshold, by_row == largest, A.max(axis=0) == largest)


@public
def sum_test(A: Any, false_alarm: float = 0.05) -> Detection:
    """Detect a raised block in standard normal noise by the sum of its N entries, over √N.

    It suits a large, faint block. The chance of a false alarm is exactly `false_alarm`.
    """
    from scipy.special import ndtri

    return _sum_test(real_matrix("A", A), -float(ndtri(check_level(false_alarm, "false_alarm"))))


@jax.jit
def _sum_test(A: Array, threshold: Array) -> Detection:
    rows, columns = (jnp.ones(size, bool) for size in A.shape)
    return _detection(A.sum(axis=1).sum() / math.sqrt(A.size), threshold, rows, columns)


@public
def scan_test(
    A: Any, size: int, false_alarm: float = 0.05, *, max_candidates: int = 10**7, progress: bool = False
) -> Detection:
    """Detect a raised block in standard normal noise by the largest sum of any k × k block, over k.

    Each set of k lines of the shorter side is tried with its k best crossing lines, so the statistic is
    exact. The threshold is a union bound over all blocks. This is a host driver, and cannot run under `jit`.

    Args:
        A: A real matrix.
        size: k.
        false_alarm: The largest chance of a detection in pure noise.
        max_candidates: More sets of lines than this are refused at once.
        progress: Show a progress bar.
    """
    from scipy.special import ndtri_exp

    A, size = real_matrix("A", A), check_count("size", size)
    false_alarm = check_level(false_alarm, "false_alarm")
    search.check_on_host(A)
    if size > min(A.shape):
        raise ValueError(f"size={size} is more than A's shape {A.shape} allows; give at most {min(A.shape)}.")
    is_tall = len(A) > A.shape[1]
    wide = A.T if is_tall else A
    space = search.combinations(len(wide), size)
    search.check_size(space.count, max_candidates, "use sum_test or maximum_test")
    batch_size = _BATCHES.size(wide.shape[1] * size)
    best = search.minimize(
        _lost, space, wide, batch_size=batch_size, max_candidates=max_candidates, progress=progress
    )
    log_blocks = math.log(space.count) + math.log(math.comb(wide.shape[1], size))
    threshold = -float(ndtri_exp(math.log(false_alarm) - log_blocks))
    lines = best.candidates[0] if len(best.scores) else np.arange(size, dtype=np.int32)
    return _best_block(wide, lines, threshold, is_tall)


def _lost(lines: Array, A: Array) -> Array:
    return -lax.top_k(A[lines].sum(axis=0), len(lines))[0].sum()


@jax.jit(static_argnums=3)
def _best_block(A: Array, lines: Array, threshold: Array, is_transposed: bool) -> Detection:
    sums, crossing = lax.top_k(A[lines].sum(axis=0), len(lines))
    masks = [
        jnp.zeros(n, bool).at[chosen].set(True) for n, chosen in zip(A.shape, (lines, crossing), strict=True)
    ]
    statistic = jnp.where(jnp.isnan(A).any(), jnp.nan, sums.sum() / len(lines))
    return _detection(statistic, threshold, masks[is_transposed], masks[not is_transposed])
