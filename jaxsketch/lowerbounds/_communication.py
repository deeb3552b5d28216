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

from jaxsketch._internal._arrays import check_indices
from jaxsketch._internal._checks import (
    check_between,
    check_count,
    check_key,
    check_real,
    is_traced,
    module_for,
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

    Examples:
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


@public
def augmented_indexing(s: Any, t: Any, size: int) -> TraceInstance:
    """Is sᵢ = tᵢ, for one who knows s before place i, has a guess tᵢ, and gets a single message?

    The holder of s sends the products of the row a = Σₖ 4⁻ᵏ e(sₖ) with all queries, where e(u) is a unit
    vector. The other takes off the places that are known, which leaves r = Σ 4ⁱ⁻ᵏ e(sₖ) over k ≥ i. That
    gives the products with the matrix e(tᵢ) rᵀ. Its trace is at least 1 for yes, and below 1/3 for no; its
    norms are below 4/3.

    A message that errs with chance under 1 / (4 · size) needs n log₂(size) / 2 bits. So this instance tests
    the chance of failure of an estimator whose queries are not adaptive and have few bits.

    Args:
        s: n integers from 0 to size − 1.
        t: As many: those of s before a place i, any at i, and −1 after it. A traced pair that breaks this
            promise gives NaN.
        size: That of the alphabet, and the side of the matrix.

    Examples:
        >>> import jaxsketch as js
        >>> hard = js.lowerbounds.augmented_indexing([3, 1, 4, 1], [3, 1, -1, -1], 5)
        >>> print(hard.answer, hard.trace, hard.matrix.shape)
        True 1.0625 (5, 5)

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    s, t, size = check_indices("s", s), check_indices("t", t), check_count("size", size)
    if s.ndim != 1 or s.shape != t.shape or not s.size:
        raise ValueError(f"s has shape {s.shape} and t {t.shape}; pass two vectors of one length.")
    if module_for(s, t) is np and not _keeps_promise(s, t, size):
        raise ValueError(
            f"s must hold integers from 0 to {size - 1}. t must equal s up to some place, hold a guess "
            "there, and be -1 after it."
        )
    return _augmented_indexing(s.astype(np.int32), t.astype(np.int32), size)


def _keeps_promise(s: Any, t: Any, size: int) -> Any:
    after = np.arange(1, len(s) + 1, dtype=np.int32) - (t >= 0).sum(dtype=np.int32)
    is_right = module_for(s, t).where(after > 0, t == -1, (t >= 0) & ((after == 0) | (t == s)))
    return (is_right & (s >= 0) & (s < size) & (t < size)).all() & (t[0] >= 0)


@jax.jit(static_argnums=2)
def _augmented_indexing(s: Array, t: Array, size: int) -> TraceInstance:
    dtype, place = working_dtype(float), jnp.sum(t >= 0, dtype=jnp.int32) - 1
    after = jnp.arange(len(s), dtype=jnp.int32) - place
    row = jnp.zeros(size, dtype).at[s].add(jnp.where(after >= 0, 0.25 ** jnp.abs(after).astype(dtype), 0))
    row = jnp.where(_keeps_promise(s, t, size), row, jnp.nan)
    matrix = from_dense(jax.nn.one_hot(t[place], size, dtype=dtype)[:, None]) @ from_dense(row[None])
    return instance(matrix, row[t[place]], s[place] == t[place], 2 / 3, jnp.inf)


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
