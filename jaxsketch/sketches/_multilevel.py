"""The M-sketch: CountSketches of ever smaller samples, from which any robust loss can be estimated."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._estimate import MANY_SAMPLES, Estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.losses import Loss, as_loss
from jaxsketch.sketches._core import checked, draw_seeds, sketched_columns
from jaxsketch.sketches._hashed import HashedSketch, signs_of, with_stored

# A bucket stands out if it is this many standard deviations of its level's noise.
_STANDS_OUT = 4.0
# The upper quartile of the absolute value of a standard normal.
_QUARTILE = 1.1503


@pytree
class MSketch(HashedSketch):
    """A `Sketch` made by `m_sketch`, with a weight for each row."""

    branching: int = static()

    @property
    def _scale(self) -> float:
        return 1.0

    @property
    def _buckets(self) -> int:
        return self.shape[0] // self.nonzeros

    @property
    def _hashed_rows(self) -> int:
        return (self.nonzeros - 1) * self._buckets

    @property
    def _stride(self) -> int:
        return -(-self.shape[1] // (self.shape[0] - self._hashed_rows))

    @property
    def weights(self) -> Array:
        """For each row, 1 over the probability with which its level takes a coordinate."""
        levels = jnp.arange(self.shape[0], dtype=jnp.int32) // self._buckets
        weights = [float(self.branching) ** level for level in range(self.nonzeros - 1)] + [self._stride]
        return jnp.asarray(weights, self.dtype)[jnp.minimum(levels, self.nonzeros - 1)]

    def _places(self, positions: Array) -> tuple[Array, Array]:
        levels, buckets = self.nonzeros - 1, self._buckets
        first, second = self._bits(positions)
        rows = jnp.arange(levels, dtype=jnp.int32) * buckets + la.below(first, second, buckets)[..., :levels]
        # One draw makes the samples nested.
        bounds = np.array([(2**32 - 1) // self.branching**level for level in range(levels)], np.uint32)
        signs = jnp.where(first[..., levels:] <= bounds, signs_of(second[..., :levels]), 0)
        # The last level takes one coordinate from each run of `stride`, so that none collide.
        run, place = jnp.divmod(positions[..., None], self._stride)
        words = la.threefry(self.seed, run.astype(jnp.uint32), jnp.uint32(self.nonzeros))
        chosen = la.below(words[0], words[1], self._stride)
        return jnp.append(rows, levels * buckets + run, -1), jnp.append(
            signs, (place == chosen).astype(jnp.int8), -1
        )


@public
def m_sketch(
    key: Array, m: int, n: int, *, branching: int | None = None, dtype: Any = jnp.float32
) -> MSketch:
    """The multi-level sketch for robust losses. One sketch serves them all.

    Level h is a CountSketch of a share branching⁻ʰ of the coordinates. The last level is small enough to be a
    plain sample, and all levels have about as many rows. For a loss ρ that grows at least linearly and at
    most quadratically, Σ `S.weights` · ρ(S x) is, with constant probability, between a constant times Σ ρ(x)
    and the number of levels times it. `estimate_loss` is sharper. Tukey's loss has no guarantee.

    Args:
        key: A JAX random key.
        m: The rows of all levels together.
        n: The rows of the matrices that it is applied to.
        branching: By default ln n, rounded.
        dtype: As in `gaussian`.

    References:
        Clarkson and Woodruff, "Sketching for M-estimators: a unified approach to robust regression".
    """
    key, (m, n), dtype = checked(key, m, n, dtype)
    branching = max(2, round(math.log(n))) if branching is None else check_count("branching", branching, 2)
    levels = next(h for h in itertools.count(1) if h >= m or m // h * branching ** (h - 1) >= n)
    return with_stored(MSketch((m, n), dtype, draw_seeds(key), None, levels, branching))


def check_symmetric(loss: Any) -> Loss:
    loss = as_loss(loss)
    if not loss.is_symmetric:
        raise ValueError(
            "An M-sketch flips signs, so the loss must be symmetric; if yours is, say so with "
            "js.losses.custom(function, is_symmetric=True)."
        )
    return loss


@public
def estimate_loss(S: MSketch, sketched: Any, loss: Any) -> Estimate:
    """Estimate Σ ρ(x) over the entries of a vector or matrix x, from `sketched` = S @ x.

    Each size of entry is counted once: at the first level where it stands out from the noise of collisions.
    No theorem backs this, nor its standard error, which holds the sampling and that noise.

    Args:
        S: A sketch from `m_sketch`.
        sketched: Its product with x.
        loss: A symmetric loss from `js.losses`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.m_sketch(jax.random.key(0), 3000, 100_000)
        >>> x = jnp.ones(100_000).at[7].set(100_000)
        >>> print(f"{js.sketches.estimate_loss(S, S @ x, js.losses.lp(1)).value:.1e}")
        2.0e+05

    References:
        Indyk and Woodruff, "Optimal approximations of the frequency moments of data streams".
    """
    if not isinstance(S, MSketch):
        raise ValueError(f"S is {S!r}; make it with js.sketches.m_sketch.")
    return _estimate_loss(S, sketched_columns(S.shape[0], sketched), check_symmetric(loss))


@jax.jit
def _estimate_loss(S: MSketch, sketched: Array, loss: Loss) -> Estimate:
    sizes, width = jnp.abs(lax.stop_gradient(sketched)), sketched.shape[1]
    hashed = sizes[: S._hashed_rows].reshape(S.nonzeros - 1, S._buckets, width)
    noise = jnp.sort(hashed, axis=1)[:, 3 * S._buckets // 4] / _QUARTILE
    noise = jnp.vstack([lax.cummin(noise), jnp.zeros((1, width), sizes.dtype)])
    bounds = jnp.vstack([jnp.full((1, width), jnp.inf, sizes.dtype), _STANDS_OUT * noise])
    level = jnp.minimum(jnp.arange(len(sizes), dtype=jnp.int32) // S._buckets, S.nonzeros - 1)
    is_counted = (sizes <= bounds[level]) & (sizes > bounds[level + 1])
    weights = S.weights.astype(sizes.dtype)[:, None] * is_counted

    terms = weights * loss(sketched)
    sampling = jnp.sum(terms, axis=1) * jnp.sqrt(1 - 1 / S.weights.astype(sizes.dtype))
    collisions = jnp.sum(weights * (loss(sizes + noise[level]) - loss(sizes - noise[level])) / 2, axis=1)
    # Entries that stand out also collide with each other, even where there is no noise.
    others = jax.ops.segment_sum(is_counted.astype(sizes.dtype), level, S.nonzeros)[level] - 1
    chances = jnp.where((level < S.nonzeros - 1)[:, None], jnp.maximum(others, 0) / S._buckets, 0)
    collisions = jnp.hypot(collisions, la.norm(terms * jnp.sqrt(chances), axis=1))
    value = jnp.where(jnp.all(jnp.isfinite(sizes)), jnp.sum(terms), jnp.nan)
    stderr = lax.stop_gradient(jnp.hypot(la.norm(sampling), la.norm(collisions)) + 0 * value)
    return Estimate(value, stderr, jnp.int32(0), jnp.isfinite(value), jnp.int32(MANY_SAMPLES))
