"""A distribution over a few strings."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, check_indices
from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.strings._reads import Reads, check_reads, check_same_alphabet
from jaxsketch.strings._soft import Strings, as_pattern, by_position, check_strings, dimensions, flat

_ROUNDING = 1e-3

_COMPARED = la.Blocks(2**26, bytes_each=4, most_on_cpu=64)


@pytree
class Population:
    """Strings with weights. It is a pytree. Make one from the first two fields; `recover` fills in the rest.

    Attributes:
        strings: `Reads`, or soft strings of shape (size, length, alphabet_size).
        weights: (size,) probabilities that sum to 1. `recover` puts the heaviest first.
        responsibilities: (num_reads, size), the probability that each read came from each string. What a
            row lacks of 1 is the probability that the read is unrelated to all. It is None unless `recover`
            had a size of up to 256.
        log_likelihood: Of all reads; None where `responsibilities` is.
        channel: The channel, as given or as estimated.
        deck_distance: From the methods that match decks, the largest difference from the estimated deck.
        converged: Whether the method came to rest, and its strings account for the reads.
        num_reads: (size,), how many reads each string has.
        confidence: (size,), the probability that each string is real and exactly right. The Phred scores of
            its symbols are in `strings.qualities`.
        labels: (num_reads,), each read's string, or −1.
        is_reversed: (num_reads,), whether a read is the reverse complement of its string.
        is_chimera: (size,), whether a string is exactly the start of one string and the end of another, each
            with twice its reads or more. So is a double mutant of two more abundant single ones.
        table: (size, num_samples), how many reads each string has in each sample; or None for one `Reads`.
        num_unmerged: How many pairs of reads did not overlap; or None for reads that are not paired.
    """

    strings: Any
    weights: Any
    responsibilities: Any = None
    log_likelihood: Any = None
    channel: Any = None
    deck_distance: Any = None
    converged: Any = None
    num_reads: Any = None
    confidence: Any = None
    labels: Any = None
    is_reversed: Any = None
    is_chimera: Any = None
    table: Any = None
    num_unmerged: Any = None

    def __repr__(self) -> str:
        return f"Population(strings={self.strings!r}, weights={self.weights!r})"


def check_population(population: Any, name: str = "population") -> tuple[Strings, Array]:
    if not isinstance(population, Population):
        raise ValueError(
            f"{name} is of type {type(population).__name__}; pass a Population(strings, weights)."
        )
    strings, weights = check_strings(population.strings), population.weights
    weights = as_float_array("weights", weights)
    if weights.ndim != 1 or weights.shape != dimensions(strings)[0] or jnp.iscomplexobj(weights):
        raise ValueError(
            f"{name} has weights of shape {weights.shape} for strings of batch shape "
            f"{dimensions(strings)[0]}; give one real weight for each string."
        )
    if not is_traced(weights):
        values = np.asarray(weights)
        if not ((values >= 0).all() and abs(values.sum() - 1) < _ROUNDING):
            raise ValueError(f"{name} has weights={values}; they must be 0 or more, and sum to 1.")
    return strings, weights


def weighted_strings(strings: Any) -> tuple[Strings, Array | None]:
    """A population's strings and weights, or plain strings and None."""
    if isinstance(strings, Population):
        return check_population(strings, "strings")
    return check_strings(strings), None


@public
def total_variation(first: Population, second: Population) -> Array:
    """Half the sum, over all strings, of the difference between their weights in two populations.

    A string may be listed more than once, and in any order. Differentiable in the weights.

    Examples:
        >>> import jaxsketch as js
        >>> from jaxsketch.strings import Population, encode
        >>> first = Population(encode(["00", "11"]), [0.5, 0.5])
        >>> print(js.strings.total_variation(first, Population(encode(["11", "01"]), [0.75, 0.25])))
        0.5
    """
    (a, p), (b, q) = check_population(first, "first"), check_population(second, "second")
    a, b = check_reads(a, "first.strings"), check_reads(b, "second.strings")
    check_same_alphabet(a, b)
    return _total_variation(a, p, b, q)


@jax.jit
def _total_variation(a: Reads, p: Array, b: Reads, q: Array) -> Array:
    width = max(a.width, b.width) + 1

    def padded(reads: Reads) -> Array:
        symbols = jnp.pad(reads.symbols.astype(jnp.int32), ((0, 0), (0, width - reads.width)))
        return jnp.where(jnp.arange(width) < reads.lengths[:, None], symbols, reads.alphabet_size)

    rows = jnp.concatenate([padded(a), padded(b)])
    # Each string goes to the place of its first copy.
    places = _COMPARED.map(lambda row: jnp.argmax((rows == row).all(1)), rows, rows.size)
    return abs(jax.ops.segment_sum(jnp.concatenate([p, -q]), places, len(rows))).sum() / 2


@public
def restriction(population: Population, positions: Sequence[int] | Array, pattern: Any) -> Array:
    """The probability that a string of the population has `pattern` at `positions`.

    This is restrict(X, T, c) of Ban, "Sketches and Traces", chapter 9. Two populations of at most ℓ bit
    strings that differ, differ in a restriction to ⌊log₂ 2ℓ⌋ positions.

    Args:
        population: Its strings may be soft. One that is too short does not match.
        positions: (..., d) different positions, counted from 0.
        pattern: d symbols, as text or as places in the alphabet.

    Returns:
        One probability for each row of `positions`.

    Examples:
        >>> from jaxsketch.strings import Population, encode, restriction
        >>> print(restriction(Population(encode(["0011", "1100"]), [0.25, 0.75]), [0, 3], "01"))
        0.25
    """
    strings, weights = check_population(population)
    places, pattern = check_indices("positions", positions), as_pattern(pattern, strings)
    if places.shape[-1:] != pattern.shape[:1]:
        raise ValueError(f"positions has shape {places.shape}, but pattern has {len(pattern)} symbols.")
    if not is_traced(places) and places.size:
        width, has_repeat = dimensions(strings)[1], (np.diff(np.sort(places)) == 0).any()
        if has_repeat or not 0 <= places.min() <= places.max() < width:
            raise ValueError(f"positions={places} must all differ, and lie from 0 to {width - 1}.")
    return _restriction(flat(strings), weights, places, pattern)


@jax.jit
def _restriction(strings: Strings, weights: Array, places: Array, pattern: Array) -> Array:
    weights = weights if isinstance(strings, Reads) else weights.astype(jnp.result_type(weights, strings))
    chosen = jnp.take(by_position(strings, weights.dtype)[0], places, 0, mode="fill", fill_value=jnp.nan)
    return ((chosen * pattern[..., None].astype(weights.dtype)).sum(-2).prod(-2) * weights).sum(-1)
