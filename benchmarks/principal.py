"""PCA against scikit-learn, and PCA and least squares on a file that is larger than their memory."""

import functools
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxsketch as js
from benchmarks.harness import Result, race, timed
from benchmarks.isolated import in_own_process

_FILE_SHAPES, _BLOCK = ((1_500_000, 1000), (150_000, 10_000)), 10**7


def _counts(seed: int) -> scipy.sparse.csr_array:
    """Words by Zipf's law. Each document prefers the words of one of 200 topics."""
    rng, (n, d), count = np.random.default_rng(seed), (100_000, 20_000), 2_000_000
    chances, rows = 1 / (np.arange(d) + 100), rng.integers(n, size=count)
    words, topics = rng.choice(d, count, p=chances / chances.sum()), rng.integers(200, size=n)
    columns = np.where(rng.random(count) < 0.5, words, (words + 97 * topics[rows]) % d)
    return scipy.sparse.csr_array(
        (np.ones(count, np.float32), (rows.astype("i"), columns.astype("i"))), (n, d)
    )


def sparse(arguments: Namespace) -> Iterator[Result]:
    """Rank 50. The peer gets the loosest tolerance at which its variances are within 1e-3."""
    from sklearn.decomposition import PCA

    A, key = _counts(arguments.seed), jax.random.key(arguments.seed)
    exact = PCA(50, svd_solver="arpack", random_state=0).fit(A.astype(float))

    def peer(tol: float) -> PCA:
        return PCA(50, svd_solver="arpack", tol=tol, random_state=0).fit(A)

    def error(variances: np.ndarray) -> float:
        return float(np.abs(variances / exact.explained_variance_ - 1).max())

    tol = next(
        tol for tol in (0.5, 0.3, 0.2, 0.1, 0.05, 0.01, 0) if error(peer(tol).explained_variance_) <= 1e-3
    )
    peers = {f"scikit-learn at tol={tol}": functools.partial(peer, tol)}
    yield race("rank 50", lambda: js.spectral.pca(key, A, 50), peers, 5, 2)
    found = js.spectral.pca(key, A, 50)
    ours = error(found.explained_variance)
    cosines = [
        np.abs(np.sum(np.asarray(components) * exact.components_, axis=1)).min()
        for components in (found.components, peer(tol).components_)
    ]
    measured = f"{ours:.1e}; least cosine {cosines[0]:.5f}, against {cosines[1]:.5f}"
    yield Result("error of the variances", measured, "within 1e-3", ours <= 1e-3)


def _write(path: Path, shape: tuple[int, int], seed: int) -> None:
    """Independent columns, whose variances are 1, 1/2, 1/3, ..."""
    rng, (n, d) = np.random.default_rng(seed), shape
    with path.open("wb") as file:
        for _ in range(n * d // _BLOCK):
            block = rng.random((_BLOCK // d, d), np.float32)
            (block * np.sqrt(12 / np.arange(1, d + 1, dtype=np.float32))).tofile(file)


def _on_file(seed: int, path: Path, shape: tuple[int, int], job: str) -> tuple[float, float, float]:
    """The seconds, an error, and the most memory that was not a file's, by Linux's count every 10 ms."""
    A, key, peak = np.memmap(path, np.float32, "r", shape=shape), jax.random.key(seed), [0.0]

    def watch() -> None:
        while True:
            lines = Path("/proc/self/status").read_text().splitlines()
            peak[0] = max(
                peak[0], 1024e-9 * next(int(line.split()[1]) for line in lines if "RssAnon" in line)
            )
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    if job == "lstsq":
        found, seconds = timed(js.lstsq, key, A, A[:, :3] @ np.float32([1, 2, 3]))
        return seconds, float(np.abs(found.x - np.pad([1, 2, 3], (0, shape[1] - 3))).max()), peak[0]
    blocks = (A[at : at + 1000] for at in range(0, shape[0], 1000))
    found, seconds = timed(js.spectral.pca, key, A if job == "pca" else blocks, 20)
    return seconds, float(np.abs(found.explained_variance * np.arange(1, 21) - 1).max()), peak[0]


def disk(arguments: Namespace) -> Iterator[Result]:
    """6 GB of float32 in a temporary file. The variances' error includes sampling's, about 2 / √rows."""
    for shape, jobs in zip(_FILE_SHAPES, (("pca", "lstsq"), ("pca", "pca, read once")), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder, "rows"), shape, arguments.seed)
            for job in jobs:
                seconds, error, gigabytes = in_own_process(arguments, _on_file, path, shape, job)
                measured = f"{gigabytes:.2f} GB, {seconds:.0f} s cold, error {error:.1e}"
                yield Result(
                    f"{job}, {shape[1]:,} columns", measured, "under 1.5 GB", gigabytes < 1.5 and error < 0.02
                )
