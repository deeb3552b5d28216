"""Which reads of a cluster are most like the others, from the short k-mers that they share."""

import itertools

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, slices_of

_KMERS_PER_POSITION = 32
_MOST_COMPARED = 1024
_SYMBOLS_IN_CACHE = 2**16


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
    chosen = np.flatnonzero((agreeing == 0) & (sizes > 1))
    # A sample is ample, and the order by digest is a random one.
    samples = [members[k][:_MOST_COMPARED] for k in chosen]
    widths = np.array([ragged.lengths[own].max() for own in samples], int)
    longest = np.ceil(np.log(_KMERS_PER_POSITION * (lengths[chosen] + 1)) / np.log(len(ragged.alphabet)))
    ks = np.maximum(1, np.minimum(longest, np.minimum(lengths[chosen] // 2, widths))).astype(int)
    for k in np.unique(ks).tolist():
        alike = np.flatnonzero(ks == k)
        for part in slices_of(
            np.minimum(sizes, _MOST_COMPARED)[chosen[alike]] * widths[alike], _SYMBOLS_IN_CACHE
        ):
            own = [samples[j] for j in alike[part]]
            # The samples are views of the members.
            for sample, ordered in zip(
                own, _most_central_first(ragged, own, lengths[chosen[alike[part]]], k), strict=True
            ):
                sample[:] = ordered
    return members, agreeing


def _most_central_first(
    ragged: RaggedReads, samples: list[np.ndarray], lengths: np.ndarray, k: int
) -> list[np.ndarray]:
    """An unrelated read comes last. Ties keep their order, which must favour no symbol: a channel that is
    fitted to pairs of reads would learn that bias."""
    reads, sizes, size = np.concatenate(samples), list(map(len, samples)), len(ragged.alphabet)
    owners, width = np.repeat(np.arange(len(samples)), sizes), ragged.lengths[reads].max()
    symbols, count = ragged.rows(reads, width), width - k + 1
    kmers, unknown = np.zeros((len(reads), count), np.int32), np.zeros((len(reads), count), symbols.dtype)
    for offset in range(k):
        kmers *= size
        kmers += symbols[:, offset : offset + count]
        unknown |= symbols[:, offset : offset + count]
    kmers = np.sort((kmers + 1) * (unknown >= 0), axis=1)
    kmers[:, 1:] *= kmers[:, 1:] != kmers[:, :-1]
    shared, ends = np.zeros(len(reads)), np.cumsum([0, *sizes]).tolist()
    for first, end in itertools.pairwise(ends):
        others = np.bincount((own := kmers[first:end]).ravel(), minlength=1)
        others[0] = 1
        shared[first:end] = others.take(own).sum(1) - count
    off = abs(ragged.lengths[reads] - lengths[owners])
    ordered = reads[np.lexsort((off, -shared / (lengths[owners] + off + 1), owners))]
    return [ordered[first:end] for first, end in itertools.pairwise(ends)]
