import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsketch.strings import Channel, ContextChannel, consensus, decode, encode, fit_channel
from jaxsketch.strings.strands import _consensus as module
from tests.helpers import compilations
from tests.strings.references import all_strings, chance, noisy, random_strings

pytestmark = pytest.mark.optimised
RATES = (0.04, 0.02, 0.03)
CHANNEL = Channel(*RATES)


def clustered(sources, count, rates=RATES):
    return [encode(noisy([source] * count, *rates, seed=k), "ACGT") for k, source in enumerate(sources)]


def test_a_minority_end_is_dropped_in_any_order():
    clusters = [encode([*["ACGT"] * k, "TACGT", *["ACGT"] * (4 - k)]) for k in range(5)]
    assert decode(consensus(clusters).strings) == ["ACGT"] * 5
    assert decode(consensus(clusters[:1]).strings) == ["ACGT"]


@pytest.mark.thorough
def test_empty_clusters_keep_their_place_and_unrelated_reads_have_no_say():
    first, second, *junk = random_strings(4, 40)
    texts = [
        [],
        [junk[0], *noisy([first] * 6, *RATES), "A" * 40, junk[1][:9], junk[1] * 50],
        [""],
        ["N" * 20 + second[20:], second[:20] + "N" * 20, second],
        [junk[0]],
    ]
    found = consensus([encode(cluster) for cluster in texts], 40)
    assert decode(found.strings) == ["", first, "", second, junk[0]]
    assert found.num_reads.tolist() == [0, 6, 0, 3, 1]
    assert found.confidence[[0, 2]].tolist() == [0, 0]
    assert found.confidence[4] < 0.5 < found.confidence[1]
    assert len(consensus([]).strings) == 0


@pytest.mark.thorough
def test_ragged_strands_need_no_length_and_no_further_compilation(monkeypatch):
    sources = [source[: 20 + 6 * k] for k, source in enumerate(random_strings(5, 60))]
    whole = consensus(clustered(sources, 12))
    assert decode(whole.strings) == sources
    assert isinstance(whole.channel, ContextChannel)
    monkeypatch.setattr(module, "_CLUSTERS_AT_ONCE", 3)
    with compilations() as compiled:
        assert decode(consensus(iter(clustered(sources[::-1], 11))).strings) == sources[::-1]
    assert not compiled


@pytest.mark.thorough
def test_strands_and_confidences_are_those_of_trying_every_string():
    candidates, clusters = all_strings("ACGT", 4), clustered(random_strings(20, 4), 3, (0.1, 0.1, 0.1))
    found = consensus(clusters, 4, Channel(0.1, 0.1, 0.1))
    for strand, confidence, reads in zip(decode(found.strings), found.confidence, clusters, strict=True):
        # Each read may be unrelated, as the documentation says.
        table = [
            [
                chance(z, x, 4, 0.1, 0.1, 0.1) + 0.01 / 4 ** len(z) / (len(z) + 1) / (len(z) + 2)
                for z in decode(reads)
                if z
            ]
            for x in candidates
        ]
        posterior = np.prod(table, axis=1) / np.prod(table, axis=1).sum()
        assert posterior[candidates.index(strand)] > 0.999 * posterior.max()
        assert confidence == pytest.approx(posterior.max(), abs=0.2)


@pytest.mark.thorough
def test_confidence_is_calibrated():
    sources = random_strings(150, 30)
    found = consensus(clustered(sources, 3), 30, CHANNEL)
    is_right, confidence = np.equal(decode(found.strings), sources), found.confidence
    assert set(found.strings.lengths) == {30}
    assert abs((is_right - confidence).sum()) < 3.5 * np.sqrt((confidence * (1 - confidence)).sum())
    assert (
        stats.mannwhitneyu(confidence[is_right], confidence[~is_right], alternative="greater").pvalue < 1e-4
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("length", "count", "rates"), [(600, 12, RATES), (50, 25, (0.09, 0.09, 0.09))])
def test_long_strands_and_heavy_noise(length, count, rates):
    sources = random_strings(4, length)
    assert decode(consensus(clustered(sources, count, rates)).strings) == sources


