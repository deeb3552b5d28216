import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsketch.strings import Channel, cluster, consensus, decode, encode, recover
from jaxsketch.strings.pools import _pool
from tests.strings.references import (
    changed,
    either_way,
    half_turned,
    noisy,
    ragged,
    random_strings,
    reverse_complemented,
)

pytestmark = pytest.mark.optimised
ILLUMINA, NANOPORE = (0.0005, 0.0002, 0.002), (0.02, 0.02, 0.02)
HEAD, TAIL = random_strings(2, 25, seed=9)
(SOURCE,) = random_strings(1, 120, seed=3)


def pool(sources, counts, rates, seed=0):
    origins = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sources)), counts))
    return noisy([sources[k] for k in origins], *rates, seed=seed), origins


def assert_same_partition(labels, origins):
    assert len(set(zip(labels, origins, strict=True))) == len(set(labels)) == len(set(origins))


@pytest.mark.thorough
@pytest.mark.parametrize(("rates", "depth"), [(ILLUMINA, 5), (NANOPORE, 12)])
def test_a_raw_pool_gives_its_strands_in_one_direction(key, rates, depth, monkeypatch):
    monkeypatch.setattr(_pool, "_SYMBOLS_AT_ONCE", 2**16)
    sources = [HEAD + text + TAIL for text in random_strings(300, 70)]
    texts, origins = pool(sources, depth, rates)
    texts, flips = half_turned(texts)
    found = recover(key, encode([*texts, "", "NNNN"]), length=120)
    strands = decode(found.strings)
    is_flipped = strands[0] not in sources
    assert sorted(map(reverse_complemented, strands) if is_flipped else strands) == sorted(sources)
    is_used = found.labels[:-2] >= 0
    assert is_used.mean() > 0.99 and found.labels[-2:].tolist() == [-1, -1]
    assert_same_partition(found.labels[:-2][is_used], origins[is_used])
    np.testing.assert_array_equal(found.is_reversed[:-2][is_used], flips[is_used] ^ is_flipped)
    np.testing.assert_array_equal(found.num_reads, np.bincount(found.labels[found.labels >= 0]))
    assert found.converged and found.confidence.mean() > 0.95 and found.responsibilities is None
    assert decode(pickle.loads(pickle.dumps(found)).strings) == strands


@pytest.mark.thorough
def test_clusters_can_go_on_to_consensus(key):
    sources = random_strings(30, 100)
    texts, origins = pool(sources, 12, NANOPORE)
    junk = random_strings(3, 100, seed=5)
    reads = encode(half_turned(ragged(texts))[0] + junk)
    found = cluster(key, reads)
    assert_same_partition(found.labels, [*origins, 30, 31, 32])
    strands = consensus(found.split(reads)[:30], 100, both_directions=False)
    assert either_way(decode(strands.strings)) == either_way(sources)
    with pytest.raises(ValueError, match="the 363 that were clustered"):
        found.split(reads[:5])


@pytest.mark.thorough
@pytest.mark.parametrize("length", [120, None])
@pytest.mark.parametrize("size", [None, 4])
def test_a_variant_of_one_base_is_found(key, length, size):
    sources = [SOURCE, changed(SOURCE, 50)]
    reads = encode(pool(sources, [80, 20], NANOPORE)[0])
    found = recover(key, reads, size, length)
    assert decode(found.strings) == sources and found.confidence.min() > 0.9
    assert abs(found.num_reads[1] - 20) <= 3
    assert cluster(key, reads).num_clusters == 1


@pytest.mark.thorough
def test_errors_that_reads_share_in_a_context_are_no_variants(key):
    """After GC, a fifth of the reads have A for G. The same share at another place is a variant."""
    rng, sources = (
        np.random.default_rng(0),
        [text[:40] + "GCG" + text[43:] for text in random_strings(40, 100)],
    )
    place = next(k for k in range(60, 99) if sources[0][k] == "G" and sources[0][k - 1] != "C")
    variant = sources[0][:place] + "A" + sources[0][place + 1 :]
    texts = [variant] * 10 + [source for source in sources for _ in range(40)]
    texts = [
        "".join("A" if t[: k + 1].endswith("GCG") and rng.random() < 0.2 else c for k, c in enumerate(t))
        for t in texts
    ]
    found = recover(key, encode(noisy(texts, 0.01, 0.01, 0.01)))
    assert sorted(decode(found.strings)) == sorted([*sources, variant])


@pytest.mark.thorough
def test_rare_strands_that_differ_in_several_places_are_found(key):
    sources = [SOURCE, changed(SOURCE, 10, 50, 90), changed(SOURCE, 30, 70, 100, 115)]
    assert decode(recover(key, encode(pool(sources, [60, 7, 5], NANOPORE)[0])).strings) == sources


