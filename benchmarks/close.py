"""Close strands: pairs of alleles, libraries of barcodes and of mutants, and a mock community."""

import argparse
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import Result, timed
from benchmarks.illumina import PROFILES, dada2, random_bases, sequenced, substituted, unoise, write_fastq
from benchmarks.problems import data_file
from benchmarks.sequencing import run_recover
from benchmarks.strings import turned
from jaxsketch.io import read_sequences
from jaxsketch.strings import Channel, Population, decode, encode, recover

_RUNS, _LIBRARIES, _SURE, _CUT = 300, 10, 0.9, 230
_PEERS = {"UNOISE3": unoise, "DADA2": dada2}

Case = tuple[list[str], list[str], list[str] | None]


def two_alleles(rng: np.random.Generator) -> Case:
    """The strands, of which the first two are close; the reads; and their qualities."""
    length = int(rng.choice([60, 120, 150, 250, 400]))
    first = second = random_bases(rng, length)
    while (
        first.startswith(second)
        or first.endswith(second)
        or second.startswith(first)
        or second.endswith(first)
    ):
        # A third of the edits are near an end.
        place = int(rng.integers(length) if rng.random() < 2 / 3 else rng.integers(-4, 4) % length)
        count, kind = int(rng.integers(1, 4)), rng.integers(4)
        second = (
            substituted(rng, first, place)
            if kind < 2
            else first[:place]
            + (first[place + count :] if kind == 2 else random_bases(rng, count) + first[place:])
        )
    fewer, others = int(rng.choice([20, 20, 30, 100])), int(rng.choice([0, 0, 5, 30]))
    depths = [fewer * int(rng.choice([1, 3, 19])), fewer, *rng.integers(10, 100, others)]
    strands = [first, second, *(random_bases(rng, length) for _ in range(others))]
    return strands, *sequenced(rng, strands, depths, str(rng.choice(PROFILES)))


def barcodes(rng: np.random.Generator, profile: str, count: int = 200, depth: int = 20) -> Case:
    head, tail = random_bases(rng, 50), random_bases(rng, 50)
    strands = sorted({head + random_bases(rng, 10) + tail for _ in range(count)})
    return strands, *sequenced(rng, strands, depth, profile)


def mutants(rng: np.random.Generator, profile: str, count: int = 100, length: int = 150) -> Case:
    strands = [random_bases(rng, length)]
    while len(strands) <= count:
        strands += {substituted(rng, strands[0], int(rng.integers(length)))} - {*strands}
    return strands, *sequenced(rng, strands, [400] + [30] * count, profile)


def _recovered(seed: int, case: Case) -> tuple[set[str], int, Population]:
    """The strands that are found, and how many false ones are sure."""
    found = recover(jax.random.key(seed), encode(case[1], qualities=case[2]))
    strings = decode(found.strings)
    false = sum(
        text not in case[0] for text, chance in zip(strings, found.confidence, strict=True) if chance > _SURE
    )
    return {*strings} & {*case[0]}, false, found


def _by_peers(case: Case) -> dict[str, set[str] | None]:
    with tempfile.TemporaryDirectory() as folder:
        write_fastq(path := Path(folder, "reads.fastq"), *case[1:])
        return {name: None if (own := peer(path)) is None else {*own[0]} for name, peer in _PEERS.items()}


def alleles(arguments: argparse.Namespace) -> Iterator[Result]:
    """Two strands one substitution or short indel apart, of 20 reads or more, alone or among others."""
    hits, false = 0, 0
    peers: dict[str, list[bool]] = {name: [] for name in _PEERS}
    for run in range(_RUNS):
        case = two_alleles(np.random.default_rng([arguments.seed, run]))
        right, wrong, _ = _recovered(run, case)
        hits, false = hits + ({*case[0][:2]} <= right), false + wrong
        # DADA2 takes ten seconds to start.
        for name, own in _by_peers(case).items() if run % 15 == 0 else ():
            peers[name] += [] if own is None else [{*case[0][:2]} <= own]
    beside = "; ".join(
        f"{name} {sum(own)} of {len(own)}" if own else f"{name} skipped" for name, own in peers.items()
    )
    yield Result("both found", f"{hits} of {_RUNS}; {beside}", "98%", hits >= 0.98 * _RUNS)
    yield Result(f"false strands above {_SURE}", f"{false} in all")


