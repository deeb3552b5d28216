"""A preconditioner P from a sketch: the columns of A P are nearly orthonormal, or zero past A's rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import Operator
from jaxsketch.operators._rows import as_array
from jaxsketch.operators.matrices._sparse import SparseOperator
from jaxsketch.operators.matrices._sparse_product import row_product
from jaxsketch.sketches._core import draw_seeds, sketch_of
from jaxsketch.sketches._hashed import HashedSketch, signs_of

_BANDS = 4
_FEWEST_ROWS = 1024
_MOST_BYTES = 2**32
# Singular values below this many rounding errors count as 0, once the columns have unit length.
RANK_TOLERANCE = 16


@pytree
class _Rotations(HashedSketch):
    """A sparse sign sketch whose rows can be listed without a sort, which is slow inside jit.

    In each band, every run of as many coordinates as the band has rows is rotated by a random amount.
    Two coordinates collide at most as often as in a CountSketch.
    """

    def _shifts(self, runs: Array) -> Array:
        bands = self.nonzeros + jnp.arange(self.nonzeros, dtype=jnp.uint32)
        bits = la.threefry(self.seed, runs.astype(jnp.uint32)[..., None], bands)[0]
        return (bits % (self.shape[0] // self.nonzeros)).astype(jnp.int32)

    def _places(self, positions: Array) -> tuple[Array, Array]:
        length = self.shape[0] // self.nonzeros
        rows = (positions[..., None] % length + self._shifts(positions // length)) % length
        return length * jnp.arange(self.nonzeros, dtype=jnp.int32) + rows, signs_of(self._bits(positions)[0])

    def _apply(self, block: Array) -> Array:
        return la.by_platform(block, cpu=self._by_rows, default=super()._apply)

    def _by_rows(self, block: Array) -> Array:
        (m, n), length = self.shape, self.shape[0] // self.nonzeros
        runs = jnp.arange(-(-n // length), dtype=jnp.int32)
        shifts = lax.optimization_barrier(self._shifts(runs)).T[:, None, :]
        positions = runs * length + (jnp.arange(length, dtype=jnp.int32)[:, None] - shifts) % length
        bands = jnp.arange(self.nonzeros, dtype=jnp.uint32)[:, None, None]
        signs = signs_of(la.threefry(self.seed, positions.astype(jnp.uint32), bands)[0])
        values = jnp.where(positions < n, signs, 0).astype(block.dtype) * self._scale
        starts = jnp.arange(m + 1, dtype=jnp.int32) * len(runs)
        return row_product(values.ravel(), jnp.minimum(positions, n - 1).ravel(), starts, block)


def embedding_rows(op: Operator, effort: float) -> int:
    """Rows whose factorization costs about as much as `effort` products, from 4 to 64 for each column."""
    n, d = op.shape
    work = len(op.values) + n if isinstance(op, SparseOperator) else n * d
    rows = min(n, max(_FEWEST_ROWS, 4 * d, min(64 * d, int(effort * work / max(1, d) ** 2))))
    check_embedding(op, rows)
    return rows


def check_embedding(op: Operator, rows: int) -> None:
    d = op.shape[1]
    if rows * d * op.dtype.itemsize > _MOST_BYTES:
        raise ValueError(
            f"A has shape {op.shape}, and its sketch of {rows} × {d} would pass {_MOST_BYTES / 2**30:g} GiB; "
            "for so many unknowns, use js.spectral.solve on A.H @ A."
        )


def embed(key: Array, op: Operator, b: Array, rows: int) -> tuple[Array, Array]:
    """S A and S b, without derivatives; A and b themselves if the sketch would not be much smaller."""
    op, b = lax.stop_gradient((op, b))
    if 2 * rows > op.shape[0]:
        return as_array(op), b
    sizes = -(-rows // _BANDS) * _BANDS, op.shape[0]
    sketch = _Rotations(sizes, jnp.finfo(op.dtype).dtype, draw_seeds(key), None, _BANDS)
    return sketch_of(sketch, op), sketch._matmat(b)


class Whitener(NamedTuple):
    matrix: Array  # P, whose range is orthogonal to the null space of A
    values: Array  # the singular values of A / scales, with 0 for those that are dropped
    scales: Array  # the lengths of A's columns, or 1
    start: Array  # P times this solves the sketched problem
    null: Array  # orthonormal columns that span the null space of A / scales, and columns of 0

    @property
    def rank(self) -> Array:
        return jnp.sum(self.values > 0, dtype=jnp.int32)


def whiten(A: Array, b: Array, ridge: Array | None = None, rcond: Array | float | None = None) -> Whitener:
    """For min ‖A x − b‖² + ridge ‖x‖², given A and b as `embed` returns them. The ridge may be a column."""
    d = A.shape[1]
    both = jnp.hstack([A, b])
    if ridge is not None:
        both = jnp.vstack([both, jnp.sqrt(ridge) * jnp.eye(d, both.shape[1], dtype=both.dtype)])
    both = jnp.linalg.qr(jnp.pad(both, ((0, max(0, d - len(both))), (0, 0))), mode="r")[:d]
    factor, rotated = both[:, :d], both[:, d:]
    scales = la.norm(factor, axis=0)
    scales = jnp.where(scales == 0, 1, scales)
    left, values, right = la.square_svd(factor / scales)
    is_kept = values > (RANK_TOLERANCE * la.epsilon(A.dtype) if rcond is None else rcond) * values[0]
    vectors = la.adjoint(right) / scales[:, None]
    matrix = vectors * jnp.where(is_kept, 1 / values, 0)

    def without_null_space() -> Array:
        # Entries that are only rounding error would be magnified where a column is short.
        null = jnp.where(jnp.abs(la.adjoint(right)) > RANK_TOLERANCE * la.epsilon(A.dtype), vectors, 0)
        basis = jnp.linalg.qr(null[:, ::-1])[0] * ~is_kept[::-1]
        return matrix - la.matmul(basis, la.inner(basis, matrix))

    matrix = la.when(~is_kept[-1], without_null_space, matrix)
    start = is_kept[:, None] * la.inner(left, rotated)
    return Whitener(matrix, jnp.where(is_kept, values, 0), scales, start, la.adjoint(right) * ~is_kept)