@pytest.mark.thorough
@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize(("flank", "rates"), [(0, (0, 0, 0)), (60, ILLUMINA), (60, (0.01, 0.01, 0.01))])
def test_alleles_that_differ_by_repeats_are_found(key, size, flank, rates):
    sources = [f"{SOURCE[:flank]}TTGCAC{'CAG' * n}GGATCA{SOURCE[120 - flank :]}" for n in (10, 13, 17)]
    found = recover(key, encode(pool(sources, 10 + flank // 6, rates)[0]), size)
    assert sorted(decode(found.strings), key=len) == sources and found.converged


@pytest.mark.thorough
@pytest.mark.parametrize("length", [100, None])
def test_strands_that_overlap_stay_apart(key, length):
    sources = [text[k : k + 100] for text in random_strings(8, 160) for k in (0, 15, 45)]
    assert sorted(
        decode(recover(key, encode(pool(sources, 12, NANOPORE)[0]), length=length).strings)
    ) == sorted(sources)


@pytest.mark.thorough
@pytest.mark.parametrize("length", [120, None])
@pytest.mark.parametrize("size", [None, 1])
def test_ragged_ends_and_fragments_make_no_strands(key, size, length):
    for texts in (ragged([SOURCE] * 10), [SOURCE] * 8 + [SOURCE[:70]] * 4 + [SOURCE[50:], SOURCE + HEAD]):
        found = recover(key, encode(texts), size, length)
        assert (decode(found.strings), found.num_reads.tolist(), found.converged) == (
            [SOURCE],
            [len(texts)],
            True,
        )


@pytest.mark.thorough
def test_a_size_keeps_directions_apart_and_has_no_limit(key):
    reads = encode([SOURCE] * 6 + [reverse_complemented(SOURCE)] * 4)
    assert decode(recover(key, reads, 2).strings) == [SOURCE, reverse_complemented(SOURCE)]
    found = recover(key, reads, 2, both_directions=True)
    assert (decode(found.strings), found.is_reversed.tolist()) == ([SOURCE], [False] * 6 + [True] * 4)
    np.testing.assert_allclose(found.responsibilities, 1, atol=1e-3)
    sources = random_strings(320, 50)
    found = recover(key, encode(sources[:300] * 3 + sources[300:] * 2), 300)
    assert sorted(decode(found.strings)) == sorted(sources[:300]) and found.converged


@pytest.mark.thorough
def test_doubtful_rare_strands_are_left_out_unless_asked_for(key):
    sources = random_strings(12, 100)
    reads = encode(pool(sources, [12] * 10 + [1, 1], NANOPORE)[0])
    found, every = recover(key, reads), recover(key, reads, keep_doubtful=True)
    assert sorted(decode(found.strings)) == sorted(sources[:10]) and (found.labels < 0).sum() == 2
    assert every.num_reads.tolist() == [12] * 10 + [1, 1] and every.confidence[-2:].max() < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize(("alphabet", "length"), [("01", 200), ("ACDEFGHIKLMNPQRSTVWY", 50), ("ACGU", 60)])
def test_other_alphabets(key, alphabet, length):
    sources = random_strings(5, length, alphabet)
    texts = noisy(sources * 12, 0.01, 0.01, 0.01, alphabet)
    assert sorted(decode(recover(key, encode(texts, alphabet), length=length).strings)) == sorted(sources)


@pytest.mark.thorough
def test_reads_too_noisy_to_sort_are_flagged(key):
    reads = encode(noisy(random_strings(2, 40, "01") * 30, 0.3, alphabet="01"))
    found = recover(key, reads, length=40, channel=Channel(0.3))
    assert not found.converged or found.confidence.max() < 0.5


@pytest.mark.thorough
@settings(max_examples=40)
@given(
    st.lists(
        st.sampled_from(
            [
                "",
                "A",
                "NN",
                "AC",
                "A" * 40,
                "AT" * 20,
                SOURCE[:40],
                SOURCE[:50],
                reverse_complemented(SOURCE[:50]),
            ]
        ),
        max_size=9,
    ),
    st.sampled_from([None, 2, 45]),
)
def test_odd_reads_are_accounted_for(texts, length):
    reads = encode([*texts, "ACG"], "ACGT")
    found = recover(jax.random.key(0), reads, length=length)
    assert found.num_reads.sum() + (found.labels < 0).sum() == len(reads)
    assert ((found.confidence >= 0) & (found.confidence <= 1)).all()
    assert len(set(either_way(decode(found.strings)))) == len(found.weights)
    assert len(consensus([reads, reads[:1]], length).strings) == 2