def libraries(arguments: argparse.Namespace) -> Iterator[Result]:
    """200 barcodes of 10 bases with 20 reads each, and 100 mutants of one base with 30 each."""
    for make, target in ((barcodes, 0.99), (mutants, 96 / 101)):
        shares, false = [], 0
        for run in range(_LIBRARIES):
            case = make(np.random.default_rng([arguments.seed, run]), PROFILES[run % len(PROFILES)])
            right, wrong, _ = _recovered(run, case)
            shares.append(len(right) / len(case[0]))
            false += wrong
            if not run:
                scores = {
                    name: "skipped" if own is None else len(own & {*case[0]})
                    for name, own in _by_peers(case).items()
                }
                beside = "; ".join(f"{name} {score}" for name, score in scores.items())
                yield Result(f"{make.__name__}, binned", f"{len(right)} of {len(case[0])}; {beside}")
        measured = f"at least {min(shares):.1%} in {_LIBRARIES} runs; {false} false above {_SURE}"
        is_met = min(shares) >= target and not (false and make is barcodes)
        yield Result(make.__name__, measured, f"{target:.0%}" + ", none false" * (make is barcodes), is_met)


def long_reads(arguments: argparse.Namespace) -> Iterator[Result]:
    """Two strands of 10,000 bases, with ten reads each and 5% of errors."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    strands = [random_bases(rng, 10_000) for _ in range(2)]
    reads = Channel(0.017, 0.017, 0.017).sample(key, encode(strands * 10))
    found, seconds = timed(recover, key, reads)
    strings = decode(found.strings)
    measured = f"{len(strings)}, of which {len({*strings} & {*strands})} exact; {seconds:.0f} s"
    yield Result("strands", measured, "2", len(strings) == 2)


def mock(arguments: argparse.Namespace) -> Iterator[Result]:
    """The command on MiSeq pairs of a mock community. Times are of whole processes, with an empty cache."""
    names = ("reads_R1.fastq", "reads_R2.fastq", "references.fa")
    forward, reverse, known = (data_file(arguments.data, f"mock/{name}.gz") for name in names)
    if forward is None or reverse is None or known is None:
        yield Result(
            "mock", "skipped: no mock/reads_R1.fastq.gz, reads_R2.fastq.gz and references.fa.gz under --data"
        )
        return
    genes = "|".join(both for text in decode(read_sequences(known)) for both in (text, turned(text)))
    runs: dict[str, list[tuple[list[str], float] | None]] = {"jaxsketch": [], **{name: [] for name in _PEERS}}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(3):
            found, seconds = run_recover(forward, f"{folder}/a.fa", "--reverse", reverse)
            headers = re.findall(">.*", Path(folder, "a.fa").read_text())
            runs["jaxsketch"].append(
                ([t for t, h in zip(found, headers, strict=True) if "chimera" not in h], seconds)
            )
            for name, peer in _PEERS.items():
                runs[name].append(peer(forward.resolve(), reverse.resolve()))
    # Each variant that ten forward reads are exactly the start of, once their poor ends are cut.
    exact = [text[:_CUT] for text in decode(read_sequences(forward)) if text[:_CUT] in genes]
    starts, counts = np.unique(exact, return_counts=True)
    wanted, times = {*starts[counts >= 10].tolist()}, {}
    for name, own in runs.items():
        if own[0] is None:
            yield Result(name, "skipped: it is not installed")
            continue
        right, times[name] = (
            [text for text in own[0][0] if text in genes],
            float(np.median([run[1] for run in own if run])),
        )
        hits, others = len(wanted & {text[:_CUT] for text in right}), len(own[0][0]) - len(right)
        measured = f"{hits} of {len(wanted)} variants, {others} other unflagged strings, {times[name]:.1f} s"
        is_ours = name == "jaxsketch"
        yield Result(
            name,
            measured,
            "all, and at most 1" * is_ours,
            hits == len(wanted) and others <= 1 if is_ours else None,
        )
    if "DADA2" in times:
        ratio = times["DADA2"] / times["jaxsketch"]
        yield Result("speed against DADA2", f"{ratio:.2f}x", "at least 1x", ratio >= 1)
