"""Simulated Illumina reads, and the two denoisers that people use on them."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsketch.io import read_sequences
from jaxsketch.strings import decode

PROFILES = ("binned", "fading", "overstated", "unscored", "clean")

# As in its tutorial. With two files, reads are truncated where those of the mock community get poor.
_DADA2 = """
suppressMessages(library(dada2))
files <- commandArgs(TRUE); folder <- files[1]; files <- files[-1]
denoised <- function(f) {
  errors <- tryCatch(learnErrors(f, multithread = 2), error = function(e) NULL)
  if (is.null(errors)) errors <- learnErrors(f, multithread = 2, errorEstimationFunction = noqualErrfun)
  dada(f, errors, multithread = 2)
}
if (length(files) == 2) {
  f <- file.path(folder, c("f.gz", "r.gz"))
  filterAndTrim(files[1], f[1], files[2], f[2], truncLen = c(240, 160), maxEE = c(2, 2))
  found <- removeBimeraDenovo(makeSequenceTable(mergePairs(denoised(f[1]), f[1], denoised(f[2]), f[2])))
} else found <- denoised(files)
writeLines(getSequences(found), file.path(folder, "found"))
"""


def random_bases(rng: np.random.Generator, length: int) -> str:
    return "".join(rng.choice([*"ACGT"], length))


def substituted(rng: np.random.Generator, text: str, place: int) -> str:
    return text[:place] + rng.choice([base for base in "ACGT" if base != text[place]]) + text[place + 1 :]


def sequenced(
    rng: np.random.Generator, strands: Sequence[str], depths: Sequence[int] | int, profile: str
) -> tuple[list[str], list[str] | None]:
    """Shuffled reads with their lines of qualities.

    - binned: scores 37, 25 and 11 in shares 0.93, 0.05 and 0.02, with errors to match.
    - fading: from about 38 down to 24 along the read, with poor reads and poor cycles.
    - overstated: binned, with further transitions at 10⁻³ that vary by site, and a few indels.
    - unscored: 0.3% substitutions and no scores.
    - clean: no errors, and all scores 40.
    """
    width = max(map(len, strands)) + 1
    cycles, sites = rng.normal(0, 1.5, width), 1e-3 * rng.lognormal(-0.125, 0.5, width)
    reads, lines = [], []
    for k in rng.permutation(np.repeat(np.arange(len(strands)), depths)):
        symbols = np.searchsorted(
            np.frombuffer(b"ACGT", np.uint8), np.frombuffer(strands[k].encode(), np.uint8)
        )
        if profile == "overstated" and rng.random() < 1e-4 * width:
            place = rng.integers(len(symbols))
            symbols = (
                np.delete(symbols, place)
                if rng.random() < 0.7
                else np.insert(symbols, place, rng.integers(4))
            )
        n = len(symbols)
        if profile == "fading":
            mean = 38 - 14 * (np.arange(n) / width) ** 3 + cycles[:n] + rng.normal(0, 2)
            scores = np.clip(mean - rng.exponential(12, n) * (rng.random(n) < 0.08), 2, 41).astype(int)
        else:
            scores = (
                np.full(n, 40) if profile == "clean" else rng.choice([37, 25, 11], n, p=[0.93, 0.05, 0.02])
            )
        rates = {"clean": 0, "unscored": 3e-3}.get(profile, 10 ** (-scores / 10))
        symbols = symbols ^ 2 * (rng.random(n) < sites[:n] * (profile == "overstated"))
        symbols = (symbols + (rng.random(n) < rates) * rng.integers(1, 4, n)) % 4
        reads.append(np.frombuffer(b"ACGT", np.uint8)[symbols].tobytes().decode())
        lines.append((scores + 33).astype(np.uint8).tobytes().decode())
    return reads, None if profile == "unscored" else lines


def write_fastq(path: Path, reads: Sequence[str], lines: Sequence[str] | None) -> None:
    lines = lines or [":" * len(read) for read in reads]
    path.write_text(
        "".join(f"@{k}\n{read}\n+\n{line}\n" for k, (read, line) in enumerate(zip(reads, lines, strict=True)))
    )


def unoise(*files: Path) -> tuple[list[str], float] | None:
    """VSEARCH's UNOISE3 on one file or on pairs, and its seconds; or None where it is absent."""
    if shutil.which("vsearch") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        steps: list[list[object]] = [
            [
                "--fastq_mergepairs",
                files[0],
                "--reverse",
                files[-1],
                "--fastq_maxee",
                1,
                "--fastaout",
                "reads",
            ]
            if files[1:]
            else ["--fastq_filter", files[0], "--fastaout", "reads"],
            ["--derep_fulllength", "reads", "--sizeout", "--output", "distinct"],
            ["--cluster_unoise", "distinct", "--sizein", "--sizeout", "--centroids", "found"],
        ]
        steps += [["--uchime3_denovo", "found", "--nonchimeras", "pure"]] * len(files[1:])
        start = time.perf_counter()
        for step in steps:
            subprocess.run(["vsearch", *map(str, step)], check=True, capture_output=True, cwd=folder)
        seconds, found = time.perf_counter() - start, Path(folder, str(steps[-1][-1]))
        return decode(read_sequences(found)) if found.stat().st_size else [], seconds


def dada2(*files: Path) -> tuple[list[str], float] | None:
    """The same for DADA2."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "script.R")).write_text(_DADA2)
        start = time.perf_counter()
        done = subprocess.run(
            ["Rscript", script, folder, *files], check=False, capture_output=True, text=True
        )
        if "no package called" in done.stderr:
            return None
        done.check_returncode()
        return Path(folder, "found").read_text().split(), time.perf_counter() - start
