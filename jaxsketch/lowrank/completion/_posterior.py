"""Variational Bayes: the posterior of the rows or of the columns, and its update given the other side.

An entry is b + c + u·v plus normal noise of precision α β, where its row has (b, u) and α, and its column
(c, v) and β. Each side's vectors share a normal prior and its precisions a gamma prior, both learned. The
prior's mean and full covariance make the updates indifferent to the choice of basis, along which those of a
diagonal prior would crawl. A component that the data do not support loses its variance, and drops out.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree
from jaxsketch.lowrank._table import Factors, Table

# The prior of the noise counts for at least so many entries, or a row of equal ratings would dictate the fit.
_LEAST_STRENGTH, _MOST_STRENGTH = 10, 1000
# In rounding errors: the least variance of the noise, and of a prior as a share of its mean variance.
_LEAST_NOISE, _LEAST_VARIANCE = 32, 256
# A fit of exact data never stops moving by about so many rounding errors.
_JITTER = 512
_CHUNKS, _MOST_UNROLLED = la.Blocks(2**17, bytes_each=64), 18
# A component is in use if the means make up this share of its variance.
_IN_USE = 0.2
# XLA would compute these again within each of their uses.
_kept = jax.lax.optimization_barrier


class Prior(NamedTuple):
    mean: Array
    covariance: Array
    noise: Array  # a variance
    strength: Array  # as a number of entries


@pytree
class Side:
    """The last axis numbers the rows or the columns. Vectors begin with the offset."""

    means: Array
    covariances: Array  # in the order of `la.outer_pairs`
    precisions: Array
    prior: Prior

    @property
    def extended(self) -> Array:
        """The mean of (1, offset, factors)."""
        return jnp.vstack([jnp.ones_like(self.precisions), self.means])

    @property
    def moments(self) -> Array:
        """The mean of `la.outer_pairs` of (1, offset, factors)."""
        return jnp.vstack([self.extended, la.outer_pairs(self.means) + self.covariances])

    def at(self, places: Array) -> "Side":
        return Side(self.means[:, places], self.covariances[:, places], self.precisions[places], self.prior)


Sides = tuple[Side, Side]


def from_prior(prior: Prior, count: int) -> Side:
    mean, covariance = prior.mean[:, None], _packed(prior.covariance)[:, None]
    return Side(jnp.tile(mean, count), jnp.tile(covariance, count), jnp.full(count, 1 / prior.noise), prior)


def _packed(matrices: Array) -> Array:
    first, second = np.array(np.triu_indices(len(matrices)), np.int32)
    return matrices[first, second]


def _swapped(size: int) -> np.ndarray:
    return np.array([1, 0, *range(2, size)], np.int32)


def mean_factors(sides: Sides) -> Factors:
    """Their product is the mean of each entry."""
    return sides[0].extended, sides[1].extended[_swapped(len(sides[1].means) + 1)]


def square_factors(sides: Sides) -> Factors:
    """Their product is the mean of each entry's square, without the noise."""
    size = len(sides[0].means) + 1
    first, second = np.triu_indices(size)
    places = la.from_pairs(np.arange(len(first), dtype=np.int32), size)  # type: ignore[arg-type]
    repeats = np.where(first == second, 1, 2).astype(sides[0].means.dtype)[:, None]
    return sides[0].moments, repeats * sides[1].moments[places[_swapped(size)[first], _swapped(size)[second]]]


def _summed(x: Array) -> Array:
    """Over the first axis. Written out, a short sum takes a third of the time on a CPU."""
    return sum(x[1:], x[0]) if len(x) <= _MOST_UNROLLED else jnp.sum(x, axis=0)


def _times(grams: Array, x: Array) -> Array:
    return _kept(_summed(grams * x[:, None]))


class Update(NamedTuple):
    side: Side
    squares: Array  # for each row or column, the mean of Σ (the other side's precision) · residual²
    movement: Array  # Σ precision · (change of the fit)²


