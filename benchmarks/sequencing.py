"""From raw reads to strands: a storage pool, shuffled nanopore reads, amplicons, variants, and growth."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import Result, timed
from benchmarks.isolated import in_own_process, peak_gigabytes
from benchmarks.problems import data_file
from benchmarks.strings import LENGTH, SKIPPED, nanopore, turned
from jaxsketch.cli import main
from jaxsketch.io import read_sequences
from jaxsketch.strings import Reads, consensus, decode, encode, recover

_DEEP, _PLANTED = 60, 0.15
# The peer's whole job, from the same file. pyabpoa takes the reads as CD-HIT turns them.
_PEER = """
import gzip, re, subprocess, sys, pyabpoa
source, folder = sys.argv[1:]
reads = gzip.open(source, "rt").read().splitlines()[1::4]
open(folder + "/reads", "w").writelines(f">{k}\\n{read}\\n" for k, read in enumerate(reads))
flags = "-c 0.9 -n 8 -T 2".split()
subprocess.run(["cd-hit-est", "-i", folder + "/reads", "-o", folder + "/found", *flags], check=True)
aligner, other = pyabpoa.msa_aligner(), str.maketrans("ACGT", "TGCA")
with open(folder + "/peer.fasta", "w") as out:
    for cluster in open(folder + "/found.clstr").read().split(">Cluster")[1:]:
        members = re.findall(r">(\\d+)\\.\\.\\. (at -)?", cluster)
        own = [reads[int(k)][::-1].translate(other) if flip else reads[int(k)] for k, flip in members]
        strand = aligner.msa(own, out_cons=True, out_msa=False).cons_seq[0] if own[1:] else own[0]
        out.write(f">\\n{strand}\\n")
