"""Kernel matrices, computed a block of rows at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, is_half, working_dtype
from jaxsketch._internal._meshes import map_shards
from jaxsketch._internal._public import as_caller, callers_sharding, public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._renamed import renamed
from jaxsketch._internal._varying import varying
from jaxsketch.operators._core import Operator, declare
from jaxsketch.operators.kernels._integers import unwrapped
from jaxsketch.operators.kernels._points import Origin, as_points, check_resolution
from jaxsketch.operators.kernels._roots import with_safe_roots
from jaxsketch.operators.kernels._unroll import unroll_short_sums
from jaxsketch.operators.tracing._program import Program, stage

# A block leaves most of the budget to the stored vectors.
_BLOCKS = la.Blocks(2**21, bytes_each=64)
# So many fill a TPU's matrix unit. Four times as many take four times as long to compile.
_TPU_ROWS = 128


@public
@renamed(block_size="block_rows")
def kernel(
    k: Callable[[Array, Array], Array],
    x: Any,
    y: Any = None,
    *,
    structure: str = "general",
    block_rows: int | None = None,
) -> Operator:
    """The matrix with entries k(x[i], y[j]), of which only one block of rows exists at a time.

    Reverse-mode differentiation computes the blocks again, so it does not store the matrix either. Where
    two points meet, the root of their squared distance has the derivative 0, not NaN; a second derivative
    that moves them apart is NaN.

    Integer points give what JAX gives, unless that wraps: such entries are computed in floats if k takes
    those. Points that JAX's precision would spoil, as float32 does time stamps, are centred first if k uses
    only `a - b`. If that is not enough, there is a `PrecisionWarning`.

    Args:
        k: A JAX function of two points that returns a scalar. The arrays it closes over, such as a length
            scale, become leaves and can be differentiated.
        x: The points of the rows, along the first axis.
        y: The points of the columns; x by default.
        structure: As in `as_operator`; "psd" for a covariance function.
        block_rows: Rows in a block. By default a block has about two million entries.

    Returns:
        An operator of shape (len(x), len(y)).

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> op = js.operators.kernel(jnp.minimum, jnp.array([1.0, 2.0, 3.0]), structure="psd")
        >>> print(op @ jnp.ones(3))
        [3. 5. 6.]
    """
    return declare(placed_kernel(k, x, y, block_rows)[0], structure)


def placed_kernel(
    k: Callable[..., Any], x: Any, y: Any, block_rows: Any, are_real: bool = False
) -> tuple["_Kernel", Origin | None]:
    """Also where the first point was, if the points were moved."""
    shardings = callers_sharding(x), callers_sharding(x if y is None else y)
    sources = {"x": x} if y is None else {"x": x, "y": y}
    points = as_points(as_caller(k), sources, are_real)
    x, y = points.arrays["x"], points.arrays.get("y", points.arrays["x"])
    if block_rows is not None:
        block_rows = check_count("block_rows", block_rows)

    halves: list[Any] = []

    def entry(a: Array, b: Array) -> Array:
        value = jnp.asarray(as_caller(k)(a, b))
        if value.size != 1:
            raise ValueError(f"k returns shape {value.shape} for two points; it must return a scalar.")
        is_float = jnp.issubdtype(value.dtype, jnp.inexact)
        halves.extend(dtype for dtype in (a.dtype, b.dtype, value.dtype) if is_half(dtype))
        return value.reshape(()).astype(working_dtype(value.dtype if is_float else a.dtype))

    examples = (jax.ShapeDtypeStruct(p.shape[1:], p.dtype) for p in (x, y))
    safe = functools.partial(with_safe_roots, entry)
    safe = functools.partial(unwrapped, safe) if points.may_wrap else safe
    program, arrays = stage(safe, *examples, axes=varying(x, y), rewrites=(unroll_short_sums,))
    check_resolution(points, sources, program, arrays)
    coarseness = max([la.coarseness(program.result.dtype), *map(la.epsilon, halves)])
    return _Kernel(x, y, arrays, program, (len(x), len(y)), shardings, block_rows, coarseness), points.origin


@pytree
class _Kernel(Operator):
    rows: Array
    columns: Array
    arrays: tuple[Array, ...]
    program: Program = static()
    sizes: tuple[int, int] = static()
    shardings: tuple[Any, Any] = static()
    block_rows: int | None = static()
    coarseness: float = static()
    is_adjoint: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.program.result.dtype

    @property
    def _coarseness(self) -> float:
        return max(self.coarseness, la.coarseness(self.dtype))

    def between(self, rows: Array, columns: Array) -> "_Kernel":
        """The same function on other points."""
        shardings = None, self.shardings[1] if columns is self.columns else None
        sizes = len(rows), len(columns)
        return dataclasses.replace(self, rows=rows, columns=columns, sizes=sizes, shardings=shardings)

    def _entry(self, row: Array, column: Array) -> Array:
        if self.is_adjoint:
            return self.program(self.arrays, column, row).conj()
        return self.program(self.arrays, row, column)

    @property
    def _free_columns(self) -> int:
        """Each product computes all entries anew."""
        return 64

    def _apply(self, block: Array) -> Array:
        if block.shape[1] == 1:
            # XLA would fuse the entries into a sum, which a CPU does not vectorise as well.
            return self._apply(lax.optimization_barrier(jnp.pad(block, ((0, 0), (0, 1)))))[:, :1]

        @jax.checkpoint
        def row_product(row: Array) -> Array:
            entries = map_shards(functools.partial(self._entry, row), self.columns, self.shardings[1])
            return la.data_matmul(entries, block)

        def rows_on(platform: str) -> int:
            most = _BLOCKS.size(self.shape[1], platform)
            most = min(most, _TPU_ROWS) if platform == "tpu" else most
            return min(self.block_rows or most, self.shape[0])

        return la.for_platform(rows_on, functools.partial(la.in_batches, row_product, self.rows))

    def _adjoint(self) -> Operator:
        return dataclasses.replace(
            self,
            rows=self.columns,
            columns=self.rows,
            sizes=self.sizes[::-1],
            shardings=self.shardings[::-1],
            is_adjoint=not self.is_adjoint,
        )
