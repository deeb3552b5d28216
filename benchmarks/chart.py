"""Draw docs/speedups.png from the results of the headline groups: our speed over each peer's."""

import argparse
import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

# The group, its result, and the label. No group has run that call before, so its first time is a cold one.
ROWS = [
    ("sparse", "hutchinson", "Trace of a sparse graph, Hutchinson (matfree)"),
    ("sparse", "auto", "Trace of a sparse graph, default (matfree)"),
    ("dense", "hutchinson", "Trace of a dense matrix, Hutchinson (traceax)"),
    ("dense", "auto, i^-2", "Trace of a dense matrix that decays (matfree)"),
    ("logdet", "bcsstk08, scaled for it", "Log-determinant at equal error (matfree)"),
    ("countsketch", "the same under jit", "CountSketch, made and applied (SciPy)"),
    ("svd", "time", "Randomized SVD (scikit-learn)"),
    ("pca", "rank 50", "Sparse PCA (scikit-learn)"),
    ("lstsq", "time", "Least squares (SciPy)"),
    ("huber", "float64", "Huber regression (scikit-learn)"),
    ("l1", "float64", "ℓ1 regression (statsmodels)"),
    ("pursuit", "time", "Basis pursuit (spgl1)"),
    ("ratings", "ratings", "Predicting ratings (Surprise)"),
    ("robust", "10% hit by 50", "Robust PCA (rpca)"),
    ("nonnegative", "escalator", "NMF of a video (scikit-learn)"),
    ("counts", "rank 20, time", "NMF of word counts (scikit-learn)"),
    ("elimination", "rank, 500 x 500", "Rank over GF(251) (galois)"),
    ("decks", "k=12, 20,000 reads", "Mean k-deck (Numba)"),
    ("consensus", "time, all reads", "Consensus of nanopore reads (abPOA)"),
]


def speedups(details: dict[str, Any]) -> tuple[float, float]:
    """Once compiled, and at the first call. Each is against the peer's best setting."""
    timings = next(value for value in details.values() if isinstance(value, dict))
    first = {name: timing["warm"] + timing["compile"] for name, timing in timings.items()}
    ours = first.pop("jaxsketch")
    return details["speedup"], min(first.values()) / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, help="from python -m benchmarks --output")
    found = {
        (group, row["name"]): row["details"]
        for path in parser.parse_args().results
        for group, rows in json.loads(path.read_text())["results"].items()
        for row in rows
    }
    if missing := sorted({group for group, name, _ in ROWS if (group, name) not in found}):
        parser.error(f"no results for the groups {' '.join(missing)}")
    warm, cold, labels = zip(*sorted((*speedups(found[row[:2]]), row[2]) for row in ROWS), strict=True)

    figure, ax = plt.subplots(figsize=(9, 6.4), layout="constrained")
    places, colors = np.arange(len(labels)), np.where(np.array(warm) >= 1, "C0", "C1")
    ax.barh(places, np.array(warm) - 1, 0.62, left=1, color=colors)
    (dots,) = ax.plot(cold, places, "o", color="black", markerfacecolor="white", markersize=5)
    for place, ratio in zip(places, warm, strict=True):
        ax.text(1.1 * max(ratio, 1), place, f"{ratio:.2g}×", va="center")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="the peer's time over ours: right of 1, jaxsketch is faster")
    ax.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    ax.set_yticks(places, labels)
    ax.legend([ax.patches[-1], dots], ["once compiled", "the first call"], loc="lower right", frameon=False)
    wins = [sum(ratio > 1 for ratio in ratios) for ratios in (warm, cold)]
    figure.suptitle(
        f"Faster in {wins[0]} of {len(labels)} jobs once compiled, and in {wins[1]} at the first call"
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "speedups.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
