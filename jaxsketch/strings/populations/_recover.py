"""Population recovery: strings and their weights, from pooled reads."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsketch._internal._checks import check_choice, check_count, check_key
from jaxsketch._internal._choices import RECOVERY_METHODS
from jaxsketch._internal._public import public
from jaxsketch._internal._renamed import renamed
from jaxsketch.search import MAX_CANDIDATES, check_on_host, host_generator
from jaxsketch.strings._population import Population
from jaxsketch.strings._ragged import RaggedReads, sampled, usual_length
from jaxsketch.strings._reads import Reads, check_both_directions, from_rows, is_inside
from jaxsketch.strings.alignment._scorer import check_length
from jaxsketch.strings.channels._channel import Channel, ContextChannel, check_channel, rates_of
from jaxsketch.strings.decks._deck import deck
from jaxsketch.strings.decks._estimate_deck import estimate_deck
from jaxsketch.strings.pools._cluster import PoolJob, progress_bar
from jaxsketch.strings.pools._distinct import Distinct, dereplicated
from jaxsketch.strings.populations._baselines import by_majority, by_means
from jaxsketch.strings.populations._enumerate import by_enumeration, check_enumeration
from jaxsketch.strings.populations._likeliest import likeliest
from jaxsketch.strings.populations._match import MOST_PATTERNS, by_gradient
from jaxsketch.strings.populations._outcome import empty_mixture, of_mixture, of_pool, of_small_pool
from jaxsketch.strings.populations._samples import Samples, as_samples, by_sample

_MOST_STRINGS = 256
# The methods for deletions alone take a sample of so many from reads with counts.
_MOST_COPIES = 2**20
_USUAL_PATTERNS = 256
_LONGEST_FOR_MEANS = 1000
# With a size, reads are clustered if they are so long, and a good pair of them agrees so well.
_SHORTEST_CLUSTERED, _LEAST_AGREEMENT = 32, 0.55


@public
@renamed(num_restarts="num_starts", num_steps="num_iterations")
def recover(
    key: Array,
    reads: Reads | Sequence[Reads],
    size: int | None = None,
    length: int | None = None,
    channel: Channel | None = None,
    method: str = "likelihood",
    *,
    reverse: Reads | Sequence[Reads] | None = None,
    both_directions: bool | None = None,
    primers: Sequence[str] | None = None,
    keep_doubtful: bool = False,
    keep_chimeras: bool = True,
    progress: bool = False,
    num_starts: int | None = None,
    num_search_reads: int | None = None,
    k: int | None = None,
    resolution: int = 20,
    num_iterations: int = 1000,
    max_candidates: int = MAX_CANDIDATES,
    prefer_fewer: bool = True,
) -> Population:
    """Find the strings, and their weights, that the reads are noisy copies of.

    This is a host driver: it cannot run under `jit` or `vmap`. The methods are:

    - "likelihood": for any channel. The reads are sorted into families. The strands of each, their weights
      and the channel are fitted by penalised likelihood, under a prior on the errors that reads share, and
      each strand is then polished as by `consensus`. With a `size`, and reads too short or too noisy to sort,
      soft strings are fitted by EM instead. Both searches are local, so no guarantee holds.
    - "enumeration": every population, against the estimated k-deck in ℓ∞. With enough reads, a large enough
      k and a fine grid it is right, by Theorem 9.0.1 of Ban, "Sketches and Traces". It is for about 10 bits.
      Unlike the theorem, it prefers a smaller support whose distance is within two standard errors of the
      least.
    - "gradient": soft strings fitted to that deck by Adam. It is for about 24 bits, with no guarantee.
    - "mean", "majority": mean-based reconstruction and bitwise majority alignment, baselines for one string.

    All but the first are for deletions alone, and need `size` and `length`.

    Args:
        key: A JAX random key.
        reads: The reads, in any order. Their qualities and counts are used, if they have any. Some may be
            unrelated. A list of samples is pooled, and the result's `table` has the reads of each.
        size: The most strings to return. By default, all that the reads show.
        length: The length of every string, up to 30,000. By default each has its likeliest length.
        channel: By default its rates are estimated.
        method: See above.
        reverse: The mates of paired-end reads, laid out as `reads`. Pairs are merged as by `merge_pairs`.
        both_directions: Whether a read may be the reverse complement of its string. By default it may, for
            DNA and RNA, unless there is a `size`.
        primers: The forward and the reverse primer, or the first alone. Reads are oriented by them, and cut
            to what lies between. `length` is that of the rest.
        keep_doubtful: Also return the strands that are probably wrong and have far fewer reads than is usual.
        keep_chimeras: With False, the strands that `is_chimera` would flag are left out, with their reads.
        progress: Show a progress bar.
        num_starts: For soft strings, how many rounds of new strings must fail in a row: 2 by default. For
            "gradient", the number of starts: 16.
        num_search_reads: Soft strings are fitted to this many random reads, and then polished with all. The
            default is 2,000, or 200 for each string if that is more. Raise it for strings rarer than 1%. With
            a `size`, this option and the last choose that search.
        k: The length of the deck's patterns. The default grows with √length and log size.
        resolution: The enumeration's weights are multiples of 1 / resolution.
        num_iterations: The steps of gradient descent.
        max_candidates: A larger enumeration is refused at once.
        prefer_fewer: With False, "enumeration" returns the nearest population of up to `size` strings, and
            "gradient" keeps those that do not pay for their description length. Both then fit noise too.

    Returns:
        A `Population` of NumPy arrays, with the heaviest string first.

    Examples:
        >>> import jax, jaxsketch as js
        >>> from jaxsketch.strings import Channel, Population, decode, encode
        >>> key, truth = jax.random.key(0), Population(encode(["0010110111", "1110001010"]), [0.7, 0.3])
        >>> found = js.strings.recover(key, Channel(0.2).sample(key, truth, 60), size=3, length=10)
        >>> decode(found.strings)
        ['0010110111', '1110001010']
    """
    check_choice("method", method, RECOVERY_METHODS)
    check_on_host(check_key(key))
    samples = as_samples(reads, reverse)
    restarts = None if num_starts is None else check_count("num_starts", num_starts)
    searched = None if num_search_reads is None else check_count("num_search_reads", num_search_reads)
    options = Options(both_directions, primers, keep_doubtful, keep_chimeras, restarts, searched)
    decks = DeckOptions(k, resolution, num_iterations, max_candidates, bool(prefer_fewer))
    with progress_bar(progress) as bar:
        return recovered(key, samples, size, length, channel, method, options, bar, decks)


class Options(NamedTuple):
    both_directions: bool | None
    primers: Sequence[str] | None
    keep_doubtful: bool
    keep_chimeras: bool
    num_starts: int | None = None
    num_search_reads: int | None = None


class DeckOptions(NamedTuple):
    k: int | None = None
    resolution: int = 20
    num_iterations: int = 1000
    max_candidates: int = MAX_CANDIDATES
    prefer_fewer: bool = True


def recovered(
    key: Array,
    samples: Samples,
    size: int | None,
    length: int | None,
    channel: Channel | None,
    method: str,
    options: Options,
    bar: Any,
    decks: DeckOptions | None = None,
) -> Population:
    length, distinct = None if length is None else check_length(length), dereplicated(samples.ragged)
    is_two_way = method == "likelihood" and check_both_directions(
        options.both_directions, distinct.ragged.alphabet, size is None
    )
    if method == "likelihood":
        found = _by_likelihood(key, distinct, size, length, channel, is_two_way, options, bar)
    else:
        decks = decks or DeckOptions()
        found = _by_deletions(key, samples.ragged, distinct, size, length, channel, method, options, decks)
    return by_sample(found, distinct.numbers, samples, is_two_way, options.keep_chimeras)


def _by_deletions(
    key: Array,
    ragged: RaggedReads,
    distinct: Distinct,
    size: int | None,
    length: int | None,
    channel: Channel | None,
    method: str,
    options: Options,
    decks: DeckOptions,
) -> Population:
    k, resolution, num_iterations, max_candidates, prefer_fewer = decks
    reads = ragged.copied(sampled(ragged.counts, max(len(ragged), _MOST_COPIES))).as_reads()
    if size is None or check_count("size", size) > _MOST_STRINGS:
        raise ValueError(f"method={method!r} needs a size, with a limit of {_MOST_STRINGS}.")
    if options.both_directions or options.primers is not None:
        raise ValueError(
            f"method={method!r} takes neither both_directions nor primers; use method='likelihood'."
        )
    if not (reads.symbols[is_inside(reads)] >= 0).any():
        raise ValueError(f"There is nothing to recover: none of the {len(reads)} reads has a known symbol.")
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
                estimate, k, reads.alphabet, length, size, resolution, max_candidates, prefer_fewer
            )
        else:
            effort = options.num_starts or 16, check_count("num_iterations", num_iterations)
            strings, weights = by_gradient(
                check_key(key), estimate, reads, k, length, size, *effort, prefer_fewer
            )
        found = deck(Population(from_rows(strings, reads.alphabet), weights), k)
        distance = np.abs(np.asarray(found) - np.asarray(estimate.value)).max()
    channel = channel or Channel(rate)
    population = of_mixture(
        empty_mixture(distinct.ragged, length, channel, distinct.unmerged), strings, weights, channel, True
    )
    return dataclasses.replace(population, deck_distance=distance)


def _by_likelihood(
    key: Array,
    distinct: Distinct,
    size: int | None,
    length: int | None,
    channel: Channel | None,
    is_two_way: bool,
    options: Options,
    bar: Any,
) -> Population:
    """By clustering; or, for a few strings whose reads are too short or too noisy for that, as a mixture."""
    is_few = size is not None and check_count("size", size) <= _MOST_STRINGS
    ragged, job = distinct.ragged, PoolJob(key, distinct, length, channel, is_two_way, options.primers, bar)
    must_cluster = not is_few or is_two_way or options.primers is not None
    is_clear = len(ragged.alphabet) >= 4 and usual_length(ragged) >= _SHORTEST_CLUSTERED
    if must_cluster or (is_clear and not options.num_starts and not options.num_search_reads):
        families = job.families()
        depths = np.bincount(families.labels, job.ragged.counts)
        is_linked = (depths > 1) @ depths >= depths.sum() / 2
        if must_cluster or (is_linked and families.agreement >= _LEAST_AGREEMENT):
            found = job.strands(families, 1, options.keep_doubtful)
            if size is not None and is_few and len(found.strands):
                return of_small_pool(job, found, size, channel)
            if must_cluster:
                return of_pool(found, size, ragged.counts)
    assert size is not None
    bar.set_description("fitting a mixture")
    effort = options.num_starts or 2, options.num_search_reads or max(2000, 200 * size)
    mixture, is_settled = likeliest(
        empty_mixture(ragged, length, channel, distinct.unmerged), size, host_generator(key), *effort
    )
    return of_mixture(mixture, mixture.strings, mixture.weights[:-1], channel, is_settled)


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
        check_channel(channel, reads.alphabet)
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
