"""Reads oriented by their primers, and cut to what lies between them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, as_ragged, joined, slices_of
from jaxsketch.strings._reads import Alphabet, encode, is_nucleic
from jaxsketch.strings.alignment._smith_waterman import Pairs, overlaps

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
        ragged = as_ragged([encode(bases, alphabet)])
    except ValueError:
        raise ValueError(f"primers={texts!r} may hold only bases and IUPAC codes.") from None
    if ragged.known().min() < SHORTEST:
        raise ValueError(f"primers={texts!r} must each have {SHORTEST} known bases or more.")
    return Primers(ragged)


@dataclasses.dataclass
class Primers:
    """The reverse one may be given as it is ordered, or as the strand has it. The first reads show which."""

    ragged: RaggedReads
    is_checked: bool = False

    def trimmed(self, ragged: RaggedReads) -> tuple[RaggedReads, np.ndarray]:
        """And which reads were reverse-complemented. An end without its primer stays as it is."""
        is_reverse, spans = self.spans(ragged)
        return ragged.taken(np.arange(len(ragged)), is_reverse, spans), is_reverse

    def spans(self, ragged: RaggedReads) -> tuple[np.ndarray, np.ndarray]:
        """Which reads to reverse-complement, and what then lies between the primers."""
        if not self.is_checked and len(ragged):
            self._check(ragged.taken(np.arange(0, len(ragged), 1 + len(ragged) // 1000)))
        is_reverse, spans = np.zeros(len(ragged), bool), np.zeros((len(ragged), 2), np.int32)
        for part in slices_of(np.full(len(ragged), _REACH), 2**22):
            numbers = np.arange(part.start, part.stop)
            scores, cuts = self._found(ragged, numbers, self.ragged)
            # Forwards, the first primer opens the read and the second its reverse complement.
            totals = [scores[turn, 0] + scores[1 - turn, 1:].sum(0) for turn in (0, 1)]
            is_reverse[part] = turn = totals[1] > totals[0]
            spans[part, 0] = np.where(turn, cuts[1, 0], cuts[0, 0])
            spans[part, 1] = ragged.lengths[part] - np.where(turn, cuts[0, 1:].sum(0), cuts[1, 1:].sum(0))
        return is_reverse, spans

    def _check(self, sample: RaggedReads) -> None:
        count = len(self.ragged)
        both = self.ragged.taken(np.tile(np.arange(count), 2), np.arange(2 * count) >= count)
        shares = (self._found(sample, np.arange(len(sample)), both)[0] > 0).any(0).mean(1).reshape(2, count)
        if shares.max(0).min() < _FEWEST_FOUND:
            which = ("forward", "reverse")[shares.max(0).argmin()]
            raise ValueError(
                f"The {which} primer is at the end of only {shares.max(0).min():.0%} of the reads; "
                "check it, or leave the primers out if the reads are trimmed."
            )
        self.ragged, self.is_checked = self.ragged.taken(np.arange(count), shares[1] > shares[0]), True

    @staticmethod
    def _found(
        ragged: RaggedReads, numbers: np.ndarray, primers: RaggedReads
    ) -> tuple[np.ndarray, np.ndarray]:
        """(direction, primer, read) each: the score at the read's start and where the primer ends, or 0."""
        reads = np.tile(numbers, 2)
        spans = np.tile([0, _REACH + primers.lengths.max()], (len(reads), 1))
        heads = dataclasses.replace(ragged, qualities=None).taken(
            reads, np.arange(len(reads)) >= len(numbers), spans
        )
        first, second = (part.ravel() for part in np.meshgrid(np.arange(len(reads)), np.arange(len(primers))))
        pairs = Pairs(first, len(reads) + second, first < 0, 0 * first + _REACH // 2 - SHORTEST)
        found = overlaps(joined([heads, primers]), pairs, _REACH)
        ends = found.in_first[:, 1] + primers.lengths[second] - found.in_second[:, 1]
        is_found = found.scores >= np.clip(_SHARE * primers.known()[second], SHORTEST - 1, _AMPLE)
        # In a short read, the other end is within reach too.
        is_found &= found.in_first.sum(1) < ragged.lengths[reads][first]
        scores, ends = (
            (part * is_found).reshape(len(primers), 2, -1).swapaxes(0, 1) for part in (found.scores, ends)
        )
        return scores, ends
