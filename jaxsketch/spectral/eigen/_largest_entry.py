"""The largest entry of a matrix, from products."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._blocks import block_width, map_columns, unit_vectors
from jaxsketch.operators._core import has_adjoint

_FEWEST_PRODUCTS = 12
# Rounds of reading columns and then rows. A climb seldom needs more before it stands at a local maximum.
_ROUNDS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LargestEntry:
    """An entry that was read from a matrix, and so a lower bound on the largest. It is a pytree.

    Attributes:
        value: A[row, column], or its modulus. Only this field has a derivative.
        row: Its row.
        column: Its column.
        converged: Whether it is known to be the largest in both its row and its column.
        is_exact: Whether all entries were read.
        num_matvecs: The products spent.
    """

    value: Array
    row: Array
    column: Array
    converged: Array
    is_exact: Array
    num_matvecs: Array


@public
def largest_entry(
    key: Array, A: Any, num_matvecs: int, *, absolute: bool = False, like: Any = None
) -> LargestEntry:
    """Search for the largest entry of A, and its position, with products by A and Aᴴ.

    A third of the products estimate the norms of all rows and columns. The rest read rows and columns in
    turn: those that hold the largest entries seen so far, and those of the largest norm.

    The value is an entry of A, and so a lower bound. Nothing guarantees that it is the largest: an entry that
    is small beside the norms of its row and column can hide from any few products. A budget of the smaller
    dimension or more reads all entries.

    Args:
        key: A JAX random key.
        A: A matrix of any shape, with an adjoint: anything that `as_operator` takes.
        num_matvecs: The number of products with A and Aᴴ together, never exceeded: at least 12.
        absolute: Whether to compare moduli, as a complex matrix needs, instead of signed values.
        like: An example input, if A is a function.

    Returns:
        The `LargestEntry` found.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.full((1000, 2000), 0.01).at[123, 456].set(5)
        >>> entry = js.spectral.largest_entry(jax.random.key(0), A, 30)
        >>> print(entry.value, entry.row, entry.column)
        5.0 123 456

    References:
        Higham and Relton, "Estimating the Largest Elements of a Matrix".
    """
    key, op = check_key(key), as_operator(A, like)
    if 0 in op.shape:
        raise ValueError(f"A has shape {op.shape}, and so no entry.")
    if jnp.issubdtype(op.dtype, jnp.complexfloating) and not absolute:
        raise ValueError("A is complex, and its entries have no order; pass absolute=True.")
    is_flipped = op.shape[0] < op.shape[1] and has_adjoint(op)
    op = op.H if is_flipped else op
    budget = check_count("num_matvecs", num_matvecs, min(_FEWEST_PRODUCTS, op.shape[1]))
    entry = _largest_entry(key, op, budget, bool(absolute))
    return dataclasses.replace(entry, row=entry.column, column=entry.row) if is_flipped else entry


class _Side(NamedTuple):
    """What is known of each row, or of each column."""

    norms: Array
    best: Array  # the largest entry seen in it
    place: Array  # where that is
    is_read: Array


@compiled("budget", "absolute")
def _largest_entry(key: Array, op: Operator, budget: int, absolute: bool) -> LargestEntry:
    size = jnp.abs if absolute else jnp.real
    fixed, is_exact = lax.stop_gradient(op), budget >= op.shape[1]
    if is_exact:
        best, places = map_columns(
            fixed, lambda block, _: (jnp.max(size(block), 0), jnp.argmax(size(block), 0))
        )
        column, spent = jnp.argmax(best), op.shape[1]
        value, row, is_peak = best[column], places[column], jnp.bool_(True)
    else:
        rows, columns, spent = _search(key, fixed, budget, size)
        row = jnp.argmax(rows.best)
        # Reading a row tells its columns, and the reverse, so both sides know the largest entry.
        value, column = rows.best[row], rows.place[row]
        is_peak = rows.is_read[row] & columns.is_read[column]
    entry = op._matmat(unit_vectors(op.shape[1], column[None], op.dtype))[row, 0]
    row, column = row.astype(jnp.int32), column.astype(jnp.int32)
    converged = is_peak & jnp.isfinite(value)
    return LargestEntry(
        la.with_derivative_of(size(entry), value),
        row,
        column,
        converged,
        jnp.bool_(is_exact),
        jnp.int32(spent),
    )


def _search(key: Array, op: Operator, budget: int, size: Any) -> tuple[_Side, _Side, int]:
    probes = min(budget // 6, block_width(op))
    reads = (budget - 2 * probes) // 2
    width = min(max(2, reads // _ROUNDS), block_width(op))

    def survey(key: Array, op: Operator) -> _Side:
        # Signs give a row that one entry dominates its exact norm.
        norms = la.norm(op._matmat(la.draw_probes(key, "rademacher", op.shape[1], probes, op.dtype)), axis=1)
        return _Side(norms, jnp.full_like(norms, -jnp.inf), jnp.zeros(len(norms), jnp.int32), norms < 0)

    def read(op: Operator, columns: _Side, rows: _Side) -> tuple[_Side, _Side]:
        """Half of the block climbs from the entries seen, and half explores by norm."""
        is_read, chosen = columns.is_read, []
        for scores, count in ((columns.best, width - width // 2), (columns.norms, width // 2)):
            # Before any entry is seen, the norms decide.
            scores = jnp.where(jnp.all(scores == -jnp.inf), columns.norms, scores)
            chosen.append(lax.top_k(jnp.where(is_read, -jnp.inf, scores), count)[1])
            is_read = is_read.at[chosen[-1]].set(True)
        at = jnp.concatenate(chosen)
        entries = size(op._matmat(unit_vectors(op.shape[1], at, op.dtype)))
        best, place = jnp.max(entries, axis=0), jnp.argmax(entries, axis=0).astype(jnp.int32)
        columns = _Side(
            columns.norms, columns.best.at[at].set(best), columns.place.at[at].set(place), is_read
        )
        best, place = jnp.max(entries, axis=1), at[jnp.argmax(entries, axis=1)]
        place = jnp.where(best > rows.best, place, rows.place)
        return columns, rows._replace(best=jnp.maximum(best, rows.best), place=place)

    def round_trip(_: Array, sides: tuple[_Side, _Side]) -> tuple[_Side, _Side]:
        columns, rows = read(op, sides[1], sides[0])
        return read(op.H, rows, columns)

    row_key, column_key = jax.random.split(key)
    rounds = reads // width
    rows, columns = la.fori_loop(0, rounds, round_trip, (survey(row_key, op), survey(column_key, op.H)))
    return rows, columns, 2 * (probes + rounds * width)
