"""The product of a sparse matrix and a block: the only user of `jax.experimental.sparse`.

JAX's CSR kernel for the CPU is lost under vmap and in reverse mode. This primitive keeps it in both, by
widening the block and by holding the pattern of the transpose. Other devices gather and scatter.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch import linalg as la
from jaxsketch._internal._public import public
from jaxsketch._internal._varying import alike

# The (entries × columns) intermediate of the gathers.
_CHUNKS = la.Blocks(2**24, bytes_each=16)


class Pattern(NamedTuple):
    """CSR indices of a matrix and of its transpose, whose values are `values[transposed_order]`."""

    starts: Array
    indices: Array
    transposed_starts: Array
    transposed_indices: Array
    transposed_order: Array
    rows: Array | None = None  # of each entry, if they were kept

    @property
    def row_indices(self) -> Array:
        count = len(self.indices)
        if self.rows is not None and len(self.rows) == count:
            return self.rows
        return jnp.cumsum(
            jnp.zeros(count, jnp.int32).at[self.starts[1:-1]].add(1, mode="drop"), dtype=jnp.int32
        )


def as_coordinates(A: Any) -> tuple[Array, Array]:
    """Values and (row, column) pairs of a BCOO or BCSR matrix, padding included."""
    from jax.experimental import sparse

    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    return A.data, A.indices


def sparse_product(values: Array, block: Array, pattern: Pattern, *, transpose: bool) -> Array:
    """A @ block or Aᵀ @ block, for `values` in the row order of A."""
    pattern = pattern._replace(rows=pattern.starts[:0]) if pattern.rows is None else pattern
    options = {"transpose": transpose, "is_native": la.may_be_on_cpu(), "most": _CHUNKS.size(1, "gpu")}
    return _product.bind(*alike((values, block, *pattern)), **options)


def row_product(values: Array, indices: Array, starts: Array, block: Array) -> Array:
    """A @ block from the CSR arrays of A alone. Without those of Aᵀ, it has no derivative."""
    values, block = lax.stop_gradient((values, block))
    return sparse_product(values, block, Pattern(starts, indices, starts, indices, indices), transpose=False)


@public
def _on_cpu(values: Array, block: Array, *indices: Array, is_native: bool, **options: Any) -> Array:
    try:
        from jax.experimental.sparse import BCSR
    except ImportError:  # JAX does not promise to keep it.
        is_native = False
    if not is_native:
        return _by_scatter(values, block, *indices, **options)
    p = Pattern(*indices)
    arrays = values, p.indices, p.starts
    if options["transpose"]:
        arrays = values[p.transposed_order], p.transposed_indices, p.transposed_starts
    return BCSR(arrays, shape=(len(arrays[2]) - 1, len(block))) @ block


@public
def _by_scatter(values: Array, block: Array, *indices: Array, transpose: bool, most: int, **_: Any) -> Array:
    p = Pattern(*indices)
    entries = values, p.indices, p.row_indices
    if transpose:
        entries = values[p.transposed_order], p.transposed_indices, p.indices[p.transposed_order]
    n = len(p.transposed_starts if transpose else p.starts) - 1
    count = max(1, -(-len(values) * block.shape[1] // most))
    # Padding points past the last row, where the scatter drops it.
    pairs = zip(entries, (0, 0, n), strict=True)
    chunks = [jnp.pad(a, (0, -len(a) % count), constant_values=fill).reshape(count, -1) for a, fill in pairs]

    def add(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        values, columns, rows = chunk
        terms = values[:, None] * block.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total.at[rows].add(
            terms, indices_are_sorted=True, mode="drop", wrap_negative_indices=False
        ), None

    return la.scan(add, jnp.zeros((n, block.shape[1]), block.dtype), chunks)[0]


def _abstract(values: Any, block: Any, *indices: Any, transpose: bool, **_: Any) -> Any:
    pattern = Pattern(*indices)
    starts = pattern.transposed_starts if transpose else pattern.starts
    return block.update(shape=(starts.shape[0] - 1, block.shape[1]), weak_type=False)


@public
def _transpose(
    cotangent: Any, values: Any, block: Any, *indices: Array, transpose: bool, **_: Any
) -> list[Any]:
    pattern, unused = Pattern(*indices), [None] * len(indices)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(block):
        return [None, sparse_product(values, cotangent, pattern, transpose=not transpose), *unused]
    left, right = (block, cotangent) if transpose else (cotangent, block)

    def sampled(size: int) -> Array:
        entries = pattern.row_indices, pattern.indices
        return lax.map(lambda at: jnp.sum(left[at[0]] * right[at[1]]), entries, batch_size=size)

    return [_CHUNKS.run(sampled, len(pattern.indices), block.shape[1]), None, *unused]


@public
def _batch(arguments: tuple[Array, ...], axes: tuple[int | None, ...], **options: Any) -> tuple[Array, int]:
    multiply = partial(_product.bind, **options)
    batched = {i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    if list(batched) != [1]:
        return lax.map(lambda one: multiply(*(one.get(i, a) for i, a in enumerate(arguments))), batched), 0
    stack = jnp.moveaxis(batched[1], 0, 1)
    product = multiply(arguments[0], stack.reshape(len(stack), -1), *arguments[2:])
    return product.reshape(len(product), *stack.shape[1:]), 1


_product = Primitive("jaxsketch_sparse_product")
_product.def_impl(_by_scatter)
_product.def_abstract_eval(_abstract)
mlir.register_lowering(_product, mlir.lower_fun(_by_scatter, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _product,
    lambda tangent, values, block, *indices, **options: _product.bind(tangent, block, *indices, **options),
    lambda tangent, values, block, *indices, **options: _product.bind(values, tangent, *indices, **options),
    *[None] * len(Pattern._fields),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
