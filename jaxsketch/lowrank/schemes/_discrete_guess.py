"""The approximation scheme over a finite field: guess the ℓ0 sketch of the best factor."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import search
from jaxsketch._internal._checks import check_count, check_key, check_rank
from jaxsketch._internal._public import public
from jaxsketch.fields import GF, FiniteField
from jaxsketch.fields._finite import check_finite
from jaxsketch.lowrank.finite._decode import all_coefficients, nearest
from jaxsketch.lowrank.finite._exact import batch_size, check_digits, completed, upright
from jaxsketch.lowrank.finite._input import as_symbols
from jaxsketch.lowrank.finite._result import DiscreteFactorization
from jaxsketch.lowrank.finite._subspaces import Subspaces
from jaxsketch.sketches import L0Sketch, l0
from jaxsketch.sketches._occupancy import most_likely

# The default sketch is the largest with about this many codewords to try.
_DEFAULT_CODEWORDS = 2**17


class Sketched(NamedTuple):
    """A tall A, the sketches of its rows, and the estimate for each way that a repetition's counts can be."""

    A: Array
    sketch: L0Sketch
    rows: Array
    estimates: Array


@public
def discrete_guess_sketch(
    key: Array,
    A: Any,
    rank: int,
    algebra: FiniteField = GF(2),
    *,
    buckets: int | None = None,
    levels: int = 2,
    repetitions: int = 1,
    num_sketches: int = 8,
    max_candidates: int = search.MAX_CANDIDATES,
    progress: bool = False,
) -> DiscreteFactorization:
    """Fewest disagreements over a finite field, by the approximation scheme of Ban's thesis.

    It takes an ℓ0 sketch H of the shorter side of A, and tries every value that H can give the best factor
    there, up to a change of basis. For each guess, a row of A takes the coefficients with the least
    estimated distance; then the guessed factor is fitted exactly. The proof of a factor 1 + ε needs a sketch
    far larger than can be enumerated, so no guarantee holds at these sizes, and `discrete` is both faster and
    more accurate. This is a host driver: it cannot run under `jit`.

    Args:
        key: A JAX random key.
        A: A matrix of elements, without missing entries.
        rank: The inner size of the factors.
        algebra: `js.fields.GF(q)`.
        buckets: Of the sketch, which has m = buckets · levels · repetitions rows. It gives about
            q^(rank · (m − rank + 1)) codewords to try; by default about 100,000.
        levels: Its rates of subsampling.
        repetitions: Its copies, over which the median is taken.
        num_sketches: The sketches to try.
        max_candidates: A search of more codewords is refused at once.
        progress: Show a progress bar on standard error.

    Returns:
        A `DiscreteFactorization`, whose `num_iterations` counts the guesses.

    References:
        Ban, "Sketches and Traces", §4.5.
    """
    search.check_on_host(key, A)
    key, field = check_key(key), check_finite(algebra, "algebra")
    symbols, has_missing = as_symbols(A, field, None)
    if has_missing:
        raise ValueError("A has missing entries, which a sketch cannot leave out; use js.lowrank.discrete.")
    rank, q, tall = check_rank(rank, symbols.values.shape), field.order, upright(symbols)
    levels, repetitions = check_count("levels", levels), check_count("repetitions", repetitions)
    num_sketches = check_count("num_sketches", num_sketches)
    if buckets is None:
        rows = int(math.log(_DEFAULT_CODEWORDS, q) / rank) + rank - 1
        buckets = max(rows // (levels * repetitions), rank // (levels * repetitions) + 1)
    m = check_count("buckets", buckets) * levels * repetitions
    if m < rank:
        raise ValueError(f"buckets={buckets} gives a sketch of {m} rows; it needs at least rank={rank}.")
    remedy = "take a smaller sketch, or use js.lowrank.discrete"
    check_digits(rank * (m - rank + 1) * math.log10(q), remedy)
    space = Subspaces(q, rank, m)
    search.check_size(num_sketches * space.count * q**rank, max_candidates, remedy)

    found, scored = [], 0
    for each in jax.random.split(key, num_sketches):
        S = l0(each, tall.shape[1], field, repetitions=repetitions, levels=levels, buckets=buckets)
        data = sketch_rows(S, tall)
        size = batch_size(q**rank * len(tall) * m + tall.size)
        best = search.minimize(
            _loss,
            space,
            data,
            good_enough=0,
            batch_size=size,
            max_candidates=max_candidates,
            progress=progress,
        )
        found.append((best.scores[0], best.candidates[0], data))
        scored += best.num_scored
        if best.scores[0] == 0:
            break
    _, guess, data = min(found, key=lambda item: item[0])
    return completed(field, symbols, from_guess(guess, data)[0], scored)


@jax.jit
def sketch_rows(S: L0Sketch, A: Array) -> Sketched:
    counts = all_coefficients(
        S.buckets + 1, S.levels, jnp.arange((S.buckets + 1) ** S.levels, dtype=jnp.int32)
    )
    estimates = jax.vmap(lambda each: most_likely(each, S.field.order, S.buckets, S.n)[0])(counts)
    # In a sketch this small the estimate often stops at n, and then the plain count has to decide.
    return Sketched(A, S, S @ A.T, estimates + counts.sum(1) / (2 * S.shape[0]))


@jax.jit
def from_guess(guess: Array, data: Sketched) -> tuple[Array, Array]:
    """The factor of the shorter side for a guess of its sketch, and the agreements of each column."""
    S, field = data.sketch, data.sketch.field
    guess = guess.reshape(-1, S.shape[0])
    coefficients = all_coefficients(
        field.order, len(guess), jnp.arange(field.order ** len(guess), dtype=jnp.int32)
    )
    residuals = field._subtract(field._product(coefficients, guess).T[:, :, None], data.rows[:, None])
    places = (S.buckets + 1) ** np.arange(S.levels, dtype=np.int32)[:, None, None]
    distances = data.estimates[(S._counts(residuals) * places).sum(1)]
    distances = distances[0] if S.repetitions == 1 else jnp.median(distances, axis=0)
    return nearest(field, data.A.T, coefficients[distances.argmin(0)].T)


def _loss(guess: Array, data: Sketched) -> Array:
    return data.A.size - nearest(data.sketch.field, data.A, from_guess(guess, data)[0])[1].sum()
