"""Whether a fit that is optimal on the known entries can be trusted at the missing entries."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._precision import warn_caller
from jaxsketch.lowrank._input import prepared
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.continuous._gauge import row_lengths, typical
from jaxsketch.lowrank.continuous._objective import Objective

# The most squared error that is expected at trusted missing entries, in variances of their columns' known
# entries.
_MOST_ERROR = 1.2
# Missing entries may truly vary more than the known entries. That counts as error as far as the regressions
# may underrate theirs, and in any case from so many variances on.
_UNDERRATED, _FARTHEST = 10, 1000
# So much, times the root of their number, they may differ by chance.
_BY_CHANCE = 4
# So many of the rows may share no chain of known entries with the fullest.
_MOST_CUT_OFF = 0.1
_SAMPLE = 2**16


class GapWarning(UserWarning):
    """A fit predicts missing entries worse than the columns' means are likely to, or not at all."""


def warn_of_gaps(are_trusted: Array | None) -> None:
    if are_trusted is not None and not is_traced(are_trusted) and not are_trusted:
        warn_caller(
            "The gaps of this fit cannot be trusted: the known entries leave them too uncertain. To predict "
            "missing entries, use js.lowrank.complete; or lower the rank, or pass a ridge.",
            GapWarning,
        )


@compiled()
def trusts_gaps(table: Table, objective: Objective, left: Array, right: Array) -> Array:
    table, objective, factors = lax.stop_gradient((prepared(table), objective, (left.T, right)))
    (n, _), k, eps = table.shape, len(factors[0]), la.epsilon(table.dtype)
    is_seen, counts = table.is_seen.astype(table.dtype), (table.counts(0), table.counts(1))
    total, missing = jnp.maximum(jnp.sum(counts[1]), 1), jnp.maximum(float(n) - counts[1], 0)
    weights = trust = is_seen
    if table.weights is not None:
        weights = table.weigh(1.0)
        trust = (weights / la.magnitude(weights)) ** 2
        trust = trust / la.magnitude(jnp.sum(trust) / total)
    masses = jnp.maximum(table.sums(trust, 1), eps**2)

    def means(x: Array) -> Array:
        return table.sums(trust * x, 1) / masses

    def centred(x: Array) -> Array:
        return is_seen * (x - table.spread(means(x), 1))

    def mean_squares(*arrays: Array) -> Array:
        """Each drawn towards the usual one, as by one more entry. The last has lost a degree of freedom."""
        found = jnp.stack([means(x * x) for x in arrays])
        entries = jnp.maximum(counts[1] + (jnp.arange(len(arrays)) < len(arrays) - 1)[:, None], 1)
        return jnp.maximum((counts[1] * found + jax.vmap(typical)(found)[:, None]) / entries, eps**2)

    fitted = is_seen * table.fitted(factors)
    r = table.filled - fitted
    loss = None if objective.ridge is None else objective.total(weights * r)
    exposure = jnp.ones((), table.dtype)
    if (objective.p or 1) < 2:
        # An outlier that the fit withstands counts as no more than an ordinary error of the mean.
        usual = [typical(jnp.abs(x).ravel()[:: 1 + r.size // _SAMPLE]) for x in (centred(fitted), r)]
        r = jnp.clip(r, -2 * usual[0], 2 * usual[0])
        # Nor does it move a regression as noise would.
        exposure = (la.norm(jnp.clip(r, -8 * usual[1], 8 * usual[1])) / la.magnitude(la.norm(r))) ** 2
    size = la.magnitude(values := fitted + r)
    fitted, r, values = (x * (1 / size) for x in (fitted, r, values))
    left, right = (f * lax.rsqrt(size) for f in factors)
    sizes, misfits, variances = mean_squares(values, r, centred(values))
    squares, variances = jnp.sum(trust * r * r), jnp.maximum(variances, eps * sizes)
    # Under a squared loss of the same size, this ridge would do as much.
    ridge = 0 * size if loss is None else objective.ridge * size / la.magnitude(loss) * squares

    # Errors are sums over the missing entries, in variances of their columns. First, what the noise does to
    # regressions.
    row_errors, row_unknowns = _regressions(table, trust, 1 / variances, right, ridge, 0)
    column_errors, column_unknowns = _regressions(table, trust, jnp.ones(n, table.dtype), left, ridge, 1)
    spare = total - jnp.maximum(row_unknowns + column_unknowns - k * k, 0)
    shares = misfits / variances * total / jnp.maximum(spare, 1)
    noise = jnp.sum(shares * missing)
    doubt = squares / jnp.maximum(spare, 1) * jnp.sum(row_errors) + jnp.sum(shares * column_errors)
    if objective.ridge is None:
        # Of a row or column with fewer entries than the rank, some components are simply left out.
        absent = [jnp.maximum(1 - count / k, 0) for count in counts]
        doubt += jnp.sum(sizes / variances * (jnp.sum(absent[0]) + missing * absent[1]))

    # Second, how much more the fit varies at the missing entries than elsewhere. Spare components hide there.
    centres, middle = means(fitted), jnp.mean(left, axis=1)
    around = left - middle[:, None]
    whole = jnp.sum(right * la.matmul(la.matmul(around, around.T), right), axis=0)
    whole += n * (la.matmul(middle, right) - centres) ** 2
    known = table.sums(centred(fitted) ** 2, 1)
    excess = jnp.sum((whole * (1 - 64 * eps) - known * (1 + missing / jnp.maximum(counts[1], 1))) / variances)
    excess -= _BY_CHANCE * jnp.sqrt(jnp.sum(missing))
    excess = jnp.clip(excess, 0, _UNDERRATED * doubt + jnp.abs(excess) / _FARTHEST)
    is_small = noise + exposure * doubt + excess <= _MOST_ERROR * jnp.sum(missing)
    return is_small & (spare > -0.5) & _is_linked(table, is_seen, counts[0])


def _regressions(
    table: Table, trust: Array, importance: Array, basis: Array, ridge: Array, side: int
) -> tuple[Array, Array]:
    """For each row or column the variance of its missing entries under unit noise, summed with the other
    side's `importance`; and the effective number of unknowns in all."""
    k, lengths = len(basis), row_lengths(basis)
    basis, identity = basis / lengths, jnp.eye(k, dtype=basis.dtype)[:, :, None]
    grams, counts = table.grams(trust, basis, side), table.counts(side)
    seen = table.grams(table.is_seen * table.spread(importance, 1 - side), basis, side)
    unseen = la.matmul(basis * importance, basis.T)[:, :, None] - seen
    shifts = (
        16 * la.epsilon(basis.dtype) * sum(grams[i, i] for i in range(k)) + ridge / lengths[:, :, None] ** 2
    )
    shifted = grams + identity * (shifts + ((counts < k) & (ridge == 0)) + la.epsilon(basis.dtype) ** 2)
    inverses = la.invert_grams(shifted)
    errors = jnp.maximum(jnp.sum(inverses * unseen, axis=(0, 1)), 0)
    return errors, jnp.sum(
        jnp.where(ridge > 0, jnp.sum(inverses * grams, axis=(0, 1)), jnp.minimum(counts, k))
    )


def _is_linked(table: Table, is_seen: Array, counts: Array) -> Array:
    """Nothing fixes the scale of one group of rows against another with which it shares no column."""

    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns = jnp.sign(table.times(is_seen, state[0], 1))
        rows = jnp.sign(table.times(is_seen, columns, 0))
        return rows, jnp.sum(rows), state[1]

    enough = (1 - _MOST_CUT_OFF) * jnp.sum(jnp.sign(counts))
    fullest = (jnp.arange(len(counts)) == jnp.argmax(counts)).astype(counts.dtype)
    start = fullest[None], 0 * enough + 1, 0 * enough
    return la.while_loop(lambda state: (state[2] < state[1]) & (state[1] < enough), widen, start)[1] >= enough
