"""Consensus of real nanopore reads, population recovery, and mean decks."""

import argparse
import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Result, race, speedup, time_together, timed
from benchmarks.problems import data_file
from jaxsketch.io import read_clusters, read_sequences
from jaxsketch.strings import (
    Channel,
    Consensus,
    Population,
    Reads,
    consensus,
    decode,
    encode,
    estimate_deck,
    recover,
    total_variation,
)

LENGTH = 110
_WORD, _COMPLEMENTS = 16, str.maketrans("ACGT", "TGCA")
# By the number of reads used: the target, and the share measured for BBS 0.2.0.
_EXACT = {4: (0.75, 0.603), 6: (0.855, 0.832), 10: (0.955, 0.950), None: (0.982, 0.976)}
SKIPPED = Result("nanopore reads", "skipped: no reads/Clusters.txt and reads/Centers.txt under --data")


def turned(text: str) -> str:
    return text[::-1].translate(_COMPLEMENTS)


def nanopore(arguments: argparse.Namespace) -> tuple[list[Reads], np.ndarray] | None:
    clusters, centres = (data_file(arguments.data, f"reads/{name}.txt") for name in ("Clusters", "Centers"))
    if clusters is None or centres is None:
        return None
    return list(read_clusters(clusters)), np.array(decode(read_sequences(centres)))


def clusters(arguments: argparse.Namespace) -> Iterator[Result]:
    """Exact strands from the first reads of each cluster, their confidence, and time against abPOA."""
    import pyabpoa

    if (data := nanopore(arguments)) is None:
        yield SKIPPED
        return
    (reads, truth), aligner = data, pyabpoa.msa_aligner()

    def by_abpoa(texts: list[list[str]]) -> list[str]:
        return [aligner.msa(own, out_cons=True, out_msa=False).cons_seq[0] if own else "" for own in texts]

    calls = {
        "jaxsketch": lambda: consensus(reads, LENGTH),
        "abpoa": functools.partial(by_abpoa, list(map(decode, reads))),
    }
    times = time_together(calls, 3)
    ratio = float(np.median(np.divide(times["jaxsketch"].rounds, times["abpoa"].rounds)))
    measured = f"{ratio:.2f}x its time: {times['jaxsketch']} against {times['abpoa']}"
    yield Result("time, all reads", measured, "at most 4x abPOA's", ratio <= 4, speedup(1 / ratio, times))

    for count, (target, published) in _EXACT.items():
        name, first = f"{count or 'all'} reads", [own[:count] for own in reads]
        found = consensus(first, LENGTH)
        is_right, is_sure = np.array(decode(found.strings)) == truth, found.confidence > 0.99
        share, peer = float(is_right.mean()), np.mean(np.array(by_abpoa(list(map(decode, first)))) == truth)
        measured = f"{share:.1%}; abPOA {peer:.1%}, BBS {published:.1%}"
        measured += f"; mean confidence {found.confidence.mean():.1%}"
        yield Result(f"exact, {name}", measured, f"at least {target:.1%}", share >= target, {"share": share})
        right, sure = int(is_right[is_sure].sum()), int(is_sure.sum())
        yield Result(
            f"above 0.99, {name}",
            f"{right} of {sure} right",
            "at least 98%",
            sure > 0 and right >= 0.98 * sure,
        )

    found = consensus(reads)
    is_right = np.array(decode(found.strings)) == truth
    measured = f"{is_right.mean():.1%}; above 0.99, {is_right[found.confidence > 0.99].mean():.1%}"
    yield Result("all reads, length not given", measured)


def _illumina(arguments: argparse.Namespace) -> tuple[list[Reads], np.ndarray] | None:
    """The reads of a storage pool, turned and sorted by the words that they share with the true strands."""
    paths = [data_file(arguments.data, f"pool/{name}.gz") for name in ("reads.fastq", "strands.fa")]
    if paths[0] is None or paths[1] is None:
        return None
    reads, strands = (decode(read_sequences(path)) for path in paths)
    # The first and last 20 bases are primers.
    owners = {strand[i : i + _WORD]: k for k, strand in enumerate(strands) for i in range(20, 165, 4)}
    groups = collections.defaultdict(list)
    for read in reads:
        votes = collections.Counter(
            (owners[word], text)
            for text in (read, turned(read))
            for i in range(len(text))
            if (word := text[i : i + _WORD]) in owners
        )
        for (owner, text), _ in votes.most_common(1):
            groups[owner].append(text)
    return [encode(texts, "ACGT") for texts in groups.values()], np.array(strands)[list(groups)]


def confidence(arguments: argparse.Namespace) -> Iterator[Result]:
    """The mean confidence against the share of strands that are right, by the number of reads."""

    def compared(name: str, found: Consensus, truth: np.ndarray, chosen: Any = slice(None)) -> Result:
        right, mean = np.mean((decode(found.strings) == truth)[chosen]), found.confidence[chosen].mean()
        measured, is_met = f"{mean:.1%} against {right:.1%} right", bool(abs(mean - right) <= 0.05)
        return Result(name, measured, "within 5 points", is_met)

    if (data := nanopore(arguments)) is None:
        yield SKIPPED
    else:
        for count in (2, 4, 6, 10):
            yield compared(f"nanopore, {count}", consensus([own[:count] for own in data[0]], LENGTH), data[1])
    if (data := _illumina(arguments)) is None:
        yield Result("Illumina reads", "skipped: no pool/reads.fastq.gz and pool/strands.fa.gz under --data")
        return
    (reads, truth), length = data, len(data[1][0])
    whole, sizes = consensus(reads, length), np.array(list(map(len, reads)))
    for count in (1, 2, 3, 4):
        yield compared(f"Illumina, {count}, in the file", whole, truth, sizes == count)
        alone = consensus([own for own in reads if len(own) == count], length)
        yield compared(f"Illumina, {count}, alone", alone, truth[sizes == count])