@pytest.mark.thorough
@pytest.mark.parametrize("is_known", [True, False])
def test_rates_are_found_with_and_without_the_sources(is_known):
    sources = random_strings(12, 40)
    found = fit_channel(clustered(sources, 16), *((encode(sources),) if is_known else (None, 40)))
    # Alignments are uncertain, which adds less than the variance of counting.
    tolerance = 4 * np.sqrt(2 * np.array(RATES) / (12 * 16 * 40))
    np.testing.assert_array_less(abs(np.array(jax.tree.leaves(found)) - RATES), tolerance)


@pytest.mark.thorough
def test_the_fitted_rates_are_a_maximum_of_the_likelihood():
    sources = random_strings(70, 16)
    reads = noisy(sources, 0.1, 0.05, 0.05)
    best = np.array(jax.tree.leaves(fit_channel(encode(reads), encode(sources))))

    def likelihood(rates):
        return sum(
            np.log(chance(read, source, 4, *rates)) for read, source in zip(reads, sources, strict=True)
        )

    steps = itertools.product([-0.004, 0.004], np.eye(3))
    assert likelihood(best) > max(likelihood(best + size * direction) for size, direction in steps)


@pytest.mark.thorough
def test_a_context_channel_learns_that_runs_lose_symbols():
    sources, rng = random_strings(64, 60), np.random.default_rng(1)
    reads = [
        "".join(c for c, before in zip(s, " " + s, strict=False) if c != before or rng.random() > 0.3)
        for s in sources
    ]
    channel = fit_channel(encode(reads), encode(sources), model="context")
    in_run, alone = channel.log_likelihood(encode(["TACGT"]), encode(["TACCGT", "TACAGT"]))
    # Under three plain rates the ratio would be 2, for the two symbols of the run.
    assert np.exp(in_run - alone) > 10
    assert channel.deletion_rate == pytest.approx(1 - len("".join(reads)) / (64 * 60), abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda reads: consensus(reads), r"such as \[reads\]"),
        (lambda reads: consensus([["ACGT"]]), r"clusters\[0\] is of type list"),
        (lambda reads: consensus([reads, encode(["01"])]), "alphabets"),
        (lambda reads: consensus([reads], 10**6), "limit of 30,000"),
        (lambda reads: consensus([reads], 4, 0.1), "channel=0.1"),
        (lambda reads: jax.jit(lambda reads: consensus([reads]))(reads), "outside jit"),
        (lambda reads: fit_channel(reads[0]), "two or more"),
        (lambda reads: fit_channel(reads, length=3, model="deletion"), "longer than its source"),
        (lambda reads: fit_channel([reads], reads), "sources has 2 strings"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(encode(["ACGT", "ACT"]))


@pytest.mark.thorough
@pytest.mark.parametrize("length", [35, 39, 41])
def test_reads_that_refute_the_length_leave_no_confidence(length):
    source, *others = random_strings(30, 40)
    assert consensus([encode([source] * 10)], length).confidence < 0.05
    among = consensus(
        [encode([(other * 2)[:length]] * 10) for other in others] + [encode([source] * 10)], length
    )
    assert among.confidence[-1] < 0.05 and among.confidence[:-1].min() > 0.95


@pytest.mark.thorough
@pytest.mark.parametrize("length", [40, None])
def test_reads_without_a_common_source_leave_no_confidence(length):
    first, second, *junk = random_strings(10, 40)
    texts = [junk, [first] * 2 + junk, [first, second] * 4, [first] * 8 + junk[:2]]
    noise, few, halves, most = consensus(map(encode, texts), length, CHANNEL).confidence
    assert noise < 0.01 and few < 0.05 and 0.3 < halves <= 0.5 and most > 0.95
    assert consensus([encode(junk)], length).confidence < 0.01


@pytest.mark.thorough
@pytest.mark.parametrize("sizes", [(1, 2, 5), (2,)])
def test_confidence_is_calibrated_for_each_depth_under_a_fitted_channel(sizes):
    sources, rates = random_strings(300 * len(sizes), 40), (0.002, 0.001, 0.006)
    clusters = [encode(noisy([s] * sizes[k // 300], *rates, seed=k), "ACGT") for k, s in enumerate(sources)]
    found = consensus(clusters, 40)
    is_right = np.equal(decode(found.strings), sources).reshape(len(sizes), -1)
    for right, confidence in zip(is_right, found.confidence.reshape(is_right.shape), strict=True):
        assert abs((right - confidence).sum()) < 1 + 3.5 * np.sqrt((confidence * (1 - confidence)).sum())