"""


def _seconds(*command: object, cache: str = "off") -> float:
    start = time.perf_counter()
    environment = os.environ | {"JAXSKETCH_CACHE": cache}
    subprocess.run([sys.executable, *map(str, command)], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def run_recover(source: Path, output: str, *flags: object, cache: str = "off") -> tuple[list[str], float]:
    program = "import sys; from jaxsketch.cli import main; sys.exit(main())"
    seconds = _seconds("-c", program, "recover", source, "--output", output, *flags, cache=cache)
    return decode(read_sequences(output)), seconds


def _exact(found: list[str], truth: list[str] | np.ndarray) -> int:
    return len({*found, *map(turned, found)} & {*truth})


def storage(arguments: argparse.Namespace) -> Iterator[Result]:
    """The command on a raw Illumina pool, against CD-HIT and abPOA. Times are of whole processes."""
    source, strands = (data_file(arguments.data, f"pool/{name}.gz") for name in ("reads.fastq", "strands.fa"))
    if source is None or strands is None:
        yield Result("pool", "skipped: no pool/reads.fastq.gz and pool/strands.fa.gz under --data")
        return
    truth, has_peer = decode(read_sequences(strands)), shutil.which("cd-hit-est") is not None
    times: dict[str, list[float]] = {"first": [], "later": [], "peer": []}
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(3):
            for name in ("first", "later"):
                found, seconds = run_recover(
                    source, f"{folder}/a.fa", "--length", 200, cache=f"{folder}/{turn}"
                )
                times[name].append(seconds)
            times["peer"].append(_seconds("-c", _PEER, source, folder) if has_peer else np.nan)
        others = decode(read_sequences(f"{folder}/peer.fasta")) if has_peer else []
    exact = _exact(found, truth)
    measured = f"{exact:,} in {len(found):,} strings; the peer {_exact(others, truth):,} in {len(others):,}"
    yield Result(
        "exact strands", measured, "10,450 in at most 11,250", exact >= 10_450 and len(found) <= 11_250
    )
    first, later, peer = map(np.median, times.values())
    for name, own in (("an empty cache", first), ("programs kept", later)):
        measured = f"{own:.1f} s against {peer:.1f} s" if has_peer else f"{own:.1f} s; cd-hit-est is missing"
        yield Result(f"time, {name}", measured, "at most the peer's", bool(own <= peer) if has_peer else None)


def shuffled(arguments: argparse.Namespace) -> Iterator[Result]:
    """Ten nanopore reads of each strand, pooled and half of them turned, against the given clusters."""
    if (data := nanopore(arguments)) is None:
        yield SKIPPED
        return
    (clusters, truth), rng = data, np.random.default_rng(arguments.seed)
    given = _exact(decode(consensus([own[:10] for own in clusters], LENGTH).strings), truth) / len(truth)
    texts = rng.permutation(
        [turned(t) if rng.random() < 0.5 else t for c in clusters for t in decode(c[:10])]
    )
    flanked = [text.join("".join(rng.choice([*"ACGT"], n)) for n in rng.integers(5, 31, 2)) for text in texts]
    for name, reads, points in (("as they are", texts.tolist(), 1), ("with ragged flanks", flanked, 2)):
        found, seconds = timed(recover, jax.random.key(arguments.seed), encode(reads), None, LENGTH)
        share = _exact(decode(found.strings), truth) / len(truth)
        measured = f"{share:.1%} against {given:.1%}, in {len(found.weights):,} strings; {seconds:.0f} s"
        yield Result(name, measured, f"within {points} of 100", given - share <= points / 100)


def amplicons(arguments: argparse.Namespace) -> Iterator[Result]:
    """The command on nanopore reads of 16S genes, with an empty cache."""
    source, known = (data_file(arguments.data, f"amplicons/{n}.gz") for n in ("reads.fastq", "references.fa"))
    if source is None or known is None:
        yield Result("amplicons", "skipped: no amplicons/reads.fastq.gz and references.fa.gz under --data")
        return
    with tempfile.TemporaryDirectory() as folder:
        found, seconds = run_recover(source, f"{folder}/a.fa")
    references = [(text, turned(text)) for text in decode(read_sequences(known))]
    hits = [[k for k, both in enumerate(references) if any(own in t for t in both)] for own in found]
    right = [own[0] for own, text in zip(hits, found, strict=True) if own and len(text) > 1300]
    yield Result("reference variants", str(len(set(right))), "at least 17", len(set(right)) >= 17)
    yield Result(
        "right strings", f"{len(right)} of {len(found)}", "at least 95%", len(right) >= 0.95 * len(found)
    )
    yield Result("time", f"{seconds:.0f} s", "under 60 s", seconds < 60)


def _with_base(read: str, strand: str, place: int, base: str) -> str:
    """Where a cheapest alignment puts that place of the strand, unless the read has lost it."""
    symbols, steps = np.array([*read]), np.arange(len(read) + 1)
    table = [steps]
    for symbol in strand:
        row = np.append(table[-1][0] + 1, np.minimum(table[-1][1:] + 1, table[-1][:-1] + (symbols != symbol)))
        table.append(np.minimum.accumulate(row - steps) + steps)
    i, j, is_kept = len(strand), len(read), False
    while i > place:
        is_kept = j > 0 and table[i][j] == table[i - 1][j - 1] + (read[j - 1] != strand[i - 1])
        i, j = (i - 1, j - 1) if is_kept else (i - 1, j) if table[i][j] == table[i - 1][j] + 1 else (i, j - 1)
    return read[:j] + base + read[j + 1 :] if is_kept else read


def variants(arguments: argparse.Namespace) -> Iterator[Result]:
    """False variants in clusters of 60 reads or more, and a base that is planted in 15% of their reads."""
    if (data := nanopore(arguments)) is None:
        yield SKIPPED
        return
    (clusters, truth), rng, key = data, np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    plain = [decode(own) for own in clusters]
    deep, planted, wanted = [k for k, own in enumerate(plain) if len(own) >= _DEEP], list(plain), []
    for k in deep:
        place, strand = int(rng.integers(LENGTH)), str(truth[k])
        base = str(rng.choice([base for base in "ACGT" if base != strand[place]]))
        chosen = rng.permutation(len(plain[k])) < round(_PLANTED * len(plain[k]))
        planted[k] = [
            _with_base(t, strand, place, base) if c else t for t, c in zip(plain[k], chosen, strict=True)
        ]
        wanted.append(strand[:place] + base + strand[place + 1 :])

    for name, runs in (
        ("in the whole file", [range(len(plain))]),
        ("each cluster alone", [[k] for k in deep]),
    ):
        false, strings = -len(deep), set()
        for run in runs:
            origins = np.repeat(run, [len(plain[k]) for k in run])
            found = recover(key, encode([text for k in run for text in plain[k]]), None, LENGTH)
            false += sum(
                np.bincount(origins[found.labels == j]).argmax() in deep for j in range(len(found.weights))
            )
            strings |= {
                *decode(recover(key, encode([t for k in run for t in planted[k]]), None, LENGTH).strings)
            }
        hits = len(strings & {*wanted})
        yield Result(
            f"false, {name}", f"{false} in {len(deep)}", "at most one in ten", bool(false <= len(deep) / 10)
        )
        yield Result(f"planted, {name}", f"{hits} of {len(deep)}", "nine of ten", hits >= 0.9 * len(deep))


def _simulated(seed: int, count: int, rate: float) -> tuple[float, float, float]:
    """Seconds, gigabytes and the exact share, for ten reads on average of strands with primers."""
    rng = np.random.default_rng(seed)
    strands = rng.integers(4, size=(count // 10, 150), dtype=np.int8)
    strands[:, :20], strands[:, -20:] = strands[0, :20], strands[0, -20:]
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/reads", "wb") as file:
            for _ in range(count // 10_000):
                own = strands[rng.integers(len(strands), size=10_000)]
                own[::2] = 3 - own[::2, ::-1]
                own = np.where(rng.random(own.shape) < rate, (own + rng.integers(1, 4, own.shape)) % 4, own)
                # Before each symbol there is room for another, and after the last for the line's end.
                slots = np.stack([rng.integers(4, size=own.shape), own], 2).reshape(len(own), -1)
                is_used = rng.random(slots.shape) < np.tile([rate, 1 - rate], own.shape[1])
                text = np.pad(np.frombuffer(b"ACGT", np.uint8)[slots], ((0, 0), (0, 1)), constant_values=10)
                file.write(text[np.pad(is_used, ((0, 0), (0, 1)), constant_values=True)].tobytes())
        flags = ["recover", f"{folder}/reads", "--length", "150", "--output", f"{folder}/a.fa", "--no-cache"]
        seconds, peak = timed(main, flags)[1], peak_gigabytes()
        truth = decode(Reads(strands, np.full(len(strands), 150), "ACGT"))
        return seconds, peak, _exact(decode(read_sequences(f"{folder}/a.fa")), truth) / len(truth)


def million(arguments: argparse.Namespace) -> Iterator[Result]:
    """The command on a million simulated reads of 100,000 strands, against a tenth of both."""
    for name, rate in (("0.1%", 0.001), ("2%", 0.02)):
        small, large = (in_own_process(arguments, _simulated, count, rate) for count in (10**5, 10**6))
        measured = f"{large[0] / small[0]:.1f}x: {large[0]:.0f} s against {small[0]:.0f} s"
        measured += f"; exact {large[2]:.1%} and {small[2]:.1%}"
        yield Result(f"time, errors of {name}", measured, "at most 12x", large[0] <= 12 * small[0])
        yield Result(f"memory, errors of {name}", f"{large[1]:.2f} GB", "under 4 GB", large[1] < 4)
