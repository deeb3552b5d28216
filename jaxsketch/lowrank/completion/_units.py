"""The centre and scale of each column: its own if the columns have different units, and else common ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Table

# A column is evidence of a unit if it has so many entries, or this share of the rows.
_ENOUGH, _ENOUGH_SHARE = 32, 1 / 8
# Units differ if one such column's scale is so many times the usual one, or its centre so many scales away;
# or if the logarithms of all their scales have this variance.
_WIDEST, _NARROWEST, _FARTHEST, _MOST_VARIANCE = 5, 1 / 20, 10, 0.5
_NORMAL_MEDIAN = 0.6745
# In scales. An outlier beyond this is no different from one at it, but its square might overflow.
_WILDEST = 1e6
# Within so many scales, a rare value in a column that is mostly one value is no outlier.
_TAME = 4
# Over (m − 1)², this many scales widen a normal interval about as Student's t does for a scale from m values.
_FEW_VALUES = 6


class Units(NamedTuple):
    """For each column. One of scale 0 is predicted by its centre, to within its `doubts`."""

    centres: Array
    scales: Array
    doubts: Array
    extremes: Array | None  # the lowest and the highest value, for a robust fit
    are_own: Array
    is_known: Array  # whether any entry is
    is_flag: Array | None = None  # for a robust fit, whether most values are equal, and the others ordinary
    row_strength: Array | None = None  # that of the prior on the rows' noise, unless it is learned


class Data(NamedTuple):
    table: Table
    ends: Array | None  # for a robust fit, -1 at a lowest value and 1 at a highest
    is_ordinary: Array | None = None  # whatever the fit says
    row_strength: Array | None = None


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _moments(table: Table) -> tuple[Array, Array]:
    """The mean and standard deviation of each column, at any scale, and exactly 0 if it is constant."""
    counts, sizes = table.counts(1), table.maxima(jnp.abs(lax.stop_gradient(table.filled)), 1)
    sizes = jnp.where(sizes > 0, sizes, 1)
    values = table.filled / table.spread(sizes, 1)
    means = table.sums(values, 1) / jnp.maximum(counts, 1)
    means += table.sums(table.weigh(values - table.spread(means, 1)), 1) / jnp.maximum(counts, 1)
    squares = table.sums(table.weigh(values - table.spread(means, 1)) ** 2, 1) / jnp.maximum(counts, 1)
    return sizes * means, sizes * _root(jnp.where(squares > la.epsilon(table.dtype) ** 2, squares, 0))


def _medians(table: Table) -> tuple[Array, Array, Array]:
    """For each column its median, a scale from the deviations that are not 0, and its extremes."""

    def quantiles(values: Array) -> Array:
        last = jnp.maximum(table.sums((~jnp.isnan(values)).astype(jnp.int32), 1) - 1, 0)
        return jnp.nan_to_num(table.ranked(values, jnp.stack([last // 2, 0 * last, last])))

    found = quantiles(table.values)
    sizes = jnp.abs(table.weigh(table.filled - table.spread(found[0], 1)))
    return found[0], quantiles(jnp.where(sizes > 0, sizes, jnp.nan))[0] / _NORMAL_MEDIAN, found[1:]


def _differ(centres: Array, scales: Array, counts: Array, n: int) -> Array:
    is_evidence = counts >= min(_ENOUGH, max(2, _ENOUGH_SHARE * n))
    varies = is_evidence & (scales > 0)
    logs, total = jnp.log(jnp.where(varies, scales, 1)), jnp.maximum(jnp.sum(varies, dtype=counts.dtype), 1)
    usual = jnp.sum(logs) / total
    logs = jnp.where(varies, logs - usual, 0)
    by_chance = jnp.sum(jnp.where(varies, 1 / jnp.maximum(counts - 1, 1), 0))
    span = jnp.max(centres, where=is_evidence, initial=-jnp.inf)
    span -= jnp.min(centres, where=is_evidence, initial=jnp.inf)
    return (
        (jnp.sum(logs**2) - by_chance > _MOST_VARIANCE * total)
        | jnp.any((logs > jnp.log(_WIDEST)) | (logs < jnp.log(_NARROWEST)))
        | ((span > 2 * _FARTHEST * jnp.exp(usual)) & jnp.any(varies))
    )


@compiled("is_robust", "are_own")
def units_of(key: Array, table: Table, is_robust: bool, are_own: bool | None) -> Units:
    counts, extremes, is_flag = table.counts(1), None, None
    if is_robust:
        centres, scales, extremes = _medians(table)
        centre, scale, _ = _medians(Table(table.sample(key).values.reshape(-1, 1), None))
    else:
        centres, scales = _moments(table)
        shares = counts / jnp.maximum(jnp.sum(counts), 1)
        centre = centres[jnp.argmax(counts)]
        centre += jnp.sum(shares * (centres - centre))
        parts = jnp.stack([scales, centres - centre]) * jnp.sqrt(shares)
        scale = la.magnitude(parts) * _root(jnp.sum((parts / la.magnitude(parts)) ** 2))
    own = (
        _differ(*lax.stop_gradient((centres, scales)), counts, table.shape[0]) if are_own is None else are_own
    )
    if extremes is not None:
        at_centre, lowest, highest = (table.values == table.spread(x, 1) for x in (centres, *extremes))
        is_binary = table.sums(table.weigh((lowest | highest).astype(table.dtype)), 1) == counts
        is_flag = (2 * table.sums(at_centre.astype(table.dtype), 1) > counts) & (own | is_binary)
        lowest = jnp.min(extremes[0], where=counts > 0, initial=jnp.inf)
        highest = jnp.max(extremes[1], where=counts > 0, initial=-jnp.inf)
        extremes = lax.stop_gradient(jnp.where(own, extremes, jnp.stack([lowest, highest])[:, None]))
    centres, scales = jnp.where(own & (counts > 0), centres, centre), jnp.where(own, scales, scale)
    # Values that all agree show no scale, but the more of them there are, the likelier the next agrees too.
    sizes = jnp.where(counts > 0, jnp.where(centres == 0, scale, jnp.abs(centres)), scale) / jnp.maximum(
        counts, 1
    )
    doubts = jnp.where(scales > 0, own * _FEW_VALUES * scales / jnp.maximum(counts - 1, 1) ** 2, sizes)
    is_known = jnp.any(counts > 0)
    centres = jnp.where(is_known & ~jnp.any(jnp.isinf(table.values)), centres, jnp.nan)
    return Units(centres, scales, doubts, extremes, jnp.asarray(own), is_known, is_flag)


def standardised(table: Table, units: Units) -> Data:
    centres, scales = table.spread(units.centres, 1), table.spread(units.scales, 1)
    values = jnp.clip((table.filled - centres) / jnp.where(scales > 0, scales, 1), -_WILDEST, _WILDEST)
    scaled = table.replace(jnp.where(table.is_seen & (scales > 0), values, jnp.nan), None)
    if units.extremes is None:
        return Data(scaled, None, None, units.row_strength)
    is_ordinary = (
        None if units.is_flag is None else table.spread(units.is_flag, 1) & (jnp.abs(values) < _TAME)
    )
    lowest, highest = (table.values == table.spread(end, 1) for end in units.extremes)
    ends = highest.astype(table.dtype) - lowest.astype(table.dtype)
    return Data(scaled, ends, is_ordinary, units.row_strength)
