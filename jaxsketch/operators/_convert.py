"""One entry point from every kind of matrix to an operator."""

import sys
from typing import Any

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    check_count,
    is_array,
    is_backed_sparse,
    is_instance,
    is_scipy_sparse,
    is_sparse,
)
from jaxsketch._internal._public import as_caller, public
from jaxsketch.operators._core import Operator, check_square, declare, expect_vectors
from jaxsketch.operators.functions._function import from_function
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._host import from_linear_operator
from jaxsketch.operators.matrices._sharded_sparse import from_sharded_entries
from jaxsketch.operators.matrices._sparse import from_jax_sparse, from_scipy_sparse, sparse_entries


@public
def as_operator(
    A: Any, like: Any = None, structure: str = "general", *, block_size: int | None = None
) -> Operator:
    """Wrap a matrix, or a function that multiplies by one, as an `Operator`.

    Integer and Boolean entries become JAX's default float, half precision becomes float32, and other dtypes
    are kept as far as JAX allows. If that loses what varies in a column, there is a `PrecisionWarning`.
    Products are at full precision, unless you have set `jax.default_matmul_precision`. Under a low one, an
    array of bfloat16 stays as it is, and its products are accumulated in float32.

    Args:
        A: An array or a DataFrame, a SciPy sparse matrix, a BCOO or BCSR matrix, a SciPy `LinearOperator`,
            a lineax operator, an `Operator`, or a JAX function that is linear in its one argument. The arrays
            that a function closes over become leaves of the operator, and its adjoint is found by
            transposition.
        like: For a function, an example input: an array, a `jax.ShapeDtypeStruct` or a pytree of them.
            The function gets these shapes and dtypes. Beside floats, a leaf that is an integer or no array
            is passed on as it is, and is no part of the vector.
        structure: "general", "hermitian" or "psd" (positive semidefinite). This is a promise and is not
            checked. It makes traces and diagonals real, and lets A stand in for its adjoint.
        block_size: The most vectors that go through a JAX function at once. By default, as many as have
            128 MiB of activations on a CPU, and at most a quarter of `devices.memory_budget`.

    Returns:
        The operator.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> op = js.as_operator(jnp.cumsum, like=jnp.zeros(3))
        >>> print(op @ jnp.ones(3), op.H @ jnp.ones(3))
        [1. 2. 3.] [3. 2. 1.]
    """
    op = declare(operator_of("A", A, like), structure)
    return op if block_size is None else op._in_blocks(check_count("block_size", block_size))


def operator_of(name: str, A: Any, like: Any = None) -> Operator:
    """For messages, the argument has this name."""
    op = A if isinstance(A, Operator) else _wrapped(name, A, like)
    expect_vectors(op)
    return op


def _wrapped(name: str, A: Any, like: Any) -> Operator:
    if is_array(A) or isinstance(A, list | tuple):
        return from_dense(A, name, is_users=True)
    if is_backed_sparse(A):
        A = A.to_memory()
    if is_sparse(A):
        if is_scipy_sparse(A):
            return from_scipy_sparse(name, A)
        is_on_mesh = A.data.size and la.mesh_of(A.data)
        return from_sharded_entries(sparse_entries(A)) if is_on_mesh else from_jax_sparse(A)
    if is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        return from_linear_operator(A)
    if is_instance(A, "lineax", "AbstractLinearOperator"):
        return _from_lineax(A)
    if callable(A):
        if like is None:
            raise ValueError(
                f"{name} is a function and like=None; pass an example input, as in like=jnp.zeros(n)."
            )
        return from_function(as_caller(A, like), like)
    if hasattr(A, "__array__"):
        return from_dense(A, name, is_users=True)
    raise ValueError(
        f"{name} is of type {type(A).__name__}; pass an array, a sparse matrix, a LinearOperator "
        "or a function."
    )


def square_operator(purpose: str, A: Any, like: Any, name: str = "A") -> Operator:
    check_square(op := operator_of(name, A, like), purpose)
    return op


def _from_lineax(A: Any) -> Operator:
    lineax = sys.modules["lineax"]
    if isinstance(A, lineax.MatrixLinearOperator):
        op = from_dense(A.matrix, is_users=True)
    else:
        op = from_function(as_caller(A.mv), A.in_structure())
    if lineax.is_positive_semidefinite(A):
        return declare(op, "psd")
    # To lineax, a complex matrix is symmetric if it equals its plain transpose.
    return declare(op, "hermitian") if lineax.is_symmetric(A) and op.dtype.kind != "c" else op
