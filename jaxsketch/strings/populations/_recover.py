"""Population recovery: a few strings and their weights, from pooled reads."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array

from jaxsketch._checks import check_choice, check_count, check_key
from jaxsketch._choices import RECOVERY_METHODS
from jaxsketch._public import public
from jaxsketch._renamed import renamed
from jaxsketch.search import MAX_CANDIDATES, check_on_host, host_generator
from jaxsketch.strings._events import softened
from jaxsketch.strings._population import Population
from jaxsketch.strings._reads import Reads, from_rows, is_inside, on_host
from jaxsketch.strings.alignment._learn import first_rates
from jaxsketch.strings.alignment._scorer import Scorer, check_length
from jaxsketch.strings.channels._channel import Channel, ContextChannel, as_channel, check_channel, rates_of
from jaxsketch.strings.decks._deck import deck
from jaxsketch.strings.decks._estimate_deck import estimate_deck
from jaxsketch.strings.populations._baselines import by_majority, by_means
from jaxsketch.strings.populations._enumerate import by_enumeration, check_enumeration
from jaxsketch.strings.populations._likeliest import likeliest
from jaxsketch.strings.populations._match import MOST_PATTERNS, by_gradient
from jaxsketch.strings.populations._mixture import Mixture, best_weights, shares

_MOST_STRINGS = 256
_USUAL_PATTERNS = 256
_LONGEST_FOR_MEANS = 1000
# A fit that leaves more of the reads unexplained has not converged.
_MOST_UNRELATED = 0.1


@public
@renamed(num_restarts="num_starts", num_steps="num_iterations")
def recover(
    key: Array,
    reads: Reads,
    size: int,
    length: int | None = None,
    channel: Channel | None = None,
    method: str = "likelihood",
    *,
    num_starts: int | None = None,
    num_search_reads: int | None = None,
    k: int | None = None,
    resolution: int = 20,
    num_iterations: int = 1000,
    max_candidates: int = MAX_CANDIDATES,
) -> Population:
    """Find at most `size` strings, and their weights, that the reads are noisy copies of.

    This is a host driver: it cannot run under `jit` or `vmap`. The methods are:

    - "likelihood": maximum likelihood, for any channel. Soft strings are fitted by expectation and
      maximisation, with some to spare, and then polished by single edits. A string stays only if it gains
      more than it takes to describe. The search is local, so no guarantee holds.
    - "enumeration": every population, against the estimated k-deck in ℓ∞. With enough reads, a large enough
      k and a fine grid it is right, by Theorem 9.0.1 of Ban, "Sketches and Traces". It is for about 10 bits.
    - "gradient": soft strings fitted to that deck by Adam. It is for about 24 bits, with no guarantee.
    - "mean", "majority": mean-based reconstruction and bitwise majority alignment, baselines for one string.

    All but the first are for deletions alone, and need `length`.

    Args:
        key: A JAX random key.
        reads: The reads, in any order. Each should cover its whole string. A few may be unrelated.
        size: The most strings to return, up to 256.
        length: The length of every string, up to 30,000. By default each has its likeliest length.
        channel: By default its rates are estimated.
        method: See above.
        num_starts: For "likelihood", how many rounds of new strings must fail in a row: 2 by default. For
            "gradient", the number of starts: 16.
        num_search_reads: "likelihood" searches among this many random reads, and then polishes with all. The
            default is 2,000, or 200 for each string if that is more. Raise it for strings rarer than 1%.
        k: The length of the deck's patterns. The default grows with √length and log size.
        resolution: The enumeration's weights are multiples of 1 / resolution.
        num_iterations: The steps of gradient descent.
        max_candidates: A larger enumeration is refused at once.

    Returns:
        A `Population` of NumPy arrays, with the heaviest string first.

    Example:
        >>> import jax, jaxsketch as js
        >>> from jaxsketch.strings import Channel, Population, decode, encode
        >>> key, truth = jax.random.key(0), Population(encode(["0010110111", "1110001010"]), [0.7, 0.3])
        >>> found = js.strings.recover(key, Channel(0.2).sample(key, truth, 60), size=3, length=10)
        >>> decode(found.strings)
        ['0010110111', '1110001010']
    """
    check_choice("method", method, RECOVERY_METHODS)
    check_on_host(check_key(key))
    reads, length = on_host(reads), None if length is None else check_length(length)
    if check_count("size", size) > _MOST_STRINGS:
        raise ValueError(
            f"size={size} is above the limit of {_MOST_STRINGS}; cluster the reads, and use consensus."
        )
    if not (reads.symbols[is_inside(reads)] >= 0).any():
        raise ValueError(f"There is nothing to recover: none of the {len(reads)} reads has a known symbol.")
    restarts = None if num_starts is None else check_count("num_starts", num_starts)

    if method == "likelihood":
        searched = max(2000, 200 * size) if num_search_reads is None else num_search_reads
        effort = restarts or 2, check_count("num_search_reads", searched)
        mixture, is_settled = likeliest(
            _empty_mixture(reads, length, channel), size, host_generator(key), *effort
        )
        channel = channel or as_channel(mixture.events, mixture.rates, reads.alphabet)
        return _result(mixture, mixture.strings, mixture.weights[:-1], reads, channel, is_settled)

    if length is None:
        raise ValueError(f"method={method!r} needs the length of the strings.")
    rate, distance = _deletion_rate(reads, length, channel, method), None
    if method in ("mean", "majority"):
        strings, weights = [_by_baseline(reads, size, length, rate, method)], np.ones(1)
    else:
        k = _pattern_length(k, reads, length, size, method)
        if method == "enumeration":
            resolution = check_count("resolution", resolution)
            check_enumeration(reads.alphabet_size, k, length, size, resolution, max_candidates)
        estimate = estimate_deck(reads, k, length, None if channel is None else rate)
        if method == "enumeration":
            strings, weights = by_enumeration(
                estimate, k, reads.alphabet, length, size, resolution, max_candidates
            )
        else:
            effort = restarts or 16, check_count("num_iterations", num_iterations)
            strings, weights = by_gradient(check_key(key), estimate, reads, k, length, size, *effort)
        found = deck(Population(from_rows(strings, reads.alphabet), weights), k)
        distance = np.abs(np.asarray(found) - np.asarray(estimate.value)).max()
    channel = channel or Channel(rate)
    population = _result(_empty_mixture(reads, length, channel), strings, weights, reads, channel, True)
    return dataclasses.replace(population, deck_distance=distance)


def _by_baseline(reads: Reads, size: int, length: int, rate: float, method: str) -> np.ndarray:
    if size != 1:
        raise ValueError(f"method={method!r} finds a single string; pass size=1, not size={size}.")
    if method == "majority":
        return by_majority(reads, length)
    if length > _LONGEST_FOR_MEANS:
        raise ValueError(f"length={length} is above the limit of {_LONGEST_FOR_MEANS:,} for method='mean'.")
    return by_means(reads, length, rate)


def _deletion_rate(reads: Reads, length: int, channel: Any, method: str) -> float:
    if channel is not None:
        check_channel(channel, reads)
    if (
        reads.width > length
        or isinstance(channel, ContextChannel)
        or (channel and rates_of(channel)[1:].any())
    ):
        cause = f"a read is longer than length={length}" if reads.width > length else f"channel={channel}"
        raise ValueError(f"method={method!r} is for deletions alone, but {cause}; use method='likelihood'.")
    return float(1 - reads.lengths.mean() / length if channel is None else channel.deletion_rate)


def _pattern_length(k: int | None, reads: Reads, length: int, size: int, method: str) -> int:
    symbols = reads.alphabet_size
    if k is None:
        wanted = math.isqrt(length - 1) + (2 * size).bit_length() + 2 * (method == "gradient")
        return max(
            1, min(wanted, int(np.median(reads.lengths)), int(math.log(_USUAL_PATTERNS + 0.5, symbols)))
        )
    if check_count("k", k) > reads.width:
        raise ValueError(f"k={k} is more than the longest read's {reads.width} symbols.")
    if method == "gradient" and k > math.log(MOST_PATTERNS + 0.5, symbols):
        raise ValueError(
            f"k={k} gives more than the {MOST_PATTERNS:,} patterns that method='gradient' takes."
        )
    return int(k)


def _empty_mixture(reads: Reads, length: int | None, channel: Channel | None) -> Mixture:
    """It explains every read as unrelated."""
    scorer, usual = Scorer([reads], reads.alphabet_size), float(np.median(reads.lengths[reads.lengths > 0]))
    if channel is None:
        rates = first_rates(usual / (length or usual))
        events = softened(rates, reads.alphabet_size)
    else:
        events, rates = check_channel(channel, reads), rates_of(channel)
        usual *= (1 - rates[1]) / max(1 - rates[0], 1e-3)
    usual = length or check_length(max(1, round(usual)), "The strings' length")
    numbers, is_given = np.arange(len(reads)), channel is not None
    setting = scorer, numbers, length, usual, events, rates, is_given
    return Mixture(*setting, in_band=0.98, strings=[], weights=np.ones(1), table=np.zeros(0)).rescored()


def _result(
    mixture: Mixture,
    strings: list[np.ndarray],
    weights: np.ndarray,
    reads: Reads,
    channel: Channel,
    is_settled: bool,
) -> Population:
    """These strings against the mixture's reads, in a band that holds nearly all of them."""
    order = np.argsort(-weights, kind="stable")
    strings, weights = [strings[k] for k in order], weights[order] / weights.sum()
    table = dataclasses.replace(mixture, strings=strings, in_band=0.9999).rescored().table
    related = np.logaddexp.reduce(table[:-1] + np.log(weights)[:, None])
    share, unrelated = best_weights(np.array([related, table[-1]]), np.array([0.99, 0.01]))
    posterior, likelihoods = shares(table, np.append(share * weights, unrelated))
    return Population(
        from_rows(strings, reads.alphabet),
        weights,
        responsibilities=posterior[:-1].T,
        log_likelihood=likelihoods.sum(),
        channel=channel,
        converged=np.bool_(is_settled and unrelated <= _MOST_UNRELATED),
    )
