"""CountSketch with repetitions: single coordinates and the largest ones, from a stream of updates."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, check_indices
from jaxsketch._internal._checks import check_count, is_sparse, is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch._internal._renamed import renamed
from jaxsketch.operators.matrices._sparse import Entries
from jaxsketch.sketches._core import checked, draw_seeds
from jaxsketch.sketches._hashed import SparseSign

_BUCKETS_PER_ENTRY = 16
# Coordinates whose estimates are compared at once. More would only make the sort slower.
_SCANNED = la.Blocks(2**16, bytes_each=256, most_elsewhere=2**22)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CountTable:
    """A linear summary of a long real vector x; make one with `count_table`.

    It is a pytree and never changes: `update` and `merge` return a new table. Under `jit`, an index out of
    range or a merge of tables from different keys gives NaN instead of an error.

    Attributes:
        sketch: The `Sketch` whose product with x the table holds.
        counts: That product.
    """

    sketch: SparseSign
    counts: Array

    @public
    def update(self, indices: Any, values: Any = 1.0) -> "CountTable":
        """The table after x[indices] += values. Indices may repeat, and values may be negative."""
        indices, values = self._checked(indices), _real(values)
        if values.shape not in ((), indices.shape):
            raise ValueError(
                f"values has shape {values.shape}; pass a scalar, or the indices' {indices.shape}."
            )
        return _update(self, indices, values)

    @public
    def add(self, x: Any) -> "CountTable":
        """The table after adding a whole vector, dense or sparse."""
        x = x if is_sparse(x) else _real(x)
        if x.shape != self.sketch.shape[1:] or np.dtype(x.dtype).kind == "c":
            raise ValueError(f"x is {x.dtype} of shape {x.shape}; pass {self.sketch.shape[1]} real numbers.")
        return CountTable(self.sketch, self.counts + (self.sketch @ x).astype(self.counts.dtype))

    @public
    def merge(self, other: "CountTable") -> "CountTable":
        """The table of the sum of both vectors. Both tables must come from one key and size."""
        if len({jax.tree.structure(self), jax.tree.structure(other)}) > 1:
            raise ValueError("Only tables of one length, size and dtype can be merged.")
        is_same = jnp.all(self.sketch.seed == other.sketch.seed)
        if not is_traced(is_same) and not is_same:
            raise ValueError("The tables hash differently; make both with the same key.")
        return CountTable(self.sketch, jnp.where(is_same, self.counts + other.counts, jnp.nan))

    @public
    def query(self, indices: Any) -> Array:
        """Estimates of x[indices]: the median over the repetitions."""
        return _query(self, self._checked(indices))

    @public
    def top(self, k: int) -> tuple[Array, Array]:
        """The indices and values of the k estimates of largest magnitude, the largest first.

        It queries all n coordinates, a block at a time.
        """
        if check_count("k", k) > self.sketch.shape[1]:
            raise ValueError(f"k={k} is more than the {self.sketch.shape[1]} coordinates.")
        return _top(self, int(k))

    def _checked(self, indices: Any) -> Array:
        n = self.sketch.shape[1]
        indices = check_indices("indices", indices)
        if is_traced(indices):
            # Narrowing must not wrap an index into range.
            return (indices.clip(-1, n) if indices.dtype.itemsize > 4 else indices).astype(jnp.int32)
        if indices.size and not 0 <= indices.min() <= indices.max() < n:
            raise ValueError(
                f"indices run from {indices.min()} to {indices.max()}; they must be from 0 to {n - 1}."
            )
        return jnp.asarray(indices.astype(np.int32))


@public
@renamed(width="buckets", depth="repetitions")
def count_table(
    key: Array,
    n: int,
    sparsity: int,
    *,
    buckets: int | None = None,
    repetitions: int | None = None,
    dtype: Any = jnp.float32,
) -> CountTable:
    """An empty summary of a vector x of length n, sized to find its `sparsity` largest entries.

    With k for the sparsity, and x_k for x with all but those entries set to 0, every `query` is within
    ‖x − x_k‖₂ / √k of the truth with high probability. So the vector x′ from `top(2 * k)` has
    ‖x − x′‖₂ = O(‖x − x_k‖₂). This holds for each x that does not depend on the key.

    Args:
        key: A JAX random key. Tables from one key can be merged.
        n: The length of x. The table's size grows only with its logarithm.
        sparsity: k.
        buckets: Of a repetition; by default 16 k.
        repetitions: By default the odd number next above log₂ n.
        dtype: That of the counts. In float32, a bucket of 2²⁴ no longer feels an update of 1.

    Examples:
        >>> import jax, jaxsketch as js
        >>> table = js.sensing.count_table(jax.random.key(0), 100_000, 2)
        >>> indices, values = table.update([7, 99, 7], [3.0, -5.0, 1.0]).top(2)
        >>> print(indices, values)
        [99  7] [-5.  4.]

    References:
        Charikar, Chen and Farach-Colton, "Finding frequent items in data streams".
    """
    sparsity, n = check_count("sparsity", sparsity), check_count("n", n)
    buckets = _BUCKETS_PER_ENTRY * sparsity if buckets is None else check_count("buckets", buckets)
    repetitions = (
        max(5, math.ceil(math.log2(n)) | 1)
        if repetitions is None
        else check_count("repetitions", repetitions)
    )
    key, sizes, dtype = checked(key, check_count("buckets · repetitions", buckets * repetitions), n, dtype)
    return CountTable(_Repeated(sizes, dtype, draw_seeds(key), None, repetitions), jnp.zeros(sizes[0], dtype))


@pytree
class _Repeated(SparseSign):
    """Entries of ±1 keep whole counts exact."""

    @property
    def _scale(self) -> float:
        return 1.0


def _real(values: Any) -> Array:
    values = as_float_array("values", values)
    if jnp.iscomplexobj(values):
        raise ValueError("The values are complex; keep a table for each of the real and imaginary parts.")
    return values


def _is_inside(table: CountTable, indices: Array) -> Array:
    return (indices >= 0) & (indices < table.sketch.shape[1])


@jax.jit
def _update(table: CountTable, indices: Array, values: Array) -> CountTable:
    values = jnp.where(_is_inside(table, indices), values, jnp.nan).astype(table.counts.dtype).ravel()
    if not values.size:
        return table
    entries = Entries(values, indices.ravel(), jnp.zeros(values.size, jnp.int32), (table.sketch.shape[1], 1))
    return CountTable(table.sketch, table.counts + table.sketch._apply_entries(entries)[:, 0])


@jax.jit
def _query(table: CountTable, indices: Array) -> Array:
    rows, signs = table.sketch._places(indices.ravel())
    medians = _median((signs * table.counts[rows]).T).reshape(indices.shape)
    return jnp.where(_is_inside(table, indices), medians, jnp.nan)


def _median(values: Array) -> Array:
    """Along a short first axis, by counting ranks: XLA's sort is slow on many short rows."""
    count = len(values)
    below = jnp.sum(values[:, None] < values, axis=0, dtype=jnp.int32)
    low, high = (
        jnp.max(jnp.where(below <= k, values, -jnp.inf), axis=0) for k in ((count - 1) // 2, count // 2)
    )
    return jnp.where(jnp.any(jnp.isnan(values), axis=0), jnp.nan, low / 2 + high / 2)


@jax.jit(static_argnums=1)
def _top(table: CountTable, k: int) -> tuple[Array, Array]:
    n, fixed = table.sketch.shape[1], lax.stop_gradient(table)

    def keep_largest(size: int, best: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        indices = start + jnp.arange(size, dtype=jnp.int32)
        sizes = jnp.where(
            _is_inside(table, indices), jnp.nan_to_num(jnp.abs(_query(fixed, indices)), nan=jnp.inf), -1
        )
        sizes, places = lax.top_k(jnp.concatenate([best[0], sizes]), k)
        return (sizes, jnp.concatenate([best[1], indices])[places]), None

    nothing = jnp.full(k, -1, table.counts.dtype), jnp.zeros(k, jnp.int32)

    def scanned(size: int) -> Array:
        starts = jnp.arange(0, n, size := max(k, size), dtype=jnp.int32)
        return la.scan(partial(keep_largest, size), nothing, starts)[0][1]

    indices = _SCANNED.run(scanned, n)
    return indices, _query(table, indices)
