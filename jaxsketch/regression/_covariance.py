"""The sampling covariance of a regression's coefficients: H⁻¹ M H⁻¹.

H is the curvature of the loss in x, and M the covariance of its gradient. See Huber, "The behavior of maximum
likelihood estimates under nonstandard conditions"; MacKinnon and White, "Some heteroskedasticity-consistent
covariance matrix estimators with improved finite sample properties"; and Koenker, "Quantile regression".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.losses import Loss, exponent, is_piecewise_linear
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import map_columns
from jaxsketch.operators._rows import row_norms, scale_rows, times, weighted_gram
from jaxsketch.regression._ridge import degree, stiffness
from jaxsketch.sketches._whiten import RANK_TOLERANCE, Whitener, embed, embedding_rows, whiten

COMPLEX = "A or b is complex, but standard errors need real data; fit real and imaginary parts as rows."
# Differences of ρ′ over these multiples of a bandwidth add up to a bell-shaped kernel.
_STEPS = 0.3, 0.6, 0.9, 1.2


class Sample(NamedTuple):
    """A regression as it was solved. b and x have a column for each right-hand side."""

    op: Operator
    b: Array
    x: Array
    loss: Loss
    offsets: Any  # what centring took from the columns; in compiled code, only its `uncentring`
    ridge: Any
    rcond: Any
    scale: Any = 1.0
    weights: Array | None = None


class Errors(NamedTuple):
    """The first axis numbers the right-hand sides. A covariance would overflow long before these do."""

    stderr: Any
    correlation: Any
    degrees_of_freedom: Any


@compiled("is_classical", "count")
def sampling_errors(sample: Sample, clusters: Array | None, count: int, is_classical: bool) -> Errors:
    """`clusters` numbers that of each row, below `count`."""
    op, b, x, loss, uncentring, ridge, rcond, scale, weights = lax.stop_gradient(sample)
    (n, d), dtype, eps = op.shape, b.dtype, la.epsilon(b.dtype)
    w, heaviest = jnp.ones(n, dtype), jnp.ones((), dtype)
    if weights is not None:
        heaviest = la.magnitude(weights).astype(dtype)
        op, w = scale_rows(op, (weights != 0).astype(dtype)), weights.astype(dtype) / heaviest
    used = jnp.sum(w > 0, dtype=dtype)
    weighted = op if weights is None else scale_rows(op, jnp.sqrt(w))
    # The key serves only a preconditioner.
    sketched = embed(jax.random.key(0), weighted, b[:, :0], embedding_rows(op, 0))

    def mean(values: Array) -> Array:
        return jnp.sum(w * values) / jnp.sum(w)

    def one(column: tuple[Array, Array, Array]) -> Errors:
        b, x, scale = column
        r = jnp.where(w > 0, b - op._matvec(x), 0)
        working = scale if degree(loss) is None else la.magnitude(r)
        t = r / working
        slopes, curvatures = jax.jvp(loss.derivative, (t,), (jnp.ones_like(t),))
        curvatures = jnp.full_like(t, 2) if exponent(loss) == 2 else curvatures
        rough = curvatures if exponent(loss) == 2 else _smoothed(loss, t, w, d, 1.0)[0]
        roots = jnp.zeros(d, dtype)
        if ridge is not None:
            roots += jnp.sqrt(jnp.asarray(ridge, dtype) / heaviest) * stiffness(loss, scale, working)
        P = whiten(*sketched, None if ridge is None else roots[:, None] ** 2 / jnp.abs(mean(rough)), rcond)
        basis, penalty = times(op, P.matrix), roots[:, None] * P.matrix

        def inverted(curvatures: Array) -> tuple[Array, Array]:
            """R with R Rᵀ = H⁻¹, but for the directions in which H is flat; and those."""
            H = weighted_gram(basis, w * curvatures) + la.inner(penalty, penalty)
            values, vectors = la.eigh(H + jnp.diag(la.magnitude(H) * (P.values == 0)))
            is_flat = values <= 4 * RANK_TOLERANCE * eps * values[-1]
            return vectors * jnp.where(is_flat, 0, lax.rsqrt(values)), vectors * is_flat

        is_smoothed = jnp.bool_(False)
        if exponent(loss) != 2:
            # A rare kind of row, such as a small group's, has few residuals near 0, and needs a wider band.
            shares = row_norms(times(basis, inverted(mean(rough))[0]), is_scaled=True) ** 2
            rough, in_band = _smoothed(loss, t, w, d, jnp.cbrt(jnp.maximum(shares / mean(shares), eps)))
            is_smoothed = ~(_effective_count(w * jnp.abs(curvatures)) > in_band * _effective_count(w))
            curvatures = jnp.where(is_smoothed, rough, curvatures)
        squares, factor = slopes**2, jnp.ones((), dtype)
        if is_piecewise_linear(loss):
            up, down = loss.derivative(jnp.array([1, -1], dtype))
            squares = jnp.full_like(t, -up * down)
            if is_classical:
                curvatures = jnp.full_like(t, (up - down) * _density(loss, t, b / working, w))
        if is_classical:
            variation = mean((curvatures / mean(curvatures) - 1) ** 2)
            curvatures, factor = mean(curvatures), 1 + ~is_smoothed * P.rank.astype(dtype) / used * variation
        root, flat = inverted(curvatures)
        white = times(basis, root)
        leverages = w * curvatures * row_norms(white, is_scaled=True) ** 2
        freedom = used - jnp.sum(leverages)
        pooled = jnp.sum(w * squares) / (used if is_piecewise_linear(loss) else freedom)
        left = jnp.where(is_smoothed, jnp.minimum(freedom, _effective_count(w * curvatures) / 2), freedom)
        if clusters is not None:
            # At a kink, rounding would choose the slope.
            scores = (w * slopes * (jnp.abs(t) > eps**0.5 * la.rough_median(jnp.abs(t), w)))[:, None]
            sums = map_columns(white, lambda part, _: jax.ops.segment_sum(part * scores, clusters, count).T)
            groups = jnp.sum(jax.ops.segment_sum(w, clusters, count) > 0, dtype=dtype)
            M, left = la.matmul(sums, sums.T) * groups / (groups - 1) * (used - 1) / freedom, groups - 1
        elif is_classical:
            M = weighted_gram(white, w) * pooled * factor**2
        else:
            # HC3. A row that a coefficient of its own fits exactly shows no noise, and gets the usual one.
            scores = w * w * squares / jnp.where(is_smoothed, 1, 1 - leverages) ** 2
            M = weighted_gram(white, jnp.where(1 - leverages > eps ** (1 / 3), scores, w * pooled))
        T = P.matrix if uncentring is None else la.matmul(jnp.asarray(uncentring, dtype), P.matrix)
        sizes = la.magnitude(T, axis=1)
        spread = la.matmul(T / sizes, root)
        covariance = la.matmul(spread, la.matmul(M, spread.T))
        lengths = jnp.sqrt(jnp.maximum(la.diagonal(covariance), 0))
        is_free = la.norm(la.matmul(T / sizes, flat), axis=1) > eps ** (1 / 3)
        is_free |= _in_null_space(P, uncentring) | (freedom < 0.5) | (left < 0.5)
        stderr = jnp.where(is_free, jnp.inf, working * sizes[:, 0] * lengths)
        units = jnp.where(is_free, jnp.nan, 1 / jnp.where(lengths > 0, lengths, 1))
        stderr = jnp.where(jnp.isfinite(jnp.sum(t)), stderr, jnp.nan)
        return Errors(stderr, covariance * units * units[:, None], jnp.round(left).astype(jnp.int32))

    return lax.map(one, (b.T, x.T, jnp.broadcast_to(jnp.asarray(scale, dtype), b.shape[1:])))


def _effective_count(weights: Array) -> Array:
    return (jnp.sum(weights) / la.norm(weights)) ** 2


def _in_null_space(P: Whitener, uncentring: Any) -> Array:
    """Whether each coefficient can change without any change in the fit."""
    eps, condition = la.epsilon(P.null.dtype), P.values[0] / jnp.min(P.values, where=P.values > 0, initial=1)
    null = jnp.where(jnp.abs(P.null) > jnp.minimum(4 * RANK_TOLERANCE * eps * condition, 0.01), P.null, 0)
    if uncentring is None:
        return jnp.any(null != 0, axis=1)
    T = jnp.asarray(uncentring, null.dtype) / P.scales
    moves, parts = jnp.abs(la.matmul(T, null)), la.matmul(jnp.abs(T), jnp.abs(null))
    return jnp.any(moves > eps ** (1 / 3) * parts, axis=1)


def _band(loss: Loss, w: Array) -> tuple[Array, Array]:
    """The loss's quantile q, and Hall and Sheather's bandwidth around it as a share of the rows."""
    up, down = loss.derivative(jnp.array([1, -1], w.dtype))
    q = jnp.where(up > down, up / (up - down), 0.5)
    z = norm.ppf(q)
    share = jnp.cbrt(1.96**2 * 1.5 * norm.pdf(z) ** 2 / (2 * z * z + 1) / _effective_count(w))
    return q, jnp.minimum(share, 0.9 * jnp.minimum(q, 1 - q))


def _smoothed(loss: Loss, t: Array, w: Array, d: int, widening: Array | float) -> tuple[Array, Array]:
    """Powell's kernel estimate of each row's expected curvature, and the share of the rows in its band."""
    sizes, used = jnp.sort(jnp.where(w > 0, jnp.abs(t), jnp.inf)), jnp.sum(w > 0, dtype=jnp.int32)
    share = 2 * _band(loss, w)[1]
    ties = jnp.sum(sizes <= la.epsilon(t.dtype) ** 0.75 * la.rough_median(jnp.abs(t), w * jnp.abs(t)))
    last = jnp.maximum(ties.astype(jnp.int32), d) + (share * used.astype(t.dtype)).astype(jnp.int32)
    width = jnp.maximum(sizes[jnp.minimum(last, used - 1)], la.epsilon(t.dtype)) * widening
    found = sum((loss.derivative(t + k * width) - loss.derivative(t - k * width)) / k for k in _STEPS)
    found = found / (2 * len(_STEPS) * width)
    # At a kink the fit passes through d rows, which then overstate the density.
    usual = jnp.sum(w * found) / jnp.sum(w)
    return jnp.where(jnp.abs(t) <= sizes[min(d, len(t)) - 1], (found + usual) / 2, found), share


def _density(loss: Loss, t: Array, b: Array, w: Array) -> Array:
    """Of the residuals at 0, with Epanechnikov's kernel and the bandwidth that statsmodels uses."""
    (q, share), shares, b = _band(loss, w), w / jnp.sum(w), jnp.where(w > 0, b, 0)
    low, high = jnp.nanquantile(jnp.where(w > 0, t, jnp.nan), jnp.array([0.25, 0.75], t.dtype))
    spread = la.norm(jnp.sqrt(shares) * (b - jnp.sum(shares * b)))
    spread = jnp.where(high > low, jnp.minimum(spread, (high - low) / 1.34), spread)
    width = spread * (norm.ppf(q + share) - norm.ppf(q - share))
    return jnp.sum(shares * 0.75 * jnp.maximum(1 - (t / width) ** 2, 0)) / width