def updated(table: Table, weights: Array, sides: Sides, side: int) -> Update:
    """A Bayesian regression for each row or column, in which the other side is uncertain."""
    own, other = sides[side], sides[1 - side]
    size, eps = len(own.means) + 1, la.epsilon(table.dtype)
    stiffness = la.invert_grams(own.prior.covariance[:, :, None])
    design = np.delete(np.arange(size, dtype=np.int32), 1)

    def regress(chunk: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, targets, squares, precisions, old = _kept([part.T for part in chunk])
        full = la.from_pairs(sums, size)
        # The other side's offset is no regressor, but is taken from the entries.
        grams, b = _kept((full[design[:, None], design], targets[design] - full[1, design]))
        covariances = la.invert_grams(precisions * grams + stiffness)
        # As a correction, the means do not inherit the rounding errors of an ill-conditioned inverse.
        before, pull = _times(grams, old), la.matmul(stiffness[:, :, 0], own.prior.mean[:, None] - old)
        change = _times(covariances, precisions * (b - before) + pull)
        means, moved = old + change, _times(grams, change)
        squares += full[1, 1] - 2 * targets[1] + jnp.sum(_summed(grams * covariances), axis=0)
        squares += _summed(means * (before + moved - 2 * b))
        movement = _summed(change * moved) - (_JITTER * eps) ** 2 * full[0, 0]
        return means.T, _packed(covariances).T, squares, precisions * movement

    sums = table.times(weights, other.precisions * other.moments, side)
    targets = table.times(weights * table.filled, other.precisions * other.extended, side)
    squares = table.times(weights * table.filled**2, other.precisions[None], side)[0]
    rows, count = (sums.T, targets.T, squares, own.precisions, own.means.T), table.shape[side]

    def in_chunks(most: int) -> list[Array]:
        return [
            part.reshape(-1, *part.shape[2:])[:count].T
            for part in lax.map(regress, la.in_chunks(most, *rows))
        ]

    means, covariances, squares, movement = _CHUNKS.run(in_chunks, count, size**2)
    # The squares are a difference of long sums, and no more accurate than those.
    floor = eps * (_LEAST_NOISE + jnp.sqrt(table.counts(side))) * sums[0]
    new = dataclasses.replace(own, means=means, covariances=covariances)
    return Update(new, jnp.maximum(squares, 0) + floor, jnp.maximum(jnp.sum(movement), 0))


def with_noise(side: Side, squares: Array, counts: Array) -> Side:
    prior = side.prior
    precisions = (prior.strength + counts) / (prior.strength * prior.noise + squares)
    return dataclasses.replace(side, precisions=precisions)


def learned(
    side: Side, squares: Array, counts: Array, is_seen: Array, is_pooled: Array, strength: Array | None
) -> Side:
    """With the priors that fit it, and the noise. If `is_pooled`, all components get one variance."""
    k, eps = len(side.means), la.epsilon(squares.dtype)
    shares = is_seen / jnp.maximum(jnp.sum(is_seen), 1)
    mean, covariance = _spread(side, shares)
    covariance += la.from_pairs(la.matmul(side.covariances, shares), k)
    variances = jnp.diagonal(covariance)
    pooled = jnp.diag(variances.at[1:].set(jnp.mean(variances[1:])))
    covariance = jnp.where(is_pooled, pooled, covariance)
    covariance += _LEAST_VARIANCE * eps * jnp.mean(variances) * jnp.eye(k, dtype=mean.dtype)

    # The logarithm of a variance from m entries falls short by about 1 / m, and has the variance 2 / m.
    # What exceeds that is the spread of the prior.
    trust, safe = (counts / (counts + 20)) ** 2, jnp.maximum(counts, 1)
    trust /= jnp.maximum(jnp.sum(trust), eps)
    logs = jnp.log(jnp.maximum(squares / safe, eps**2)) + 1 / safe
    usual = jnp.sum(trust * logs)
    excess = jnp.sum(trust * ((logs - usual) ** 2 - 2 / safe))
    found = 2 / jnp.clip(excess, 2 / _MOST_STRENGTH, 2 / _LEAST_STRENGTH)
    prior = Prior(mean, covariance, jnp.exp(usual), found if strength is None else strength)
    precisions = with_noise(dataclasses.replace(side, prior=prior), squares, counts).precisions
    misfit = (jnp.sum(precisions * squares) + eps) / (jnp.sum(counts) + eps)
    prior = prior._replace(noise=prior.noise * misfit)
    new = dataclasses.replace(side, precisions=precisions / misfit, prior=prior)
    return jax.tree.map(lambda a, b: jnp.where(jnp.any(is_seen > 0), a, b), new, side)


def regauged(sides: Sides) -> Sides:
    """With the columns' usual noise at 1. Only its product with the rows' counts; they would drift apart."""
    rows, columns = (
        Side(s.means, s.covariances, s.precisions * c, s.prior._replace(noise=s.prior.noise / c))
        for s, c in zip(sides, (1 / sides[1].prior.noise, sides[1].prior.noise), strict=True)
    )
    return rows, columns


def _spread(side: Side, shares: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the means."""
    mean = la.matmul(side.means, shares)
    centred = side.means - mean[:, None]
    return mean, la.matmul(shares * centred, centred.T)


def rank_in_use(table: Table, sides: Sides) -> Array:
    """Judged on the side with more entries for each of its members."""
    counts = []
    for number, side in enumerate(sides):
        is_seen = (table.counts(number) > 0).astype(table.dtype)
        spread = _spread(side, is_seen / jnp.maximum(jnp.sum(is_seen), 1))[1]
        whitener = la.invert_upper(la.cholesky(side.prior.covariance[1:, 1:]))
        shares = la.eigh(la.inner(whitener, la.matmul(spread[1:, 1:], whitener)))[0]
        counts.append(jnp.sum(shares > _IN_USE, dtype=jnp.int32))
    return jnp.maximum(*counts)
