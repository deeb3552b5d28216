"""How much each row of a tall matrix matters: leverage scores and ℓp Lewis weights."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key, check_positive, is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._rows import check_adjoint, row_norms, times, weighted_gram
from jaxsketch.sketches._whiten import embed, embedding_rows, whiten

_MOST_ITERATIONS = 1000


@public
def leverage_scores(key: Array, A: Any, *, like: Any = None) -> Array:
    """The squared row norms of an orthonormal basis for the range of A. They add up to its rank.

    They are exact up to rounding: the key serves only a preconditioner. The cost is O(n d²) for n × d, and
    sparse A is made dense only if it is hardly taller than its sketch. There is no derivative.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.array([[1.0, 0], [0, 1], [0, 1]])
        >>> print(js.sketches.leverage_scores(jax.random.key(0), A).round(3))
        [1.  0.5 0.5]
    """
    return lewis_weights(key, A, 2, like=like)


@public
def lewis_weights(key: Array, A: Any, p: float = 1.0, *, rtol: float = 1e-3, like: Any = None) -> Array:
    """The ℓp Lewis weights: the w that are the leverage scores of diag(w)^(1/2 − 1/p) A, for any p > 0.

    Each step of the iteration costs as much as `leverage_scores`. For p = 1 a step halves the error; far from
    p = 2 it gains less. There is no derivative.

    Args:
        key: A JAX random key, for a preconditioner.
        A: A tall matrix: anything that `as_operator` takes.
        p: A Python number above 0.
        rtol: About the largest relative error of a weight.
        like: An example input, if A is a function.

    References:
        Cohen and Peng, "ℓp row sampling by Lewis weights".
    """
    key, op = check_key(key), as_operator(A, like)
    check_adjoint(op, "A row's importance")
    for size in op.shape:
        check_count("A's size", size)
    if is_traced(p):
        raise ValueError("p is traced; mark it as static in jax.jit.")
    return _lewis(key, op, check_positive("rtol", rtol), check_positive("p", p), embedding_rows(op, 0))


@compiled("p", "rows")
def _lewis(key: Array, op: Operator, rtol: Array, p: float, rows: int) -> Array:
    op = la.without_derivative(op, "Leverage scores and Lewis weights have no derivative; use stop_gradient.")
    n, real = op.shape[0], jnp.finfo(op.dtype).dtype
    P = whiten(*embed(key, op, jnp.zeros((n, 0), op.dtype), rows))
    basis, dropped = times(op, P.matrix), jnp.diag(P.values == 0)
    # Up to p = 2 the plain iteration is a contraction; above, it must be damped.
    share = min(1.0, 4 / (p + 2))
    rate = abs(1 - share * p / 2)

    def forms(weights: Array) -> Array:
        """aᴴ (Aᴴ W^(1 − 2/p) A)⁻¹ a for each row a."""
        gram = weighted_gram(basis, jnp.where(weights > 0, weights ** (1 - 2 / p), 0))
        return row_norms(times(basis, la.invert_upper(la.cholesky(gram + dropped))))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, count = state
        new = normalised(old ** (1 - share) * normalised(forms(old), p) ** share, 1)
        change = jnp.max(jnp.where((new > 0) & (old > 0), jnp.abs(jnp.log(new / old)), 0))
        return new, change, count + 1

    def normalised(values: Array, power: float) -> Array:
        values = jnp.where(values == 0, 0, values / jnp.max(values)) ** power
        return jnp.where(values == 0, 0, values / jnp.mean(values))

    if p == 2:
        return forms(jnp.ones(n, real)) ** 2
    aim = jnp.maximum(rtol * min(1, (1 - rate) / rate), math.sqrt(la.epsilon(real)) / 16)
    start = jnp.ones(n, real), jnp.asarray(jnp.inf, real), jnp.int32(0)
    weights = la.while_loop(lambda s: (s[1] > aim) & (s[2] < _MOST_ITERATIONS), step, start)[0]
    return weights * (P.rank / n).astype(real)
