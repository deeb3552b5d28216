"""Maximum edge biclique as a weighted fit of rank 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_choice, check_positive, working_dtype
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.fields._elements import as_bits, as_dense
from jaxsketch.lowrank import Factorization


class Biclique(NamedTuple):
    """Truth values for `rows` and `columns` that are all joined, and their `num_edges`."""

    rows: Array
    columns: Array
    num_edges: Array


@pytree
class BicliqueReduction:
    """A bipartite graph as input for `js.lowrank.weighted` at rank 1. Make one with `biclique_to_weighted`.

    It is a pytree. A biclique with B of the graph's E edges, as a matrix of 0 and 1, has a loss of E − B.

    Attributes:
        matrix: 1 at an edge, and 0 elsewhere.
        weights: 1 at an edge, and the penalty elsewhere. They are squared with the residuals.
    """

    matrix: Array
    weights: Array

    def __repr__(self) -> str:
        return f"BicliqueReduction(shape={self.matrix.shape})"

    @public
    def biclique(self, fit: Any) -> Biclique:
        """Round any fit of rank 1 to a true biclique: a `Factorization`, or a pair of vectors.

        The rows are ranked by the size of their factor. Each leading set is tried with the columns that join
        all of it; then the same with the sides exchanged.
        """
        pair = (fit.left, fit.right) if isinstance(fit, Factorization) else fit
        sides = [as_float_array("fit", as_dense("fit", side)).ravel() for side in pair]
        if tuple(map(len, sides)) != self.matrix.shape:
            raise ValueError(
                f"fit must be of rank 1 and of shape {self.matrix.shape}, or be two such vectors."
            )
        return _rounded(self.matrix > 0, *sides)


@jax.jit
def _rounded(edges: Array, left: Array, right: Array) -> Biclique:
    def sweep(edges: Array, factor: Array) -> Biclique:
        common = lax.cummin(edges[jnp.argsort(-jnp.abs(factor))].astype(jnp.int8), axis=0)
        counts = jnp.arange(1, len(edges) + 1, dtype=jnp.int32) * common.sum(axis=1, dtype=jnp.int32)
        columns = common[jnp.argmax(counts)] > 0
        rows = (edges | ~columns).all(axis=1) & columns.any()
        return Biclique(rows, columns, rows.sum(dtype=jnp.int32) * columns.sum(dtype=jnp.int32))

    by_rows, (columns, rows, count) = sweep(edges, left), sweep(edges.T, right)
    return la.select(by_rows.num_edges >= count, by_rows, Biclique(rows, columns, count))


@public
def biclique_to_weighted(adjacency: Any, penalty: float | Array | str | None = None) -> BicliqueReduction:
    """Turn the search for a biclique with the most edges into a weighted fit of rank 1.

    Args:
        adjacency: 0 and 1, dense or sparse, with a row for each vertex on one side and a column for each on
            the other.
        penalty: The weight where there is no edge. With "proven" it is 16 E² (E + √E), for E edges. Then any
            fit with loss L rounds to a biclique of at least E − L − 1/2 edges, so the best fit gives a
            largest one; but weights so unequal defeat a numerical solver. The default, 2 + √E/4, carries no
            guarantee.

    Examples:
        >>> import jaxsketch as js
        >>> reduced = js.lowerbounds.biclique_to_weighted([[1, 0, 1], [0, 1, 0], [1, 1, 1]])
        >>> print(reduced.biclique(([1, 0, 0.9], [1, 0.1, 1])).num_edges)
        4
    """
    adjacency = as_dense("adjacency", adjacency)
    edges = jnp.asarray(as_bits("adjacency", adjacency, 2), working_dtype(adjacency.dtype))
    if is_proven := isinstance(penalty, str):
        check_choice("penalty", penalty, ["proven"])
    given = None if is_proven or penalty is None else check_positive("penalty", penalty)
    return _biclique_to_weighted(edges, given, is_proven)


@jax.jit(static_argnums=2)
def _biclique_to_weighted(edges: Array, penalty: Array | None, is_proven: bool) -> BicliqueReduction:
    count = jnp.maximum(edges.sum(), 1)
    if penalty is None:
        # With loss at most E, a fit is below √E / penalty off the edges and below 1 + √E on them. Its 2 × 2
        # minors vanish, so the entries above 1 / 4E span a biclique, and all the others gain at most 1/2.
        penalty = 16 * count**2 * (count + jnp.sqrt(count)) if is_proven else 2 + jnp.sqrt(count) / 4
    return BicliqueReduction(edges, jnp.where(edges > 0, 1, penalty).astype(edges.dtype))