def pools(arguments: argparse.Namespace) -> Iterator[Result]:
    """Strands recovered from the shuffled reads of five clusters of ten or more, in 40 pools."""
    if (data := nanopore(arguments)) is None:
        yield SKIPPED
        return
    (reads, truth), rng = data, np.random.default_rng(arguments.seed)
    large = rng.permutation([k for k, own in enumerate(reads) if len(own) >= 10])
    hits, seconds = [], []
    for key, chosen in zip(
        jax.random.split(jax.random.key(arguments.seed), 40), large[:200].reshape(-1, 5), strict=False
    ):
        pool = encode(rng.permutation([text for k in chosen for text in decode(reads[k])]).tolist(), "ACGT")
        found, taken = timed(recover, key, pool, 5, LENGTH)
        hits += np.isin(truth[chosen], decode(found.strings)).tolist()
        seconds.append(taken)
    measured = f"{sum(hits)} of {len(hits)}; median {np.median(seconds):.1f} s, first {seconds[0]:.1f} s"
    yield Result("pools of five", measured, "at least 90%", bool(np.mean(hits) >= 0.9))


def _sources(kind: str, size: int, length: int, rng: np.random.Generator) -> Reads:
    bits = rng.integers(2, size=(size, length))
    if kind == "two places apart":
        bits[1] = bits[0] ^ np.isin(np.arange(length), rng.choice(length, 2, replace=False))
    elif kind != "random":
        bits[0] = (np.arange(length) >= length // 2) * (kind == "halves")
        bits[1] = 1 - bits[0]
    return Reads(bits, np.full(size, length))


def populations(arguments: argparse.Namespace) -> Iterator[Result]:
    """Exact support and total variation below 0.05, through deletions at a rate that is not given."""
    settings = [
        ("random", 64, [0.4, 0.26, 0.2, 0.14], 0.2, 2000),
        ("random", 40, [0.86, 0.14], 0.3, 5000),
        ("two places apart", 64, [0.7, 0.3], 0.1, 2000),
        ("flat", 32, [0.5, 0.5], 0.5, 2000),
        ("halves", 32, [0.5, 0.5], 0.5, 2000),
    ]
    rng = np.random.default_rng(arguments.seed)
    for kind, length, weights, rate, count in settings:
        jax.clear_caches()
        good, distances, seconds = 0, [], []
        for for_reads, key in jax.random.split(jax.random.key(arguments.seed), (10, 2)):
            truth = Population(_sources(kind, len(weights), length, rng), weights)
            reads = jax.device_get(Channel(rate).sample(for_reads, truth, count))
            found, taken = timed(recover, key, reads, len(weights), length)
            seconds.append(taken)
            distances.append(float(total_variation(found, truth)))
            good += set(decode(found.strings)) == set(decode(truth.strings)) and distances[-1] < 0.05
        measured = (
            f"{good} of 10, distance at most {max(distances):.3f}; median {np.median(seconds):.1f} s, "
            f"longest {max(seconds):.1f} s with compilation"
        )
        yield Result(
            f"{kind}, n={length}, δ={rate}", measured, "9 of 10, under 30 s", good >= 9 and max(seconds) < 30
        )


def decks(arguments: argparse.Namespace) -> Iterator[Result]:
    """`estimate_deck`, standard errors included, against a Numba recursion in two threads."""
    from benchmarks.deck_tree import mean_deck

    rng = np.random.default_rng(arguments.seed)

    def bits(count: int, length: int) -> Reads:
        return Reads(rng.integers(2, size=(count, length), dtype=np.int32), np.full(count, length, np.int32))

    for k, count, target in ((12, 20_000, 1), (16, 2000, 2)):
        reads = bits(count, 64)
        ours, peer = (
            functools.partial(estimate_deck, reads, k),
            functools.partial(mean_deck, reads.symbols, k),
        )
        yield race(f"k={k}, {count:,} reads", ours, {"Numba": peer}, 9, target)
        error = float(np.max(abs(ours().value / peer() - 1)))
        yield Result(f"k={k}, agreement", f"{error:.1e}", "within 1e-4 in each entry", error < 1e-4)

    shapes = {"base": (10_000, 128), "reads": (40_000, 128), "length": (10_000, 512)}
    times = time_together(
        {name: functools.partial(estimate_deck, bits(*shape), 12) for name, shape in shapes.items()}, 5
    )
    for name in ("reads", "length"):
        ratio = times[name].warm / times["base"].warm
        yield Result(f"four times the {name}", f"{ratio:.1f}x the time", "linear: under 6x", ratio < 6)
