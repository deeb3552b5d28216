"""The result of a factorization over a finite field or the Boolean semiring."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._checks import check_count
from jaxsketch._internal._frames import matched
from jaxsketch._internal._padding import head, may_pad, on_device, padded, padded_count
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.fields import Algebra
from jaxsketch.fields._elements import UNDEFINED
from jaxsketch.lowrank._factorization import Factorization
from jaxsketch.lowrank.finite._decode import Decoder, agreements, make_decoder
from jaxsketch.lowrank.finite._evolve import settle
from jaxsketch.lowrank.finite._input import Symbols, as_symbols


@pytree
class DiscreteFactorization(Factorization):
    """A `Factorization` whose product is taken in `algebra`.

    The factors are int32, and `loss` is the number of seen entries that their product gets wrong. If a traced
    A holds a value outside the algebra, factors and loss are −1, and `converged` is false.
    """

    algebra: Algebra = static()

    @public
    def to_dense(self) -> Array:
        """The whole product."""
        return self.algebra.matmul(self.left, self.right)

    def _entries(self, rows: Array, columns: Array, is_inside: Array) -> Array:
        values = self.algebra._dot(self.left.T[:, rows], self.right[:, columns])
        return self.algebra._only_if(is_inside & (self.loss >= 0), values)

    @public
    def fit_rows(  # type: ignore[override]
        self, A: Any, mask: Any = None, *, max_codewords: int | None = None
    ) -> "DiscreteFactorization":
        """Fit new rows against `right`. The arguments are those of `discrete`.

        The coefficients are the best possible if there are at most `max_codewords` choices of them.
        """
        self._check_single()
        symbols, has_missing = as_symbols(matched("A", A, self._labels), self.algebra, mask)
        self._check_rows(symbols.values.shape)
        n, d = symbols.values.shape
        if may_pad(self, symbols):
            # A row of zeros is fitted exactly.
            symbols = symbols._replace(values=on_device(padded(symbols.values, padded_count(n, d), 0)))
        decoder = make_decoder(
            self.algebra, self.rank, symbols.values.shape, check_codewords(max_codewords), has_missing
        )
        found = _fit_rows(self.algebra, decoder, symbols, self.right)
        return dataclasses.replace(found, left=head(found.left, n), _labels=self._labels)


def check_codewords(max_codewords: Any) -> int | None:
    return None if max_codewords is None else check_count("max_codewords", max_codewords)


@jax.jit
def as_result(
    algebra: Algebra, symbols: Symbols, U: Array, V: Array, converged: Any, iterations: Any
) -> DiscreteFactorization:
    A, is_valid = symbols
    loss = jnp.sum(A >= 0, dtype=jnp.int32) - agreements(algebra, U, V, A).sum(dtype=jnp.int32)
    left, right, loss = (jnp.where(is_valid, x, UNDEFINED) for x in (U.T, V, loss))
    iterations = jnp.asarray(iterations, jnp.int32)
    return DiscreteFactorization(left, right, loss, is_valid & converged, iterations, None, algebra)


@jax.jit(static_argnums=1)
def _fit_rows(algebra: Algebra, decoder: Decoder, symbols: Symbols, V: Array) -> DiscreteFactorization:
    zeros = jnp.zeros((len(V), len(symbols.values)), jnp.int32)
    # The seed only orders the columns and blocks that an inexact update tries.
    U, V, converged, rounds = settle(algebra, decoder, symbols.values, zeros, V, jnp.uint32(0), True)
    symbols = symbols._replace(is_valid=symbols.is_valid & (V >= 0).all())
    return as_result(algebra, symbols, U, V, converged, rounds)


@jax.jit
def full_rank(algebra: Algebra, symbols: Symbols) -> DiscreteFactorization:
    """At a rank of min(n, d), one factor is A and the other the identity."""
    A = jnp.maximum(symbols.values, 0)
    identity = jnp.eye(min(A.shape), dtype=A.dtype)
    U, V = (identity, A) if len(A) < A.shape[1] else (A.T, identity)
    return as_result(algebra, symbols, U, V, True, 0)
