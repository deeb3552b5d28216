"""The strands of its family that a read may be a copy of, by the k-mers in which they differ."""

from collections.abc import Sequence

import numpy as np

from jaxsketch.strings._minhash import kmer_length
from jaxsketch.strings._ragged import RaggedReads, ragged_from_rows, slices_of

_NEAREST = 2
# A k-mer that more strands have tells little, and costs much.
_MOST_STRANDS = 64
_BASE, _BITS, _SYMBOLS_AT_ONCE = np.uint32(0x9E3779B1), 22, 2**20


def nearest(
    ragged: RaggedReads,
    reads: np.ndarray,
    of_reads: np.ndarray,
    strands: Sequence[np.ndarray],
    of_strands: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a read and a strand. `of_reads` and `of_strands` have their families, of two strands or more.

    The distance counts the k-mers that only a minority of the family's strands have, which makes it sparse.
    """
    from scipy.sparse import csr_array

    known, sizes = ragged_from_rows(strands, ragged.alphabet), np.bincount(of_strands)
    k = kmer_length(known, 256 * known.lengths.max())
    kmers, owners = _kmers(known, of_strands, k)
    kmers, owners = np.divmod(np.unique(kmers.astype(np.int64) * len(known) + owners), len(known))
    _, inverse, counts = np.unique(kmers, return_inverse=True, return_counts=True)
    is_rare = counts[inverse] <= np.minimum(sizes[of_strands[owners]] // 2, _MOST_STRANDS)
    rare, rows = np.unique(kmers[is_rare], return_inverse=True)
    table = csr_array((np.ones(len(rows), np.float32), (rows, owners[is_rare])), (len(rare) + 1, len(known)))
    rarities, rare, may_be_rare = table.sum(0), np.append(rare, [2**32]), np.zeros(2**_BITS, bool)
    may_be_rare[rare[:-1] >> 32 - _BITS] = True
    # Without a hit, the nearest strands are those with the fewest rare k-mers.
    order, firsts = np.lexsort((rarities, of_strands)), np.cumsum(sizes) - sizes
    found = []
    for part in slices_of(ragged.lengths[reads], _SYMBOLS_AT_ONCE):
        family, count = of_reads[part], part.stop - part.start
        kmers, owners = _kmers(ragged.taken(reads[part]), family, k)
        kmers, owners = kmers[is_rare := may_be_rare[kmers >> 32 - _BITS]], owners[is_rare]
        columns = np.searchsorted(rare, kmers)
        own = csr_array(((rare[columns] == kmers) * np.float32(1), (owners, columns)), (count, len(rare)))
        central = order[firsts[family, None] + np.arange(_NEAREST)].ravel()
        plain = csr_array(
            (np.full(len(central), 1e-3), (np.arange(len(central)) // _NEAREST, central)), (count, len(known))
        )
        hits = (own.minimum(1) @ table + plain).tocoo()
        distances = np.where(
            of_strands[hits.col] == family[hits.row], rarities[hits.col] - 2 * hits.data, np.inf
        )
        ranked = np.lexsort((distances, hits.row))
        chosen = ranked[
            np.searchsorted(hits.row[ranked], np.arange(count))[:, None] + np.arange(_NEAREST)
        ].ravel()
        found.append([reads[part][hits.row[chosen]], hits.col[chosen]])
    first, second = np.hstack(found)
    return first, second


def _kmers(ragged: RaggedReads, families: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Hashed with their families, and whose each is."""
    owners = np.repeat(np.arange(len(ragged), dtype=np.int32), ragged.lengths)
    count, symbols = max(len(owners) - k + 1, 0), ragged.symbols.astype(np.uint32)
    kmers = families.astype(np.uint32)[owners[:count]] * _BASE
    for offset in range(k):
        kmers += symbols[offset : offset + count]
        kmers *= _BASE
    is_whole = owners[:count] == owners[k - 1 :]
    return kmers[is_whole], owners[:count][is_whole]
