"""Gauss-Jordan elimination over any field, and what is read from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.fields._algebra import Arithmetic

_PANEL = 32


class Echelon(NamedTuple):
    """A reduced row echelon form.

    Attributes:
        matrix: Of the shape of A, with its zero rows last.
        rank: How many rows are not zero.
        rows: `rank` rows of A, then −1 up to a length of min(n, d).
        columns: Likewise the columns of the leading ones. With `rows` they give an invertible submatrix.
    """

    matrix: Array
    rank: Array
    rows: Array
    columns: Array


class NullSpace(NamedTuple):
    """The x with A x = 0. Shapes cannot depend on values under jit, so the basis is filled up with zeros.

    Attributes:
        basis: Of shape (d, d). Its first `dimension` rows are a basis.
        dimension: d less the rank.
    """

    basis: Array
    dimension: Array


class Reduced(NamedTuple):
    """No row has moved. `pivots` has the column of each row's leading 1, or −1."""

    matrix: Array
    pivots: Array

    @property
    def rank(self) -> Array:
        return jnp.sum(self.pivots >= 0, dtype=jnp.int32)

    def leading(self, count: int) -> tuple[Array, Array]:
        """The rows and columns of the first pivots from the left, filled up with −1."""
        rows = jnp.argsort(self.pivots.astype(jnp.uint32))[:count].astype(jnp.int32)
        return jnp.where(self.pivots[rows] >= 0, rows, -1), self.pivots[rows]


def schur(field: Arithmetic, M: Array, i: Array, j: Array, is_found: Array) -> tuple[Array, Array]:
    """M less the rank-one matrix that shares its row i and column j; and row i divided by the pivot."""
    row = field._divide(M[i], jnp.where(is_found, M[i, j], 1))
    # XLA would fuse the division into the update, and repeat it for every row.
    row, column = lax.optimization_barrier((row, jnp.where(is_found, M[:, j], 0)))
    return field._subtract(M, field._multiply(column[:, None], row)), row


def eliminate(
    field: Arithmetic, M: Array, width: int | None = None, steps: int | None = None, is_ordered: bool = False
) -> Reduced:
    """Make up to `steps` pivots in the first `width` columns.

    In a finite field the pivot is the first that will do, from the left. For the reals it is the largest
    entry, or with `is_ordered` the largest of the first column that will do.
    """
    width = M.shape[1] if width is None else width
    most = min(len(M), width)
    start = Reduced(M, jnp.full(len(M), -1, jnp.int32))
    if field._is_exact and steps is None and most > 2 * _PANEL:
        return _by_panels(field, start, width)
    if most == 0:
        return start
    floor = field._tolerance(field._size(M[:, :width]).max())

    def step(_: Array, state: Reduced) -> Reduced:
        return _pivot(field, state, *_choose(field, state, width, floor, is_ordered))

    return la.fori_loop(0, min(most, steps or most), step, start)


def _choose(
    field: Arithmetic, state: Reduced, width: int, floor: Any = 0, is_ordered: bool = False
) -> tuple[Array, Array, Array]:
    is_free = state.pivots < 0
    peaks = jnp.where(is_free[:, None], field._size(state.matrix[:, :width]), 0).max(0)
    j = lax.argmax(peaks > floor if is_ordered else peaks, 0, jnp.int32)
    i = lax.argmax(jnp.where(is_free, field._size(state.matrix[:, j]), 0), 0, jnp.int32)
    return i, j, peaks[j] > floor


def _pivot(field: Arithmetic, state: Reduced, i: Array, j: Array, is_found: Array) -> Reduced:
    rest, row = schur(field, state.matrix, i, j, is_found)
    is_pivot = is_found & (jnp.arange(len(rest)) == i)
    return Reduced(jnp.where(is_pivot[:, None], row, rest), jnp.where(is_pivot, j, state.pivots))


