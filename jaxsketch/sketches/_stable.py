"""p-stable sketches, and the ℓp norms that their quantiles reveal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_level
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.sketches._core import checked, draw_seeds, sketched_columns
from jaxsketch.sketches._dense import DenseSketch
from jaxsketch.sketches._stable_law import check_exponent, log_quantile

# At most about one row in this many has an entry that is cut off.
_RARELY = 32


@pytree
class StableSketch(DenseSketch):
    """A `Sketch` made by `p_stable`. Its entries are exp(`log_scale`) times standard `p`-stable numbers."""

    p: float = static()

    @property
    def _log_largest(self) -> float:
        return math.log(float(jnp.finfo(self.dtype).max)) / 2

    @property
    def log_scale(self) -> float:
        """0, unless the entries would overflow."""
        return min(0.0, self._log_largest - math.log(_RARELY * self.shape[1]) / self.p)

    def _columns(self, positions: Array, dtype: Any) -> Array:
        p, (first, second) = self.p, self._bits(positions, self.shape[0])

        # Small numbers keep their digits, so θ and π/2 − θ are each made from the bits.
        theta, rest = (math.pi / 2 * la.uniform_from(bits, self.dtype) for bits in (first, ~first))
        logs = jnp.log(jnp.sin(jnp.minimum(p * theta, math.pi * (1 - p / 2) + p * rest)))
        logs -= jnp.log(jnp.sin(rest)) / p
        if p != 1:
            exponential = -jnp.log1p(-jnp.minimum(la.uniform_from(second, self.dtype), 1 - 2.0**-24))
            cosine = jnp.sin(math.pi / 2 * (1 - abs(1 - p)) + abs(1 - p) * rest)
            logs += (1 - p) / p * jnp.log(cosine / exponential)
        sizes = jnp.exp(jnp.minimum(logs + self.log_scale, self._log_largest))
        return jnp.where(second & 1 == 1, sizes, -sizes).astype(dtype)


@public
def p_stable(key: Array, m: int, n: int, p: float = 1.0, *, dtype: Any = jnp.float32) -> StableSketch:
    """An m × n sketch of independent p-stable numbers Z, with E exp(i t Z) = exp(−|t|^p), for 0 < p ≤ 2.

    Each entry of S x is distributed as ‖x‖_p · Z. For p = 1, Z is Cauchy, and for p = 2 it is N(0, 2).

    Entries are cut off at the root of the largest number of `dtype`. Where over one row in 32 would feel
    that, all are first scaled by exp(`S.log_scale`); in float32 this begins at p = 0.23 for n = 1000.
    `estimate_norm` allows for it. The other arguments are those of `gaussian`.

    References:
        Indyk, "Stable distributions, pseudorandom generators, embeddings, and data stream computation".
    """
    key, sizes, dtype = checked(key, m, n, dtype)
    return StableSketch(sizes, dtype, draw_seeds(key), check_exponent(p))


@public
def cauchy(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> StableSketch:
    """`p_stable` with p = 1."""
    return p_stable(key, m, n, 1.0, dtype=dtype)


@public
def estimate_norm(S: StableSketch, sketched: Any, *, quantile: float = 0.5, power: bool = False) -> Estimate:
    """Estimate ‖x‖_p of a vector, or the entrywise norm of a matrix, from `sketched` = S @ x.

    A column's norm is a quantile of its sketch's absolute values, over that quantile of |Z|. It is within 1 ±
    ε except with probability exp(−Θ(ε² m)), and with O(k log(k/ε) / ε²) rows that holds on all of a subspace
    of dimension k. The columns' p-th powers are added.

    `converged` is false if the norm overflows, or p is so small that the sketch has underflowed.

    Args:
        S: A sketch from `p_stable` or `cauchy`.
        sketched: Its product with a real x.
        quantile: Which quantile to use.
        power: Estimate Σ |x|^p instead, which stays in range for small p.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.cauchy(jax.random.key(0), 4000, 100)
        >>> print(f"{js.sketches.estimate_norm(S, S @ jnp.full(100, -3.0)).value:.0e}")
        3e+02

    References:
        Ban, "Sketches and Traces", chapters 3 and 4.
    """
    if not isinstance(S, StableSketch):
        raise ValueError(f"S is {S!r}; make it with js.sketches.p_stable or cauchy.")
    columns = sketched_columns(S.shape[0], sketched)
    return _estimate_norm(columns, S.p, S.log_scale, check_level(quantile, "quantile"), bool(power))


@jax.jit(static_argnums=(1, 2, 3, 4))
def _estimate_norm(sketched: Array, p: float, log_scale: float, q: float, power: bool) -> Estimate:
    m, tiny = len(sketched), jnp.finfo(sketched.dtype).tiny
    sizes = jnp.abs(sketched)
    middles = jnp.quantile(sizes, q, axis=0)
    is_zero = middles == 0
    logs = jnp.log(jnp.where(is_zero, 1, middles)) - (log_scale + log_quantile(p, q))
    logs = jnp.where(is_zero, -jnp.inf, p * logs)
    top = lax.stop_gradient(jnp.max(logs, initial=jnp.finfo(logs.dtype).min))
    parts = jnp.exp(logs - top)
    total, exponent = jnp.where(jnp.all(is_zero), 1, jnp.sum(parts)), 1 if power else 1 / p
    value = jnp.where(jnp.all(is_zero), 0, jnp.exp(exponent * (top + jnp.log(total))))

    # A row moves each column's quantile by the side on which it falls. The columns share the rows.
    step = 1e-2 * min(q, 1 - q)
    low, high = (math.exp(p * (log_quantile(p, q + h) - log_quantile(p, q))) for h in (-step, step))
    slope, curvature = (high - low) / (2 * step), (high + low - 2) / step**2
    influence = jnp.sum(parts / total * (q - (sizes <= middles)), axis=1)
    bias = q * (1 - q) / (2 * (m + 2)) * curvature
    stderr = lax.stop_gradient(value * exponent * jnp.hypot(slope * la.norm(influence) / m, bias))

    is_empty = jnp.all(sizes == 0, axis=0) & (log_scale > math.log(tiny) / 2)
    converged = jnp.isfinite(value) & jnp.all(is_empty | (middles > 1024 * tiny))
    return Estimate(
        value, jnp.where(m > 1, stderr, jnp.inf), jnp.int32(0), converged, jnp.int32(max(1, m - 1))
    )
