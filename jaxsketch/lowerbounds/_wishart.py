"""The spiked Wishart pair, behind the bound on estimators that choose all their queries beforehand.

See Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation".
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_between,
    check_count,
    check_dtype,
    check_entries,
    check_key,
    check_real,
)
from jaxsketch._internal._public import public
from jaxsketch.lowerbounds._input import check_flag, real_matrix
from jaxsketch.lowerbounds._instance import TraceInstance, instance, value_of
from jaxsketch.operators._core import declare
from jaxsketch.operators.matrices._dense import from_dense

# At this many columns for each row, the exact trace gives the wrong answer for one draw in 400.
_ASPECT = 64


class WishartSamples(NamedTuple):
    """The (n, num_samples) `samples`, and the unit vector that is the `direction` of their spike."""

    samples: Array
    direction: Array


class Simulation(NamedTuple):
    """The `products` that an estimator asked for, and the `threshold` for its estimate."""

    products: Array
    threshold: Array

    @public
    def decide(self, estimate: Any) -> Array:
        """Whether the samples had the spike, judging by an `Estimate` or a number."""
        return value_of(estimate) <= self.threshold


@public
def spiked_wishart(
    key: Array,
    n: int,
    num_samples: int,
    spike: float | Array = -1.0,
    *,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> WishartSamples:
    """Samples from N(0, I + spike · z zᵀ), for one uniform unit vector z in n dimensions.

    The hard pair is a spike of 0 against one of −1, which takes the direction z away. Telling the two apart
    needs a number of samples in proportion to n; see `wishart_chi_squared`.

    Args:
        key: A JAX random key.
        n: The dimension.
        num_samples: The columns of the result.
        spike: −1 or more. It may be traced.
        dtype: float32 or float64.
        max_entries: A larger result is refused at once.
    """
    key, n, count = check_key(key), check_count("n", n), check_count("num_samples", num_samples)
    check_entries(n, count, max_entries)
    return _spiked_wishart(key, check_real("spike", spike, -1), n, count, check_dtype(dtype))


@jax.jit(static_argnums=(2, 3, 4))
def _spiked_wishart(key: Array, spike: Array, n: int, count: int, dtype: np.dtype) -> WishartSamples:
    normals = jax.random.normal(key, (n, count + 1), dtype)
    z, samples = normals[:, 0] / la.norm(normals[:, 0]), normals[:, 1:]
    stretch = jnp.sqrt(1 + jnp.asarray(spike, dtype)) - 1
    return WishartSamples(samples + stretch * jnp.outer(z, la.matmul(z, samples)), z)


@public
def wishart_chi_squared(n: int, num_samples: int, spike: float = -1.0) -> float:
    """The χ² divergence of `spiked_wishart`'s samples from those without a spike. This runs on the host.

    It is E[(1 − spike² x²)^(−m/2)] − 1, for m samples and the inner product x of two uniform unit vectors.
    The total variation is at most √χ² / 2, and the two error rates of any test add up to at least 1 less
    that. It is infinite for |spike| > 1, and for |spike| = 1 from n − 1 samples on.

    Examples:
        >>> import jaxsketch as js
        >>> print(f"{js.lowerbounds.wishart_chi_squared(1000, 250):.3f}")
        0.155

    References:
        Perry, Wein, Bandeira and Moitra, "Optimality and sub-optimality of PCA I: Spiked random matrix
        models".
    """
    n, m = check_count("n", n), check_count("num_samples", num_samples, 0)
    size = abs(check_between("spike", spike, -1, math.inf, may_equal=True))
    if m == 0 or size == 0:
        return 0.0
    if size > 1 or (size == 1 and m >= n - 1):
        return math.inf
    with np.errstate(over="ignore", divide="ignore"):
        if n == 1:
            return float(np.expm1(-m / 2 * np.log1p(-(size**2))))
        # With x = tanh u the density is cosh(u)^(1 − n). All is smooth, so the trapezoid rule is exact. Its
        # nodes lie closer near 0, where the peak may be narrow.
        steps = np.arange(0, math.asinh(80 * math.sqrt(n + m)), 2.0**-11)
        u = np.sinh(steps) / math.sqrt(n + m)
        log_cosh = np.log1p(np.sinh(u) ** 2) / 2
        weights = np.log(np.cosh(steps) * np.where(steps == 0, 1, 2)) - (n - 1) * log_cosh
        exponents = m / 2 * np.log1p(size**2 / ((1 - size) * (1 + size) + 1 / np.sinh(u) ** 2))
        terms = weights + exponents + np.log(-np.expm1(-exponents))
        return float(np.exp(np.logaddexp.reduce(terms) - np.logaddexp.reduce(weights)))


@public
def wishart_instance(
    key: Array,
    n: int,
    is_spiked: Any,
    size: int | None = None,
    *,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> TraceInstance:
    """Has GᵀG, for a Gaussian G of n rows, lost one of them? The answer is yes if it has.

    The trace is near n · size or (n − 1) · size, and the rule compares it with the middle, so a relative
    error of 1 / (4n) usually decides rightly. By `wishart_reduction`, that takes a number of queries in
    proportion to n, if all are chosen beforehand.

    Args:
        key: A JAX random key.
        n: The rows of G.
        is_spiked: The answer. It may be traced.
        size: The columns of G, and so the side of the matrix; by default 64 n. The exact trace decides
            wrongly with chance about Φ(−√(size / 8n)).
        dtype: float32 or float64.
        max_entries: A larger G is refused at once. The matrix itself is never formed.
    """
    key, n = check_key(key), check_count("n", n)
    size = _ASPECT * n if size is None else check_count("size", size, n)
    check_entries(n, size, max_entries)
    return _wishart_instance(key, check_flag("is_spiked", is_spiked), n, size, check_dtype(dtype))


@jax.jit(static_argnums=(2, 3, 4))
def _wishart_instance(key: Array, is_spiked: Array, n: int, size: int, dtype: np.dtype) -> TraceInstance:
    G = jax.random.normal(key, (n, size), dtype).at[-1].multiply(~is_spiked)
    matrix = declare(from_dense(G).H @ from_dense(G), "psd")
    return instance(matrix, jnp.sum(jnp.sum(G * G, axis=1)), is_spiked, -jnp.inf, _threshold(n, size))


def _threshold(n: int, size: int) -> float:
    """Half-way between the mean traces with and without the spike."""
    return size * (n - 0.5)


@public
def wishart_reduction(key: Array, samples: Any, queries: Any) -> Simulation:
    """Answer an estimator's queries from Wishart samples alone, so that its estimate tests for the spike.

    The products have exactly the law of `wishart_instance(key, n, is_spiked, size).matrix @ queries`, where
    `is_spiked` says whether the samples had a spike of −1 or of 0. So no estimator that fixes m queries
    beforehand decides that instance better than m samples allow.

    Args:
        key: A JAX random key, other than that of the samples.
        samples: Of shape (n, m), from `spiked_wishart`.
        queries: Of shape (size, m), with size at least m.
    """
    key, samples, queries = check_key(key), real_matrix("samples", samples), real_matrix("queries", queries)
    if not samples.shape[1] == queries.shape[1] <= len(queries):
        raise ValueError(
            f"samples has shape {samples.shape} and queries {queries.shape}; pass one sample for each query, "
            "and no more queries than they have entries."
        )
    return _wishart_reduction(key, samples, queries)


@jax.jit
def _wishart_reduction(key: Array, samples: Array, queries: Array) -> Simulation:
    (n, _), size, dtype = samples.shape, len(queries), jnp.result_type(samples, queries)
    # In a basis that begins with the queries, the samples are the first columns of G. The other columns
    # matter only along the samples, where they are standard normal with or without the spike.
    basis = jnp.linalg.qr(jax.lax.stop_gradient(queries / la.magnitude(queries)).astype(dtype))[0]
    others = jax.random.normal(key, (size, n), dtype)
    transposed = others + la.matmul(basis, samples.T - la.inner(basis, others))
    products = la.matmul(transposed, la.matmul(samples, la.inner(basis, queries.astype(dtype))))
    return Simulation(products, jnp.asarray(_threshold(n, size), dtype))
