"""Dark cycles: a two-colour sequencer reads G where a cluster has stopped shining."""

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, slices_of
from jaxsketch.strings._reads import is_nucleic
from jaxsketch.strings.strands._bounds import medians

# Another base costs so many G, so a tail has up to about one in eight.
_PENALTY, _SYMBOLS_AT_ONCE = 7, 2**18


def poly_g_tails(ragged: RaggedReads, shortest: int) -> np.ndarray:
    """The length of each read's tail, or 0 if it has fewer G than `shortest`, after the penalties."""
    tails = np.zeros(len(ragged), np.int32)
    if not is_nucleic(ragged.alphabet):
        return tails
    g, chosen = str(ragged.alphabet).upper().index("G"), np.flatnonzero(ragged.lengths >= shortest)
    ends = ragged.rows(chosen, shortest, ragged.lengths[chosen] - shortest)
    chosen = chosen[(ends != g).sum(1) <= 1]
    chosen = chosen[np.argsort(ragged.lengths[chosen], kind="stable")]
    for part in slices_of(ragged.lengths[chosen], _SYMBOLS_AT_ONCE):
        own, width = chosen[part], int(ragged.lengths[chosen[part.stop - 1]])
        scores = np.cumsum(
            np.where(ragged.rows(own, width, ragged.lengths[own] - width) == g, 1, -_PENALTY)[:, ::-1], 1
        )
        tails[own] = (scores.argmax(1) + 1) * (scores.max(1) >= shortest)
    return tails


def without_tails(ragged: RaggedReads, tails: np.ndarray) -> RaggedReads:
    spans = np.stack([0 * tails, ragged.lengths - tails], 1)
    return ragged.taken(np.arange(len(ragged)), None, spans) if tails.any() else ragged


def are_dark(tails: np.ndarray, counts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """A tail that most reads of a cluster have alike is their strand's own."""
    is_alike = abs(tails - medians(owners, tails, tails > 0)[owners]) <= 1
    return (2 * np.bincount(owners, counts * is_alike) <= np.bincount(owners, counts))[owners]
