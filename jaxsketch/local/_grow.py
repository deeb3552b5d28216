"""A core from a sampled submatrix, one pivot at a time, as in the proof of Claim 3.4.

The proof needs each pivot to be clean, and cannot tell which are. So many cores are grown from random pivots,
and the one that explains most of the sample wins.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.fields import Field
from jaxsketch.fields._elimination import schur
from jaxsketch.local._cross import misfit

NUM_STARTS = 64
_BATCHES = la.Blocks(2**20, bytes_each=32)
# Over the reals a pivot is the largest of up to this many. That keeps rounding small, but favours outliers.
_MOST_DRAWS = 8


@compiled("rank", "trials")
def grow(
    key: Array, field: Field, sample: Array, scale: Array, rank: int, trials: int
) -> tuple[Array, Array, Array]:
    """Rows and columns of the sample, of which the first so many make the core."""
    sample, seed = lax.stop_gradient(sample), la.seed_of(key)
    num_draws = 1 if field._is_exact else _MOST_DRAWS

    def trial(number: Array) -> tuple[Array, Array, Array]:
        is_drawn = jnp.arange(num_draws) < 1 << number % 4

        def step(residual: Array, draws: Array) -> tuple[Array, tuple[Array, ...]]:
            is_wrong, score = misfit(field, residual, sample, scale)
            rows, columns = jax.vmap(la.random_place, (None, 0))(is_wrong, draws)
            best = (field._size(residual[rows, columns]) * is_drawn).argmax()
            i, j = rows[best], columns[best]
            return schur(field, residual, i, j, is_wrong[i, j])[0], (i, j, score, is_wrong[i, j])

        draws = la.fractions(la.derive(seed, number), rank + 1, num_draws, 2)
        rows, columns, scores, has_errors = la.scan(step, sample, draws)[1]
        # Any pivot clears its own row and column of the sample, which says nothing about the matrix.
        cleared = jnp.arange(rank + 1) * has_errors * float(sum(sample.shape))
        return rows[:rank], columns[:rank], scores + cleared

    rows, columns, scores = _BATCHES.map(trial, jnp.arange(trials, dtype=jnp.int32), sample.size)
    size, best = jnp.divmod(scores.T.argmin(), trials)
    return rows[best], columns[best], size.astype(jnp.int32)
