"""Which reads of a cluster are most like the others, from the short k-mers that they share."""

import math

import numpy as np

from jaxsketch.strings._ragged import RaggedReads

_KMERS_PER_POSITION = 32
_MOST_COMPARED = 1024


def in_order(
    ragged: RaggedReads, digests: np.ndarray, owners: np.ndarray, lengths: np.ndarray, is_usable: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each cluster's usable reads, the most central first; and how many are equal, if most are."""
    keys = digests + owners.astype(np.uint64)
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    counts = counts[inverse] * is_usable
    order, firsts = np.lexsort((digests, -counts, owners)), np.searchsorted(owners, np.arange(len(lengths)))
    sizes, agreeing = np.maximum(np.bincount(owners, is_usable), 1).astype(int), counts[order[firsts]]
    has_missing = ragged.known() < ragged.lengths
    agreeing *= (2 * agreeing > sizes) & ~(has_missing | ragged.is_open.any(1))[order[firsts]]
    members = [
        order[first : first + size] for first, size in zip(firsts.tolist(), sizes.tolist(), strict=True)
    ]
    for k in np.flatnonzero((agreeing == 0) & (sizes > 1)):
        # A sample is ample, and the order by digest is a random one.
        sample, rest = np.split(members[k], [_MOST_COMPARED])
        members[k] = np.append(_most_central_first(ragged, sample, lengths[k]), rest)
    return members, agreeing


def _most_central_first(ragged: RaggedReads, reads: np.ndarray, length: int) -> np.ndarray:
    """An unrelated read comes last. Ties keep their order, which must favour no symbol: a channel that is
    fitted to pairs of reads would learn that bias."""
    size, width = len(ragged.alphabet), ragged.lengths[reads].max()
    k = max(1, min(math.ceil(math.log(_KMERS_PER_POSITION * (length + 1), size)), length // 2, width))
    symbols, count = ragged.rows(reads, width).astype(np.int64), width - k + 1
    kmers, is_whole = np.zeros((len(reads), count), np.int64), np.ones((len(reads), count), bool)
    for offset in range(k):
        kmers = kmers * size + symbols[:, offset : offset + count]
        is_whole &= symbols[:, offset : offset + count] >= 0
    kmers = np.sort(np.where(is_whole, kmers + 1, 0), axis=1)
    kmers[:, 1:][kmers[:, 1:] == kmers[:, :-1]] = 0
    others = np.bincount(kmers.ravel(), minlength=1) - 1
    others[0] = 0
    off = abs(ragged.lengths[reads] - length)
    shared = others[kmers].sum(1) / (length + off + 1)
    return reads[np.lexsort((off, -shared))]
