"""Reads turned by their primers, and cut to what lies between them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsketch.strings._pile import Pile, joined, piled, slices_of
from jaxsketch.strings._reads import Alphabet, encode, is_nucleic
from jaxsketch.strings.alignment._overlap import Pairs, overlaps

# A primer starts within about so many symbols of a read's end.
_REACH = 128
SHORTEST = 10
# It is found if its alignment has this share of the full score, or this score.
_SHARE, _AMPLE = 0.45, 16
_FEWEST_FOUND = 0.1


def as_primers(texts: Sequence[str], alphabet: Alphabet) -> "Primers":
    texts = [texts] if isinstance(texts, str) else list(texts)
    if not is_nucleic(alphabet):
        raise ValueError(f"primers are for DNA or RNA, not for alphabet={alphabet!r}.")
    if not 1 <= len(texts) <= 2 or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"primers={texts!r} must be the forward and the reverse primer, as text.")
    base = "U" if "U" in str(alphabet).upper() else "T"
    try:
        bases = [
            text.strip().upper().replace("U", base).replace("T", base).replace("I", "N") for text in texts
        ]
        pile = piled([encode(bases, alphabet)])
    except ValueError:
        raise ValueError(f"primers={texts!r} may hold only bases and IUPAC codes.") from None
    if pile.known().min() < SHORTEST:
        raise ValueError(f"primers={texts!r} must each have {SHORTEST} known bases or more.")
    return Primers(pile)


@dataclasses.dataclass
class Primers:
    """The reverse one may be given as it is ordered, or as the strand has it. The first reads show which."""

    pile: Pile
    is_checked: bool = False

    def trimmed(self, pile: Pile) -> tuple[Pile, np.ndarray]:
        """And which reads were turned. An end without its primer stays as it is."""
        turns, spans = self.spans(pile)
        return pile.taken(np.arange(len(pile)), turns, spans), turns

    def spans(self, pile: Pile) -> tuple[np.ndarray, np.ndarray]:
        """Which reads to turn, and what then lies between the primers."""
        if not self.is_checked and len(pile):
            self._check(pile.taken(np.arange(0, len(pile), 1 + len(pile) // 1000)))
        turns, spans = np.zeros(len(pile), bool), np.zeros((len(pile), 2), np.int32)
        for part in slices_of(np.full(len(pile), _REACH), 2**22):
            numbers = np.arange(part.start, part.stop)
            scores, cuts = self._found(pile, numbers, self.pile)
            # Forwards, the first primer opens the read and the second its reverse complement.
            totals = [scores[turn, 0] + scores[1 - turn, 1:].sum(0) for turn in (0, 1)]
            turns[part] = turn = totals[1] > totals[0]
            spans[part, 0] = np.where(turn, cuts[1, 0], cuts[0, 0])
            spans[part, 1] = pile.lengths[part] - np.where(turn, cuts[0, 1:].sum(0), cuts[1, 1:].sum(0))
        return turns, spans

    def _check(self, sample: Pile) -> None:
        count = len(self.pile)
        both = self.pile.taken(np.tile(np.arange(count), 2), np.arange(2 * count) >= count)
        shares = (self._found(sample, np.arange(len(sample)), both)[0] > 0).any(0).mean(1).reshape(2, count)
        if shares.max(0).min() < _FEWEST_FOUND:
            which = ("forward", "reverse")[shares.max(0).argmin()]
            raise ValueError(
                f"The {which} primer is at the end of only {shares.max(0).min():.0%} of the reads; "
                "check it, or leave the primers out if the reads are trimmed."
            )
        self.pile, self.is_checked = self.pile.taken(np.arange(count), shares[1] > shares[0]), True

    @staticmethod
    def _found(pile: Pile, numbers: np.ndarray, primers: Pile) -> tuple[np.ndarray, np.ndarray]:
        """(direction, primer, read) each: the score at the read's start and where the primer ends, or 0."""
        reads = np.tile(numbers, 2)
        spans = np.tile([0, _REACH + primers.lengths.max()], (len(reads), 1))
        heads = dataclasses.replace(pile, qualities=None).taken(
            reads, np.arange(len(reads)) >= len(numbers), spans
        )
        first, second = (part.ravel() for part in np.meshgrid(np.arange(len(reads)), np.arange(len(primers))))
        pairs = Pairs(first, len(reads) + second, first < 0, 0 * first + _REACH // 2 - SHORTEST)
        found = overlaps(joined([heads, primers]), pairs, _REACH)
        ends = found.in_first[:, 1] + primers.lengths[second] - found.in_second[:, 1]
        is_found = found.scores >= np.clip(_SHARE * primers.known()[second], SHORTEST - 1, _AMPLE)
        # In a short read, the other end is within reach too.
        is_found &= found.in_first.sum(1) < pile.lengths[reads][first]
        scores, ends = (
            (part * is_found).reshape(len(primers), 2, -1).swapaxes(0, 1) for part in (found.scores, ends)
        )
        return scores, ends
