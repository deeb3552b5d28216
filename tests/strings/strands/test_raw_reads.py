"""`consensus` on reads as sequencers give them: in both directions, with other ends, and with qualities."""

import dataclasses

import numpy as np
import pytest

from jaxsketch.strings import Channel, consensus, decode, encode
from tests.strings.references import (
    changed,
    either_way,
    half_turned,
    noisy,
    ragged,
    random_strings,
    reverse_complemented,
)

pytestmark = [pytest.mark.thorough, pytest.mark.optimised]
RATES = (0.02, 0.02, 0.02)
HEAD, TAIL, ADAPTER = random_strings(3, 20, seed=9)


def copies(sources, count, rates=RATES):
    return [noisy([source] * count, *rates, seed=k) for k, source in enumerate(sources)]


def strands(clusters, *arguments, **options):
    return decode(consensus(map(encode, clusters), *arguments, **options).strings)


def test_a_strand_has_the_direction_of_most_reads_unless_that_is_turned_off():
    sources = random_strings(10, 80)
    clusters = [[*map(reverse_complemented, own[:4]), *own[4:]] for own in copies(sources, 10)]
    found = consensus(map(encode, clusters), 80)
    assert (decode(found.strings), set(found.num_reads)) == (sources, {10})
    assert consensus(map(encode, clusters), 80, both_directions=False).num_reads.max() <= 6


def test_common_ends_give_all_strands_one_direction():
    sources = [HEAD + text + TAIL for text in random_strings(20, 50)]
    found = strands([half_turned(own, k)[0] for k, own in enumerate(copies(sources, 9))])
    assert found in (sources, list(map(reverse_complemented, sources)))


@pytest.mark.parametrize("length", [120, None])
@pytest.mark.parametrize("count", [1, 12])
def test_ragged_flanks_are_no_part_of_the_strand(length, count):
    sources = random_strings(count, 120)
    found = consensus([encode(ragged(own, k)) for k, own in enumerate(copies(sources, 12))], length)
    assert (decode(found.strings), set(found.num_reads)) == (sources, {12})


@pytest.mark.parametrize("length", [100, None])
def test_fragments_and_reads_with_an_adapter_count_as_copies(length):
    sources = random_strings(8, 100)
    spans = [(0, 100)] * 3 + [(0, 55), (40, 100), (20, 80), (0, 70), (33, 100), (11, 63)]
    clusters = [
        [source[a:b] for a, b in spans] + [source + ADAPTER, ADAPTER * 2 + source] for source in sources
    ]
    found = consensus(
        [encode(noisy(own, 0.005, 0.005, 0.005, seed=k)) for k, own in enumerate(clusters)], length
    )
    assert (decode(found.strings), set(found.num_reads)) == (sources, {11})


def test_fragments_outvote_an_error_of_the_only_whole_read():
    (source,) = random_strings(1, 100)
    reads = [changed(source, 30), source[:60], source[10:70], source[:50]]
    assert strands([reads], 100, Channel(*RATES)) == [source]


@pytest.mark.parametrize("tail", [TAIL, ""])
def test_adapters_that_all_reads_have_are_cut_to_the_length(tail):
    sources = random_strings(30, 70)
    clusters = copies([HEAD + source + tail for source in sources], 10)
    assert strands(clusters, 70) == sources
    found = strands([half_turned(own, k)[0] for k, own in enumerate(clusters)], 70)
    assert found in (sources, list(map(reverse_complemented, sources)))


@pytest.mark.parametrize(
    "primers", [(HEAD, reverse_complemented(TAIL)), (HEAD.lower()[:9] + "RN" + HEAD[11:], TAIL)]
)
def test_primers_turn_and_trim(primers):
    sources = random_strings(6, 60)
    clusters = copies([HEAD + source + TAIL for source in sources], 12)
    clusters = [[reverse_complemented(read) for read in ragged(own, k)] for k, own in enumerate(clusters)]
    assert strands(clusters, primers=primers) == sources


def test_qualities_decide_between_two_reads_and_are_calibrated():
    rng, sources = np.random.default_rng(0), random_strings(500, 60)

    def read(source):
        # The file calls its poor symbols good, and its good ones poor.
        is_poor = rng.random(60) < 0.05
        text = changed(source, *np.flatnonzero(is_poor & (rng.random(60) < 0.2)))
        return text, np.where(is_poor, 40, 12)

    clusters = [
        list(zip(*(read(s) for _ in range(2 if k % 2 else 6)), strict=True)) for k, s in enumerate(sources)
    ]
    found = consensus([encode(texts, qualities=scores) for texts, scores in clusters], 60)
    is_right = np.equal(decode(found.strings), sources)[1::2]
    blind = np.equal(strands([texts for texts, _ in clusters], 60), sources)[1::2]
    # A pair is lost only where both symbols are poor, at 0.05 of 60 · 0.05 · 0.2 places.
    assert is_right.mean() > 0.9 > 0.7 > blind.mean()


def test_the_qualities_of_a_strand_count_its_errors():
    sources = random_strings(200, 50)
    found = consensus(map(encode, copies(sources, 3, (0, 0, 0.06))), 50, Channel(0, 0, 0.06))
    is_wrong, chances = (
        found.strings.symbols != encode(sources).symbols,
        10 ** (-found.strings.qualities / 10),
    )
    assert abs(is_wrong.sum() - chances.sum()) < 4 * np.sqrt(chances.sum())
    assert chances[is_wrong].mean() > 20 * chances[~is_wrong].mean()


def test_the_prior_mends_the_primers_of_lone_reads():
    sources = [HEAD + text + TAIL for text in random_strings(300, 40)]
    lone = [[changed(sources[0], 3)], [changed(sources[1], 70)], [sources[2][:8] + sources[2][9:]]]
    assert strands(lone + copies(sources[3:], 5, (0.005, 0.005, 0.005)), 80)[:3] == sources[:3]


def test_the_prior_knows_banned_runs():
    steps = np.random.default_rng(0).integers(1, 4, (200, 50))
    sources = ["".join("ACGT"[k] for k in row) for row in steps.cumsum(1) % 4]
    # Of two reads, one repeats a base. Without the prior, that would be a toss of a coin.
    pairs = [[source, source[:20] + source[19] + source[21:]] for source in sources[:20]]
    assert strands(pairs + copies(sources[20:], 6), 50)[:20] == sources[:20]


def test_the_prior_knows_overlapping_strands():
    (text,), others = random_strings(1, 2000), random_strings(20, 80, seed=1)
    sources = [text[k : k + 80] for k in range(0, 1600, 40)]
    clusters = [
        own if k % 2 else [sources[k], changed(sources[k], 60)] for k, own in enumerate(copies(sources, 8))
    ]
    assert either_way(strands(clusters + copies(others, 8), 80)[:40]) == either_way(sources)


@pytest.mark.parametrize("count", [2, 8, 20])
def test_words_that_lone_reads_share_by_chance_turn_none(count):
    for seed in range(10):
        sources = random_strings(count, 60, seed=seed)
        assert strands([[source] for source in sources], 60, Channel(*RATES)) == sources


def test_qualities_that_no_longer_fit_are_left_out():
    reads = encode(["GATTACAGG"] * 3, qualities=["I" * 9] * 3)
    cut = dataclasses.replace(reads, symbols=reads.symbols[:, :5], lengths=reads.lengths - 4)
    assert cut[:2].qualities is None
    with pytest.warns(UserWarning, match="qualities"):
        assert decode(consensus([cut]).strings) == ["GATTA"]
