"""Two classical ways to reconstruct one string from its reads through the deletion channel, on the host."""

import numpy as np

from jaxsketch.strings._reads import Reads

# Each of up to this many least-squares fits fixes a run of positions.
_MOST_FITS = 64


def by_majority(reads: Reads, length: int) -> np.ndarray:
    """Bitwise majority alignment: the reads vote on their next symbols, and those that won move on.

    Batu, Kannan, Khanna and McGregor, "Reconstructing Strings from Random Traces".
    """
    symbols, size = np.pad(reads.symbols, ((0, 0), (0, 1))), reads.alphabet_size
    lanes, places, string = np.arange(len(reads)), np.zeros(len(reads), int), np.zeros(length, np.int32)
    for t in range(length):
        votes, is_open = symbols[lanes, places], places < reads.lengths
        string[t] = np.bincount(votes[is_open & (votes >= 0)], minlength=size).argmax()
        places += is_open & ((votes == string[t]) | (votes < 0))
    return string


def by_means(reads: Reads, length: int, deletion_rate: float) -> np.ndarray:
    """Mean-based reconstruction: only the frequency of each symbol at each place of the reads is used.

    Source position t lands at place j with the chance (1 − δ) Binomial(j; t, 1 − δ), so the frequencies are
    linear in the string. Bounded least squares is sure of the first open positions, which are then fixed in
    turn.
    """
    from scipy.optimize import lsq_linear
    from scipy.stats import binom

    size, places = reads.alphabet_size, np.arange(length)
    counts = np.zeros((length, size))
    for j, column in enumerate(reads.symbols.T[:length]):
        seen = np.bincount(column[j < reads.lengths] + 1, minlength=size + 1)
        counts[j] = seen[1:] + seen[0] / size
    landing = (1 - deletion_rate) * binom.pmf(places[:, None], places, 1 - deletion_rate)
    # Given that a place is filled, which removes the noise of the lengths.
    filled = counts.sum(1, keepdims=True)
    design = np.sqrt(filled) * landing / np.maximum(landing.sum(1, keepdims=True), 1e-300)
    targets = counts / np.sqrt(np.maximum(filled, 1))

    string, run = np.zeros(length, np.int32), -(-length // _MOST_FITS)
    for start in range(0, length, run):
        rests = (targets - design[:, :start] @ (string[:start, None] == np.arange(size))).T
        fits = [lsq_linear(design[:, start:], rest, (0, 1), "bvls").x[:run] for rest in rests]
        string[start : start + run] = np.argmax(fits, 0)
    return string
