"""What a factorization minimises, and the smoothed forms of it that the solvers work on.

Smoothing has a `width`, in the units of a residual. A loss is replaced by a parabola within that distance of
0. An exponent p > 2 is lowered to 2 + max |r| / width, which acts like a soft maximum of that temperature.
"""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_real, is_traced
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.losses import Loss, as_loss, exponent, is_subquadratic, lp
from jaxsketch.lowrank._table import Factors, Table


class Terms(NamedTuple):
    """For each residual, the slope of the smoothed loss and the curvature of a parabola to step by."""

    slopes: Array
    curvatures: Array


@pytree
class Objective:
    """Σ loss(unit · r) / unit² + ridge · ‖factors‖² over weighted residuals r; without a loss, max |r|."""

    loss: Loss | None
    ridge: Any = None
    unit: Any = 1.0
    is_nonnegative: bool = static(default=False)
    is_kl: bool = static(default=False)  # whether the Kullback-Leibler divergence takes the place of the loss

    @property
    def p(self) -> float | None:
        return math.inf if self.loss is None else exponent(self.loss)

    @property
    def is_steep(self) -> bool:
        return self.p is not None and self.p > 2

    @property
    def is_majorised(self) -> bool:
        """Whether the parabolas of `terms` lie above the loss, so that a full step cannot raise it."""
        return self.loss is not None and is_subquadratic(self.loss)

    def __call__(self, table: Table, factors: Factors) -> Array:
        return self.total(table.residuals(factors)) + self.penalty(factors)

    def total(self, r: Array) -> Array:
        return jnp.max(jnp.abs(r)) if self.loss is None else jnp.sum(self.each(r))

    def penalty(self, factors: Factors) -> Array | float:
        return 0.0 if self.ridge is None else self.ridge * sum(jnp.sum(f * f) for f in factors)

    def score(self, table: Table, factors: Factors) -> Array:
        """Orders fits as the objective does, but does not overflow for a large p. NaN becomes infinity."""
        if self.is_steep and self.p != math.inf:
            r = table.residuals(factors)
            p = self.p or 1
            score = la.magnitude(r) * self.total(r / la.magnitude(r)) ** (1 / p)
            if self.ridge is not None:
                score = jnp.exp(jnp.logaddexp(p * jnp.log(score), jnp.log(self.penalty(factors))) / p)
        else:
            score = self(table, factors)
        return jnp.where(jnp.isnan(score), jnp.inf, score)

    def each(self, r: Array) -> Array:
        assert self.loss is not None
        return self.loss(r) if self.p else self.loss(self.unit * r) / self.unit / self.unit

    def _slope(self, r: Array) -> Array:
        assert self.loss is not None
        return self.loss.derivative(self.unit * r) / self.unit

    def exponent_at(self, peak: Array, width: Array) -> Array:
        return jnp.minimum(self.p or 2, 2 + peak / width)

    def steep_ridge(self, r: Array, peak: Array, q: Array, shares: Array) -> Array:
        """The ridge in the units of `steep_terms`, for regressions with these shares of the peak's scale."""
        if self.p == math.inf:
            size = peak * jnp.sum(relative_power(r, peak, q)) ** (1 - 1 / q)
        else:
            size = jnp.exp((2 - q) * jnp.log(peak)) / q
        most = float(jnp.finfo(r.dtype).max) ** (1 / 4)
        return jnp.minimum(self.ridge * jnp.minimum(size / jnp.maximum(shares, most**-2), most**2), most)

    def terms(self, r: Array, width: Array) -> Terms:
        """For a loss that is not steep."""
        if self.p == 2:
            return Terms(2 * r, jnp.full_like(r, 2))
        size = jnp.maximum(jnp.abs(r), width)
        if self.p == 1:
            # Without a division in them, the slopes fuse with the residuals and save a pass over memory.
            return Terms(jnp.clip(r * (1 / width), -1, 1), 1 / size)
        if self.p is not None:
            secant = self.p * jnp.exp((self.p - 2) * jnp.log(size))
            return Terms(secant * r, secant)
        assert self.loss is not None
        up = self._slope(size)
        down = -up if self.loss.is_symmetric else self._slope(-size)
        secant = (up - down) / (2 * size)
        slopes = (up + down) / 2 + secant * r
        if self.is_majorised:
            return Terms(slopes, secant)
        return Terms(slopes, jnp.maximum(secant, jax.jvp(self._slope, (r,), (jnp.abs(r),))[1] / size))

    def smoothed(self, r: Array, width: Array) -> Array:
        """The loss of each residual, for a loss that is not steep."""
        slope, secant = self.terms(jnp.zeros_like(width), width)
        inside = (
            (self.each(width) + self.each(-width)) / 2 + slope * r + secant * (r - width) * (r + width) / 2
        )
        return jnp.where(jnp.abs(r) < width, inside, self.each(r))


def steep_terms(r: Array, peak: Array, q: Array) -> Terms:
    """For peak² |r / peak|^q / q."""
    power = relative_power(r, peak, q - 2)
    return Terms(power * r, (q - 1) * power)


def relative_power(r: Array, peak: Array, q: Array) -> Array:
    return jnp.exp(q * jnp.log(jnp.maximum(jnp.abs(r) / peak, jnp.finfo(r.dtype).tiny)))


def as_ridge(ridge: Any, dtype: Any) -> Array | None:
    ridge = check_real("ridge", ridge, 0)
    return jnp.asarray(ridge, dtype) if is_traced(ridge) or ridge else None


def as_objective(p: Any, loss: Any = None) -> Objective:
    if loss is not None:
        if is_traced(p) or p != 1:
            raise ValueError(f"p={p!r} and a loss are both given; pass one of them.")
        return Objective(as_loss(loss))
    if isinstance(p, numbers.Real) and p == math.inf:
        return Objective(None)
    if isinstance(p, Loss):
        raise ValueError("p is a loss; pass it as loss=.")
    return Objective(lp(p))
