"""Which reads of a cluster are most like the others, from the short words that they share."""

import math
import zlib

import numpy as np

from jaxsketch.strings._reads import Reads, is_inside

_WORDS_PER_POSITION = 32


def most_central_first(reads: Reads, length: int) -> np.ndarray:
    """The numbers of the reads. An unrelated read comes last, and the order given does not matter."""
    size = reads.alphabet_size
    k = max(1, min(math.ceil(math.log(_WORDS_PER_POSITION * (length + 1), size)), length // 2, reads.width))
    symbols = np.where(is_inside(reads), reads.symbols, -1).astype(np.int64)
    count = max(0, reads.width - k + 1)
    words, is_whole = np.zeros((len(reads), count), np.int64), np.ones((len(reads), count), bool)
    for offset in range(k):
        words = words * size + symbols[:, offset : offset + count]
        is_whole &= symbols[:, offset : offset + count] >= 0
    words = np.sort(np.where(is_whole, words + 1, 0), axis=1)
    words[:, 1:][words[:, 1:] == words[:, :-1]] = 0
    others = np.bincount(words.ravel(), minlength=1) - 1
    others[0] = 0
    off = abs(reads.lengths - length)
    shared = others[words].sum(1) / (length + off + 1)
    # Ties must favour no symbol, or a channel fitted to pairs of reads would learn that bias.
    digest = [zlib.crc32(row[:size].tobytes()) for row, size in zip(symbols, reads.lengths, strict=True)]
    return np.lexsort((digest, off, -shared))