def _by_panels(field: Arithmetic, start: Reduced, width: int) -> Reduced:
    """Reduce a few columns while recording the row operations, then apply those to all as one product."""

    def step(t: Array, carry: tuple[Reduced, Array]) -> tuple[Reduced, Array]:
        state, rows = carry
        i, j, is_found = _choose(field, state, _PANEL)
        state = state._replace(matrix=state.matrix.at[i, _PANEL + t].set(is_found.astype(jnp.int32)))
        return _pivot(field, state, i, j, is_found), rows.at[t].set(i)

    def panel(carry: tuple[Reduced, Array, Array]) -> tuple[Reduced, Array, Array]:
        (M, pivots), first, _ = carry
        first = jnp.minimum(first, width - _PANEL)
        block = jnp.pad(lax.dynamic_slice_in_dim(M, first, _PANEL, 1), ((0, 0), (0, _PANEL)))
        done, rows = la.fori_loop(0, _PANEL, step, (Reduced(block, pivots), jnp.zeros(_PANEL, jnp.int32)))
        is_new = done.pivots != pivots
        M = field._add(jnp.where(is_new[:, None], 0, M), field._product(done.matrix[:, _PANEL:], M[rows]))
        state = Reduced(M, jnp.where(is_new, first + done.pivots, pivots))
        return state, *_choose(field, state, width)[1:]

    return la.while_loop(lambda carry: carry[2], panel, (start, *_choose(field, start, width)[1:]))[0]


def rank(field: Arithmetic, A: Array) -> Array:
    # A panel spans all rows, so they had better be few.
    found = eliminate(field, A.T if len(A) > A.shape[1] else A).rank
    return jnp.where(field._is_defined(A).all(), found, -1)


def row_reduce(field: Arithmetic, A: Array) -> Echelon:
    reduced = eliminate(field, A)
    if not field._is_exact:
        # Only the largest pivots tell the rank from rounding. Then the rows that they chose are put in order.
        reduced = eliminate(field, jnp.where(reduced.pivots[:, None] >= 0, A, 0), is_ordered=True)
    rows, columns = reduced.leading(min(A.shape))
    is_kept = (columns[:, None] >= 0) & (jnp.arange(A.shape[1]) >= columns[:, None])
    matrix = jnp.pad(jnp.where(is_kept, reduced.matrix[rows], 0), ((0, len(A) - len(rows)), (0, 0)))
    is_defined = field._is_defined(A).all()
    numbers = (jnp.where(is_defined, x, -1) for x in (reduced.rank, rows, columns))
    return Echelon(field._only_if(is_defined, matrix), *numbers)


def _by_pivots(reduced: Reduced, rows: Array, count: int) -> Array:
    """Each row at the place of its pivot."""
    places = jnp.where(reduced.pivots >= 0, reduced.pivots, count)
    return jnp.zeros((count, rows.shape[1]), rows.dtype).at[places].set(rows, mode="drop")


def solve(field: Arithmetic, A: Array, B: Array) -> Array:
    d = A.shape[1]
    reduced = eliminate(field, jnp.hstack([A, B]), d)
    X = _by_pivots(reduced, reduced.matrix[:, d:], d)
    rest = jnp.where(reduced.pivots[:, None] < 0, field._size(reduced.matrix[:, d:]), 0)
    scale = field._size(B).max(0, initial=0) + field._size(A).max(initial=0) * field._size(X).max(
        0, initial=0
    )
    is_defined = field._is_defined(A).all() & field._is_defined(B).all(0)
    return field._only_if(is_defined & (rest <= field._tolerance(scale)).all(0), X)


def inverse(field: Arithmetic, A: Array) -> Array:
    n = len(A)
    reduced = eliminate(field, jnp.hstack([A, jnp.eye(n, dtype=A.dtype)]), n)
    is_defined = field._is_defined(A).all() & (reduced.rank == n)
    return field._only_if(is_defined, _by_pivots(reduced, reduced.matrix[:, n:], n))


def null_space(field: Arithmetic, A: Array) -> NullSpace:
    # With the pivots taken from the right, the basis is itself in reduced row echelon form.
    d, reduced = A.shape[1], eliminate(field, A[:, ::-1])
    placed = _by_pivots(reduced, reduced.matrix, d)[::-1, ::-1]
    is_free = jnp.diagonal(placed) == 0
    vectors = jnp.where(is_free[:, None], field._subtract(jnp.eye(d, dtype=A.dtype), placed.T), 0)
    is_defined = field._is_defined(A).all()
    basis = field._only_if(is_defined, vectors[jnp.argsort(~is_free)])
    return NullSpace(basis, jnp.where(is_defined, d - reduced.rank, -1))
