"""Problems of communication as traces.

One party holds s and the other t. They can multiply a vector by the matrix by exchanging a few vectors, so an
estimator with few products would solve the problem with few bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import (
    check_between,
    check_count,
    check_key,
    check_real,
    is_traced,
    working_dtype,
)
from jaxsketch._internal._public import public
from jaxsketch.fields._elements import as_bits, as_dense
from jaxsketch.lowerbounds._instance import TraceInstance, instance
from jaxsketch.lowerbounds._planted import shuffled
from jaxsketch.operators._core import declare
from jaxsketch.operators.matrices._dense import from_dense


@public
def sign_pair(key: Array, n: int, overlap: Any = None) -> tuple[Array, Array]:
    """Two uniform vectors s and t of n signs, as int32, with a given inner product.

    The hardest overlaps are ±√n for `gap_hamming`, and n or 0 for `gap_equality`.

    Args:
        key: A JAX random key.
        n: Their length.
        overlap: ⟨s, t⟩, from −n to n and of the parity of n. By default the two are independent. A traced one
            that cannot be met is raised to the next that can, or to n at most.
    """
    key, n = check_key(key), check_count("n", n)
    if overlap is not None and not is_traced(overlap := check_real("overlap", overlap)):
        if abs(overlap) > n or (n - overlap) % 2:
            raise ValueError(f"overlap={overlap:g} must lie from -{n} to {n}, and have the parity of n={n}.")
        overlap = int(overlap)
    return _sign_pair(key, n, overlap)


@jax.jit(static_argnums=1)
def _sign_pair(key: Array, n: int, overlap: Array | None) -> tuple[Array, Array]:
    sign_key, place_key = jax.random.split(key)
    s, t = jax.random.rademacher(sign_key, (2, n), jnp.int32)
    if overlap is None:
        return s, t
    return s, jnp.where(shuffled(place_key, n) < (n - overlap) // 2, -s, s)


@public
def gap_hamming(s: Any, t: Any) -> TraceInstance:
    """Is ⟨s, t⟩ ≥ √n, or is it ≤ −√n? The answer is yes for the first.

    The matrix is ZᵀZ, where Z is s + t laid out as a square of side ⌈√n⌉. It is positive semidefinite, with
    trace 2n + 2⟨s, t⟩, and the rule compares that with 2n − 2. A relative error below 1/√n decides rightly.
    Inside the gap, the answer is whether ⟨s, t⟩ ≥ 0.

    Args:
        s: n signs ±1, or n bits.
        t: As many.

    Example:
        >>> import jax, jaxsketch as js
        >>> key = jax.random.key(0)
        >>> hard = js.lowerbounds.gap_hamming(*js.lowerbounds.sign_pair(key, 400, overlap=-20))
        >>> print(hard.trace, hard.margin, hard.decide(js.trace(key, hard.matrix, 20)))
        760.0 38.0 False

    References:
        Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation".
    """
    return _gap_hamming(*_signs(s, t))


@jax.jit
def _gap_hamming(s: Array, t: Array) -> TraceInstance:
    Z, n, overlap = from_dense(_square(s + t)), len(s), _overlap(s, t)
    return instance(declare(Z.H @ Z, "psd"), 2.0 * n + 2.0 * overlap, overlap >= 0, 2.0 * n - 2, jnp.inf)


@public
def approximate_orthogonality(s: Any, t: Any, width: float = 1.0) -> TraceInstance:
    """Is |⟨s, t⟩| ≤ width · √n?

    The matrix is S Tᵀ, where S and T are s and t laid out as squares of side ⌈√n⌉. Its trace is ⟨s, t⟩, which
    is tiny beside its Schatten norms. The problem has no gap, so the margin is the instance's own; for
    independent s and t it is usually about √n.

    Args:
        s: n signs ±1, or n bits.
        t: As many.
        width: A Python number above 0.

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    s, t = _signs(s, t)
    n = len(s)
    most = math.floor(min(check_between("width", width, 0, math.inf) * math.sqrt(n), n))
    # The overlap has the parity of n. Half-way between two such numbers, the rule has the widest margin.
    return _approximate_orthogonality(s, t, most - (n - most) % 2 + 1)


@jax.jit
def _approximate_orthogonality(s: Array, t: Array, bound: Array) -> TraceInstance:
    overlap, matrix = _overlap(s, t), from_dense(_square(s)) @ from_dense(_square(t)).H
    return instance(matrix, overlap, abs(overlap) < bound, -bound, bound)


@public
def gap_equality(s: Any, t: Any) -> TraceInstance:
    """Is s = t, or do they differ in half of their n places? The answer is yes for the first.

    The matrix is u uᵀ, with u the difference of the two as bits; it is never formed. Its trace is their
    Hamming distance, and the rule asks whether the estimate is at most 0. Any relative error below 1 decides
    rightly, so this instance tests an estimator's chance of failure, not its accuracy.

    Args:
        s: n bits, or n signs ±1.
        t: As many.

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    return _gap_equality(*_signs(s, t))


@jax.jit
def _gap_equality(s: Array, t: Array) -> TraceInstance:
    u, distance = from_dense((s - t)[:, None] / 2), jnp.sum(s != t, dtype=jnp.int32)
    return instance(declare(u @ u.H, "psd"), distance, distance == 0, -jnp.inf, 0)


def _signs(s: Any, t: Any) -> tuple[Array, Array]:
    def signs(name: str, values: Any) -> Array:
        values = as_dense(name, values)
        low = -1 if not is_traced(values) and (np.asarray(values) < 0).any() else 0
        return (2 * as_bits(name, values, 1, low).astype(np.int32) - 1).astype(working_dtype(values.dtype))

    s, t = signs("s", s), signs("t", t)
    if s.shape != t.shape:
        raise ValueError(f"s has {len(s)} entries and t has {len(t)}; they must have as many.")
    return s, t


def _overlap(s: Array, t: Array) -> Array:
    return jnp.sum(s * t, dtype=jnp.int32)


def _square(vector: Array) -> Array:
    side = math.isqrt(len(vector) - 1) + 1
    return jnp.pad(vector, (0, side**2 - len(vector))).reshape(side, side)
