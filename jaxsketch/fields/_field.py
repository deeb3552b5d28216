"""The linear algebra that every field offers."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import check_indices
from jaxsketch._internal._checks import check_count, check_key, check_rank, check_shape
from jaxsketch._internal._public import public
from jaxsketch.fields._algebra import Arithmetic
from jaxsketch.fields._elimination import Echelon, NullSpace, inverse, null_space, rank, row_reduce, solve


class Field(Arithmetic):
    """An `Algebra` with subtraction and division, and so with elimination: `GF(q)` or `REALS`.

    Where a method takes a matrix A of shape (n, d), it also takes a stack of them.
    """

    @public
    def row_reduce(self, A: Any) -> Echelon:
        """The reduced row echelon form, with the rank and the pivots."""
        return _over_stack(row_reduce, self, self._matrix(A))

    @public
    def rank(self, A: Any) -> Array:
        """The number of independent rows."""
        return _over_stack(rank, self, self._matrix(A))

    @public
    def inverse(self, A: Any) -> Array:
        """The inverse of a square matrix. That of a singular one is −1 throughout, or NaN for the reals."""
        A = self._matrix(A)
        if A.shape[-2] != A.shape[-1]:
            raise ValueError(f"A has shape {A.shape}; only a square matrix has an inverse. Use solve.")
        return _over_stack(inverse, self, A)

    @public
    def solve(self, A: Any, b: Any) -> Array:
        """An x with A x = b, for A of any shape and rank. Free unknowns are 0.

        b is a vector, or has a column for each system. Where a system has no solution, x is −1 throughout, or
        NaN for the reals.

        Examples:
            >>> import jaxsketch as js
            >>> F = js.fields.GF(7)
            >>> print(F.solve([[1, 2], [3, 4]], [5, 6]), F.solve([[1, 2], [2, 4]], [1, 1]))
            [3 1] [-1 -1]
        """
        A, b = self._matrix(A), self._checked("b", b)
        B = b[:, None] if b.ndim == 1 else b
        if B.ndim == 0 or B.shape[-2] != A.shape[-2]:
            raise ValueError(f"b has shape {b.shape}, and A {A.shape}; pass {A.shape[-2]} rows.")
        X = _over_stack(solve, self, A, B)
        return X[..., 0] if b.ndim == 1 else X

    @public
    def null_space(self, A: Any) -> NullSpace:
        """A basis of the x with A x = 0. Over a finite field it is in reduced row echelon form."""
        return _over_stack(null_space, self, self._matrix(A))

    @public
    def random_of_rank(self, key: Array, shape: tuple[int, int], rank: int) -> Array:
        """A matrix drawn uniformly from all that have this shape and exactly this rank.

        It is the product of two uniform factors of full rank, and every such matrix has equally many pairs of
        those. The reals have no uniform law; their factors are standard normal.

        Examples:
            >>> import jax, jaxsketch as js
            >>> F = js.fields.GF(2)
            >>> print(F.rank(F.random_of_rank(jax.random.key(0), (5, 6), 4)))
            4
        """
        shape = check_shape(shape)
        rank = check_count("rank", rank, 0) and check_rank(rank, shape)
        return _random_of_rank(self, check_key(key), shape, rank)

    def _matrix(self, A: Any) -> Array:
        A = self._checked("A", A)
        if A.ndim < 2:
            raise ValueError(f"A has shape {A.shape}; pass a matrix, or a stack of them.")
        return A


@jax.jit(static_argnums=0)
def _over_stack(kernel: Callable[..., Any], field: Field, *matrices: Array) -> Any:
    stack = np.broadcast_shapes(*(M.shape[:-2] for M in matrices))
    single = functools.partial(kernel, field)
    for _ in stack:
        single = jax.vmap(single)
    return single(*(jnp.broadcast_to(M, stack + M.shape[-2:]) for M in matrices))


@jax.jit(static_argnums=(2, 3))
def _random_of_rank(field: Field, key: Array, shape: tuple[int, int], size: int) -> Array:
    def of_full_rank(key: Array, width: int) -> Array:
        """By rejection. Even a square matrix over GF(2) is accepted with chance over 0.28."""

        def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, field._random(jax.random.fold_in(key, state[0]), (size, width))

        first = draw((jnp.int32(0), key))
        return (la.while_loop(lambda state: rank(field, state[1]) < size, draw, first) if size else first)[1]

    left, right = map(of_full_rank, jax.random.split(key), shape)
    return field.matmul(left.T, right)


def check_field(field: Any) -> Field:
    if not isinstance(field, Field):
        raise ValueError(f"field={field!r} is not a field; pass js.fields.GF(q) or js.fields.REALS.")
    return field


def check_exponent(exponent: Any) -> Any:
    """A Python integer of any size, or an array of integers that is wide enough for any order."""
    return int(exponent) if isinstance(exponent, numbers.Integral) else check_indices("exponent", exponent)
