"""SciPy `LinearOperator`s, called on the host once for each block."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch._internal._checks import working_dtype
from jaxsketch._internal._public import RefusedOnHost, public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import NoAdjointError, Operator
from jaxsketch.operators.tracing._content import Same


def from_linear_operator(A: Any) -> Operator:
    return _Host(Same(A), working_dtype(np.dtype(A.dtype)))


@pytree
class _Host(Operator):
    wrapped: Same = static()
    precision: np.dtype = static()
    is_adjoint: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self.wrapped.value.shape)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    def _apply(self, block: Array) -> Array:
        return _host_product.bind(block, op=self)

    def _adjoint(self) -> Operator:
        if not self.is_adjoint and not _has_adjoint(self.wrapped.value):
            raise NoAdjointError(
                "The LinearOperator A has no adjoint; give it rmatvec=, "
                "or declare structure='hermitian' if it is."
            )
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)


def _has_adjoint(A: Any) -> bool:
    """Judged by inspection, since a trial would spend one of the user's products."""
    from scipy.sparse.linalg import LinearOperator

    given = [value for name, value in vars(A).items() if name.endswith(("rmatvec_impl", "rmatmat_impl"))]
    if given:
        return any(function is not None for function in given)
    hooks = ("_rmatvec", "_rmatmat", "_adjoint")
    parts = [part for part in getattr(A, "args", ()) if isinstance(part, LinearOperator)]
    overridden = any(getattr(type(A), hook) is not getattr(LinearOperator, hook) for hook in hooks)
    return overridden and all(map(_has_adjoint, parts))


def _call_host(block: Array, *, op: _Host) -> Array:
    result = jax.ShapeDtypeStruct((op.shape[0], block.shape[1]), block.dtype)

    # The block crosses as 32-bit words: the callback's thread may not share this one's x64 setting,
    # and JAX would then round the values to single precision.
    def multiply(words: Any) -> np.ndarray:
        columns = np.array(words, order="C").view(result.dtype)[..., 0]
        A = op.wrapped.value
        if np.dtype(A.dtype) in (np.float64, np.complex128):
            columns = columns.astype(A.dtype)
        product = np.asarray(A.rmatmat(columns) if op.is_adjoint else A.matmat(columns))
        if product.dtype.kind == "c" and result.dtype.kind != "c":
            product = _real_part(product, A.dtype)
        return np.ascontiguousarray(product, result.dtype).reshape(*result.shape, 1).view(np.uint32)

    words = jax.ShapeDtypeStruct((*result.shape, result.dtype.itemsize // 4), jnp.uint32)
    return jax.pure_callback(multiply, words, block[..., None].view(jnp.uint32)).view(result.dtype)[..., 0]


def _real_part(product: np.ndarray, declared: Any) -> np.ndarray:
    """A product by way of an FFT, say, has an imaginary part that is only rounding."""
    if np.abs(product.imag).max() > 1e-4 * np.abs(product).max():
        raise RefusedOnHost(
            f"The LinearOperator has dtype {declared}, but its product is complex; give it dtype=complex."
        )
    return product.real


@public
def _batch(arguments: tuple[Array], axes: tuple[int], *, op: _Host) -> tuple[Array, int]:
    stack = jnp.moveaxis(arguments[0], axes[0], 2)
    product = op._matmat(stack.reshape(len(stack), -1))
    return product.reshape(len(product), *stack.shape[1:]), 2


@public
def _transpose(cotangent: Array, _: Any, *, op: _Host) -> list[Array]:
    return [op.T._matmat(cotangent)]


# A callback has no derivative. As a linear primitive the product has one, and vmap widens the block.
_host_product = Primitive("jaxsketch_host_product")
_host_product.def_impl(_call_host)
_host_product.def_abstract_eval(lambda block, *, op: block.update(shape=(op.shape[0], block.shape[1])))
mlir.register_lowering(_host_product, mlir.lower_fun(_call_host, multiple_results=False))
ad.deflinear2(_host_product, _transpose)
batching.primitive_batchers[_host_product] = _batch
