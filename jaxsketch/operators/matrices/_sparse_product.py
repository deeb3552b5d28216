"""The product of a sparse matrix and a block: the only user of `jax.experimental.sparse`.

JAX's CSR kernel for the CPU is lost under vmap and in reverse mode. This primitive keeps it in both, by
widening the block and by holding the pattern of the transpose. Other devices gather and scatter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch import linalg as la
from jaxsketch._internal._public import public
from jaxsketch._internal._varying import alike

# Bounds the (entries × columns) intermediate of the gathers.
_CHUNK_ENTRIES = 2**24


class Pattern(NamedTuple):
    """CSR indices of a matrix and of its transpose, whose values are `values[transposed_order]`."""

    starts: Array
    indices: Array
    transposed_starts: Array
    transposed_indices: Array
    transposed_order: Array


def as_coordinates(A: Any) -> tuple[Array, Array]:
    """Values and (row, column) pairs of a BCOO or BCSR matrix, padding included."""
    from jax.experimental import sparse

    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    return A.data, A.indices


def sparse_product(values: Array, block: Array, pattern: Pattern, *, transpose: bool) -> Array:
    """A @ block or Aᵀ @ block, for `values` in the row order of A."""
    return _product.bind(*alike((values, block, *pattern)), transpose=transpose)


def row_product(values: Array, indices: Array, starts: Array, block: Array) -> Array:
    """A @ block from the CSR arrays of A alone. Without those of Aᵀ, it has no derivative."""
    values, block = lax.stop_gradient((values, block))
    return sparse_product(values, block, Pattern(starts, indices, starts, indices, indices), transpose=False)


def _native_product(values: Array, indices: Array, starts: Array, block: Array) -> Array:
    try:
        from jax.experimental.sparse import BCSR
    except ImportError:  # JAX does not promise to keep it.
        return scatter_product(values, indices, starts, block)
    return BCSR((values, indices, starts), shape=(len(starts) - 1, len(block))) @ block


def scatter_product(values: Array, indices: Array, starts: Array, block: Array) -> Array:
    size = min(len(values), _chunk_size(block))
    # Padding points past the last row, where the scatter drops it.
    entries = (values, 0), (indices, 0), (row_indices(starts, len(values)), len(starts))
    chunks = [jnp.pad(a, (0, -len(a) % size), constant_values=fill).reshape(-1, size) for a, fill in entries]

    def add(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        values, columns, rows = chunk
        return total.at[rows].add(
            values[:, None] * block[columns], indices_are_sorted=True, mode="drop"
        ), None

    return la.scan(add, jnp.zeros((len(starts) - 1, block.shape[1]), block.dtype), chunks)[0]


def _chunk_size(block: Array) -> int:
    return max(1, _CHUNK_ENTRIES // block.shape[1])


def row_indices(starts: Array, count: int) -> Array:
    return jnp.repeat(
        jnp.arange(len(starts) - 1, dtype=jnp.int32), jnp.diff(starts), total_repeat_length=count
    )


@public
def _evaluate(
    kernel: Callable[..., Array], values: Array, block: Array, *indices: Array, transpose: bool
) -> Array:
    p = Pattern(*indices)
    if transpose:
        return kernel(values[p.transposed_order], p.transposed_indices, p.transposed_starts, block)
    return kernel(values, p.indices, p.starts, block)


def _abstract(values: Any, block: Any, *indices: Any, transpose: bool) -> Any:
    pattern = Pattern(*indices)
    starts = pattern.transposed_starts if transpose else pattern.starts
    return block.update(shape=(starts.shape[0] - 1, block.shape[1]), weak_type=False)


@public
def _transpose(cotangent: Any, values: Any, block: Any, *indices: Array, transpose: bool) -> list[Any]:
    pattern, unused = Pattern(*indices), [None] * len(indices)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(block):
        return [None, sparse_product(values, cotangent, pattern, transpose=not transpose), *unused]
    left, right = (block, cotangent) if transpose else (cotangent, block)
    entries = row_indices(pattern.starts, len(pattern.indices)), pattern.indices
    size = min(len(pattern.indices), _chunk_size(block))
    return [lax.map(lambda at: jnp.sum(left[at[0]] * right[at[1]]), entries, batch_size=size), None, *unused]


@public
def _batch(
    arguments: tuple[Array, ...], axes: tuple[int | None, ...], *, transpose: bool
) -> tuple[Array, int]:
    multiply = partial(_product.bind, transpose=transpose)
    batched = {i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    if list(batched) != [1]:
        return lax.map(lambda one: multiply(*(one.get(i, a) for i, a in enumerate(arguments))), batched), 0
    stack = jnp.moveaxis(batched[1], 0, 1)
    product = multiply(arguments[0], stack.reshape(len(stack), -1), *arguments[2:])
    return product.reshape(len(product), *stack.shape[1:]), 1


_product = Primitive("jaxsketch_sparse_product")
_product.def_impl(partial(_evaluate, scatter_product))
_product.def_abstract_eval(_abstract)
mlir.register_lowering(_product, mlir.lower_fun(partial(_evaluate, scatter_product), multiple_results=False))
mlir.register_lowering(
    _product, mlir.lower_fun(partial(_evaluate, _native_product), multiple_results=False), platform="cpu"
)
ad.defjvp(
    _product,
    lambda tangent, values, block, *indices, **options: _product.bind(tangent, block, *indices, **options),
    lambda tangent, values, block, *indices, **options: _product.bind(values, tangent, *indices, **options),
    *[None] * len(Pattern._fields),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
