"""Chimeras: strands that are exactly the start of one more abundant strand and the end of another."""

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, slices_of

# A chimera arises late in a PCR, so each parent has at least this multiple of its reads.
_SKEW, _SYMBOLS_AT_ONCE = 2, 2**20
# Fewer symbols are shared by chance.
_SHORTEST = 12


def are_chimeras(strands: RaggedReads, counts: np.ndarray, is_two_way: bool) -> np.ndarray:
    """The parents with the longest common prefix and suffix are next to a strand in lexicographic order."""
    own = np.arange(len(strands))
    if len(strands) < 3:
        return own < 0
    sources = np.tile(own, 1 + is_two_way)
    forwards = strands.taken(sources, np.arange(len(sources)) >= len(strands))
    # All of it reversed: each string backwards, and the last one first.
    lengths, ends = forwards.lengths, forwards.starts + forwards.lengths
    backwards = RaggedReads(
        np.roll(forwards.symbols[::-1], -1),
        None,
        lengths,
        ends[-1] - ends,
        forwards.is_open,
        strands.alphabet,
        sources,
    )
    (head, left), (tail, right) = (
        _longest_start(side, counts[sources], len(own)) for side in (forwards, backwards)
    )
    chosen = np.flatnonzero(
        (head + tail >= lengths[own])
        & (np.maximum(head, tail) < lengths[own])
        & (np.minimum(head, tail) >= _SHORTEST)
    )
    length, first, second = lengths[chosen], left[chosen], right[chosen]
    # An insertion or a deletion also leaves a parent's start and end.
    is_edit = head[chosen] + _common(backwards, chosen, first) >= np.minimum(length, lengths[first])
    is_edit |= tail[chosen] + _common(forwards, chosen, second) >= np.minimum(length, lengths[second])
    return np.isin(own, chosen[~is_edit])


def _longest_start(strings: RaggedReads, counts: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """For the first `number` strings: the longest prefix shared with a possible parent, and that parent."""
    text, spans = (
        strings.symbols.tobytes(),
        zip(strings.starts.tolist(), strings.lengths.tolist(), strict=True),
    )
    keys = [
        text[start * strings.symbols.itemsize : (start + n) * strings.symbols.itemsize] for start, n in spans
    ]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    ranks, ordered, sides = np.argsort(order), counts[order], np.full((2, number), -1)
    for count in np.unique(counts[counts * _SKEW <= counts.max()]):
        own, parents = np.flatnonzero(counts[:number] == count), np.flatnonzero(ordered >= _SKEW * count)
        after = np.searchsorted(parents, ranks[own])
        sides[:, own] = order[parents[np.clip([after - 1, after], 0, len(parents) - 1)]]
    chosen, found = np.flatnonzero(sides[0] >= 0), np.zeros((2, number), int)
    found[:, chosen] = [_common(strings, chosen, side[chosen]) for side in sides]
    return found.max(0), np.choose(found.argmax(0), sides)


def _common(strings: RaggedReads, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The length of each pair's common prefix."""
    found = np.zeros(len(first), int)
    for part in slices_of(np.full(len(first), width := int(strings.lengths.max()) + 1), _SYMBOLS_AT_ONCE):
        a, b = (strings.rows(side[part], width) for side in (first, second))
        found[part] = ((a != b) | (a < 0)).argmax(1)
    return found
