import numpy as np
import pytest

from jaxsketch.strings import decode, encode, recover
from tests.strings.references import changed, illumina, noisy, random_strings

pytestmark = [pytest.mark.optimised, pytest.mark.thorough]
SOURCE, *OTHERS = random_strings(31, 120, seed=3)


def clean(sources, depths):
    texts = np.repeat(sources, depths).tolist()
    return encode(texts, qualities=["I" * len(text) for text in texts])


def with_a_score(depths, score):
    """Reads at Q37 of a strand and of a variant, whose reads have this score where it differs."""
    scores = np.full((sum(depths), 120), 37)
    scores[depths[0] :, 70] = score
    return encode(np.repeat([SOURCE, changed(SOURCE, 70)], depths).tolist(), qualities=scores)


def assert_finds(found, sources, least=0.9):
    assert sorted(decode(found.strings)) == sorted(sources)
    assert found.converged and found.confidence.min() > least


@pytest.mark.parametrize(("size", "others"), [(None, 0), (2, 0), (None, 30)])
def test_the_channel_does_not_absorb_an_allele(key, size, others):
    sources = [SOURCE, changed(SOURCE, 60), *OTHERS[:others]]
    found = recover(key, clean(sources, 60 if others else 100), size)
    assert_finds(found, sources)
    np.testing.assert_allclose(found.weights, 1 / len(sources), atol=1e-3)


def test_several_alleles_up_to_the_ends(key):
    sources = [SOURCE, *(changed(SOURCE, place) for place in (0, 2, 61, 119))]
    assert_finds(recover(key, encode(np.repeat(sources, [100, 50, 50, 50, 50]).tolist())), sources)


@pytest.mark.parametrize("is_first", [True, False])
def test_barcodes_at_an_end_are_no_flanks(key, is_first):
    sources = [code + SOURCE[10:] if is_first else SOURCE[10:] + code for code in random_strings(30, 10)]
    assert_finds(recover(key, illumina(sources, 20)), sources, 0.5)


def test_a_short_deletion(key):
    sources = [SOURCE, SOURCE[:50] + SOURCE[52:], *OTHERS[:20]]
    texts = noisy(np.repeat(sources, [150, 75] + [40] * 20), 0, 0, 0.003)
    assert_finds(recover(key, encode(texts)), sources, 0.5)


@pytest.mark.parametrize("seed", range(8))
def test_an_allele_of_a_twentieth(key, seed):
    rng = np.random.default_rng(seed)
    (source,), place, count = random_strings(1, 120, seed=seed), rng.integers(4, 112), rng.integers(1, 4)
    edits = changed(source, place), source[:place] + source[place + count :]
    sources = [source, [*edits, source[:place] + SOURCE[:count] + source[place:]][seed % 3]]
    assert_finds(recover(key, illumina(sources, [380, 20], seed)), sources, 0.5)


def test_a_library_of_barcodes(key):
    sources = sorted({SOURCE[:50] + code + SOURCE[70:] for code in random_strings(200, 10)})
    found = recover(key, illumina(sources, 20))
    is_right = np.isin(decode(found.strings), sources)
    assert is_right.sum() >= 0.99 * len(sources) and (found.confidence[~is_right] < 0.9).all()


def test_a_library_of_mutants(key):
    sources = [SOURCE, *(changed(SOURCE, place) for place in range(10, 110))]
    assert_finds(recover(key, illumina(sources, [400] + [30] * 100)), sources, 0.5)


def test_a_library_of_every_mutant(key):
    """Each site alone looks like errors at 1%, but those would leave more reads exact."""
    sources = sorted({SOURCE[:k] + base + SOURCE[k + 1 :] for k in range(120) for base in "ACGT"})
    counts = [1000 if text == SOURCE else 30 for text in sources]
    assert_finds(recover(key, encode(sources, qualities=["I" * 120] * 361, counts=counts)), sources)


def test_a_library_without_its_parent(key):
    sources = [changed(SOURCE, place) for place in range(0, 120, 3)]
    found = recover(key, encode(noisy(sources * 20, 0, 0, 0.006)))
    assert {*decode(found.strings)} - {SOURCE} == {*sources} and found.converged


def test_means_of_binned_qualities_do_not_bend_the_channel(key):
    found = recover(key, illumina(random_strings(300, 120), 4), length=120)
    # The scores state 0.0019 substitutions, which 144,000 bases show to 6%.
    assert found.channel.substitution_rate == pytest.approx(0.0019, rel=0.25)
    assert found.channel.insertion_rate + found.channel.deletion_rate < 1e-4


def test_qualities_count_both_ways(key):
    assert_finds(recover(key, with_a_score([1000, 30], 37)), [SOURCE, changed(SOURCE, 70)])
    found = recover(key, with_a_score([1000, 200], 12))
    assert (decode(found.strings), found.num_reads.tolist()) == ([SOURCE], [1200])


def test_confidence_covers_a_false_strand_and_a_hidden_one(key):
    """As its reads grow, a variant turns from errors into a strand. In between, neither answer is sure."""
    chances = []
    for count in range(1, 12):
        texts = noisy([SOURCE] * 50, 0, 0, 0.01) + noisy([changed(SOURCE, 70)] * count, 0, 0, 0.01, seed=1)
        found = recover(key, encode(texts), keep_doubtful=True)
        chances.append(found.confidence[1] if len(found.weights) > 1 else 1 - found.confidence[0])
    assert chances[0] < 0.05 and chances[-1] > 0.99
    assert (np.diff(chances) > -0.05).all() and (abs(np.array(chances) - 0.5) < 0.45).any()


@pytest.mark.parametrize("length", [None, 120])
def test_staggered_spacers_make_no_strands(key, length):
    sources, spacers = random_strings(3, 130, seed=5), [SOURCE[k : 2 * k] for k in range(7)]
    found = recover(key, illumina([(a + b)[:120] for a in spacers for b in sources], 20), length=length)
    assert len(found.weights) == 3 and found.num_reads.sum() >= 415
    assert sorted(text[:114] for text in decode(found.strings)) == sorted(text[:114] for text in sources)
    assert all(any(source.startswith(text) for source in sources) for text in decode(found.strings))


@pytest.mark.parametrize("size", [None, 3])
def test_dark_cycles_make_no_strands(key, size):
    dark = [SOURCE[:k] + "G" * (120 - k) for k in np.random.default_rng(0).integers(60, 111, 50)]
    found = recover(key, illumina([SOURCE, *dark], [200] + [1] * 50), size)
    assert (decode(found.strings), found.num_reads.tolist()) == ([SOURCE], [250])


def test_a_strand_may_end_in_poly_g(key):
    sources = [SOURCE[:100] + "G" * 20, OTHERS[0]]
    assert_finds(recover(key, illumina(sources, 40)), sources)


def test_long_reads_make_no_variants(key):
    sources = random_strings(2, 2000)
    found = recover(key, encode(noisy(sources * 10, 0.017, 0.017, 0.017)))
    assert found.num_reads.tolist() == [10, 10]
    # Ten such reads leave about one base in 10,000 in doubt, so the k-mers are compared.
    for text in decode(found.strings):
        kmers = [text[k : k + 50] for k in range(0, 1950, 50)]
        assert max(np.mean([kmer in source for kmer in kmers]) for source in sources) > 0.94
