"""Sparse operators whose entries are divided among devices.

Each device has an equal share of the entries, however uneven the rows are. It gathers a few columns of the
block at a time, multiplies them by its share, and keeps its rows of the sum over all devices.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_scipy_sparse, is_sparse, working_dtype
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator
from jaxsketch.operators.matrices._sparse import (
    Entries,
    SparseOperator,
    _Sparse,
    checked_shape,
    group_starts,
    regrouped,
    scipy_entries,
    sparse_entries,
)
from jaxsketch.operators.matrices._sparse_product import Pattern, sparse_product

# A gathered panel and its product take no more memory than a device's rows of the block, or have
# this many columns.
_NARROWEST_PANEL = 4


def shard_rows(A: Any, mesh: Mesh) -> Operator:
    """A sparse matrix as an operator whose rows are divided among all devices of a mesh.

    Each device holds and multiplies a run of rows with an equal share of the entries. The vectors of `trace`,
    `logdet` and `svd` are then sharded too. A SciPy matrix goes straight from the host to its devices. A BCOO
    matrix that you have put on a mesh needs no such call.

    Args:
        A: A SciPy sparse matrix, or a BCOO or BCSR matrix.
        mesh: A `jax.sharding.Mesh`, with `Explicit` or `Auto` axes.

    Examples:
        >>> import jax, scipy.sparse, jaxsketch as js
        >>> mesh = jax.make_mesh((len(jax.devices()),), ("rows",))
        >>> op = js.operators.shard_rows(2 * scipy.sparse.eye_array(1000), mesh)
        >>> print(js.trace(jax.random.key(0), op, 10, method="hutchinson").value)
        2000.0
    """
    if not is_sparse(A):
        raise ValueError(
            f"A is of type {type(A).__name__}; pass a sparse matrix, or shard an array with jax.device_put."
        )
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh is of type {type(mesh).__name__}; pass one from jax.make_mesh.")
    if is_scipy_sparse(A):
        shape, coo = checked_shape(A.shape, A.nnz), scipy_entries("A", A.tocsr())
        parts = coo.data.astype(working_dtype(A.dtype)), coo.row.astype(np.int32), coo.col.astype(np.int32)
    else:
        entries = public(sparse_entries)(A)
        shape, parts = entries.shape, (entries.values, entries.rows, entries.columns)
    edges = 0, -len(parts[0]) % mesh.size if len(parts[0]) else mesh.size
    padded = [(np if isinstance(part, np.ndarray) else jnp).pad(part, edges) for part in parts]
    values, rows, columns = jax.device_put(padded, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
    return public(from_sharded_entries)(Entries(values, rows, columns, shape))


@jax.jit
def from_sharded_entries(entries: Entries) -> Operator:
    """Each device sorts its own."""
    if (mesh := la.mesh_of(entries.values)) is None:
        return regrouped(entries.values, entries.rows, entries.columns, entries.shape)
    axes = la.free_axes(mesh)
    count = math.prod(mesh.shape[axis] for axis in axes)

    def sort(values: Array, rows: Array, columns: Array) -> tuple[Array, ...]:
        order = jnp.argsort(rows)
        return values[order], rows[order], columns[order], jnp.argsort(columns[order]).astype(jnp.int32)

    spec, parts = PartitionSpec(axes), (entries.values, entries.rows, entries.columns)
    padded = (jnp.pad(part, (0, -len(part) % count)) for part in parts)
    values, rows, columns, order = jax.shard_map(
        sort, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(*padded)
    return _ShardedSparse(values, rows, columns, order, entries.shape, count)


@pytree
class _ShardedSparse(SparseOperator):
    values: Array  # sorted by row within each share
    rows: Array
    columns: Array
    by_column: Array  # the order that sorts each share by column
    sizes: tuple[int, int] = static()
    shares: int = static()
    is_adjoint: bool = static(default=False)

    @property
    def _places(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    @property
    def _whole(self) -> _Sparse:
        stored = regrouped(self.values, jnp.asarray(self.rows), self.columns, self._stored_shape)
        return _Sparse(stored.values, stored.pattern, self.sizes, self.is_adjoint)

    @property
    def _stored_shape(self) -> tuple[int, int]:
        return self.sizes[::-1] if self.is_adjoint else self.sizes

    @property
    def merged(self) -> tuple[Array, Array, Array]:
        return self._whole.merged

    def _apply(self, block: Array) -> Array:
        mesh, count = la.mesh_of(self.values), self.shares
        axes = la.free_axes(mesh) if mesh else ()
        if not mesh or math.prod(mesh.shape[axis] for axis in axes) != count:
            # It has been moved off its devices, as by pickling.
            return self._whole._apply(block)
        sizes = [size + -size % count for size in self._stored_shape]

        def own(share: _ShardedSparse, block: Array) -> Array:
            rows, columns, order = share.rows, share.columns, share.by_column
            starts = group_starts(rows, sizes[0]), group_starts(columns, sizes[1])
            pattern = Pattern(starts[0], columns, starts[1], rows[order], order, rows)
            values = share.values.conj() if self.is_adjoint else share.values

            def times(panel: Array) -> Array:
                panel = lax.all_gather(panel, axes, tiled=True)
                product = sparse_product(values, panel, pattern, transpose=self.is_adjoint)
                return lax.psum_scatter(product, axes, tiled=True)

            return la.by_columns(times, block, max(_NARROWEST_PANEL, block.shape[1] // (2 * count)))

        spec, block = PartitionSpec(axes), jnp.pad(block, ((0, -len(block) % count), (0, 0)))
        product = jax.shard_map(own, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(self, block)
        return product[: self.shape[0]]
