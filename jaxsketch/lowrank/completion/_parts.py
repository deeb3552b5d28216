"""The connected components of the graph whose edges are the known entries.

Two parts that share no row and no column may use one component of the model for unrelated things. So a row
tells nothing of the other part's columns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Table

# For each row and for each column, the number of its part; 0 if the priors alone decide its factors.
Parts = tuple[Array, Array]


def reached(table: Table, numbers: Array, side: int) -> Array:
    """For each row or column, the highest number among those with which it shares an entry."""
    return table.maxima(jnp.where(table.is_seen, table.spread(numbers, 1 - side), 0), side)


@compiled()
def parts_of(table: Table) -> Parts:
    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        new = reached(table, reached(table, state[0], 0), 1)
        # Taking the number of that column in turn halves a long chain.
        new = jnp.maximum(new, jnp.pad(new, (1, 0))[new])
        return new, jnp.any(new != state[0])

    d = table.shape[1]
    columns = la.while_loop(
        lambda state: state[1], spread, (jnp.arange(1, d + 1, dtype=jnp.int32), jnp.bool_(True))
    )[0]
    rows = reached(table, columns, 0)
    # In a tree, which has fewer edges than nodes, the offsets explain every entry.
    spare = jax.ops.segment_sum(table.sums(table.is_seen.astype(jnp.int32), 1) - 1, columns, d + 1)
    has_cycle = spare >= jax.ops.segment_sum(jnp.ones_like(rows), rows, d + 1)
    return rows * has_cycle[rows], columns * has_cycle[columns]


def are_apart(rows: Array, columns: Array) -> Array:
    return (rows != columns) & (rows > 0) & (columns > 0)
