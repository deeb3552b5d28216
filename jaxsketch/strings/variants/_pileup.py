"""The edits that reads of one strand share, and the groups of reads that may have another strand.

These are only proposals. `_model.py` accepts or refuses each.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.strings.variants._sites import Carriers, Rates, Sites, Text

# A read is a clean carrier by half if the edit gains this part of what it would at the usual quality.
_HALF = 0.4
# One read is never a variant. This leaves room for carriers that are a little doubtful.
FEWEST_CARRIERS = 1.5
# The odds of a group of reads are rough, so it is tried from these log-odds on.
_PROMISING = -2.0
# Edits nearer than this are often one burst of errors, or two ways to say the same.
_APART = 6
# Noisy reads hide an edit that they have, so one that this share of a group shows does not divide it.
_NEARLY_ALL = 0.7
# Any deep strand may hide a few reads of another, so only this share of them counts in full. And
# noisy reads always have pairs with one error, so only so many do.
_MATTERS, _READS_THAT_MATTER = 0.05, 5


class Supports(NamedTuple):
    """Edits of a read's strand that would make the read likelier, by this factor."""

    read: np.ndarray
    kind: np.ndarray
    place: np.ndarray
    factor: np.ndarray


class Proposal(NamedTuple):
    """Reads of a strand, and the edits that most of them show, as their places times 2q + 1 plus kinds."""

    strand: int
    reads: np.ndarray
    edits: tuple[int, ...]
    odds: float


class Pileup:
    """`labels` and `counts` are those of all reads, and `usual` has the rate of each kind of edit."""

    def __init__(
        self,
        sites: Sites,
        text: Text,
        labels: np.ndarray,
        counts: np.ndarray,
        supports: Supports,
        usual: np.ndarray,
    ) -> None:
        where = text.starts[labels[supports.read]] + supports.place
        ways = text.ways(where, supports.kind)
        read, kind, _, factor, where, ways = (part[ways > 0] for part in (*supports, where, ways))
        keys, site = np.unique(where * len(usual) + kind, return_inverse=True)
        self.text, self.counts, self.depths = text, counts, np.bincount(labels, counts, len(text.starts))

        def total(terms: np.ndarray) -> np.ndarray:
            return np.bincount(site, terms * counts[read], len(keys))

        clean = factor / (factor + _HALF / (usual[kind] * ways))
        where, kind = np.divmod(keys, len(usual))
        self.rates = Rates(sites, text, self.depths, usual, (where, kind, total(clean)))

        # A step of EM for each site's share of the reads.
        depth = self.depths[text.owners(where)]
        odds = factor * (total(factor / (1 + factor)) / depth)[site]
        count = total(carries := odds / (1 + odds))
        is_shared, errors = count > FEWEST_CARRIERS, np.exp(-total(carries * np.log(factor)) / count)
        self.where, self.kind, count, depth, errors = (
            a[is_shared] for a in (where, kind, count, depth, errors)
        )
        plain, rate, group = self.rates(self.where, self.kind)
        failure = self.rates.failure_odds(plain, rate, errors / plain)
        self.carriers = Carriers(count, depth, rate * errors / plain, group, 1.0, failure)
        self.evidence, self.strand = self.rates.evidence(self.carriers), text.owners(self.where)
        is_kept = (is_shared[site] & (carries > 0.5)).nonzero()
        self._site, self._read = (np.cumsum(is_shared) - 1)[site[is_kept]], read[is_kept]

    def odds(self, prior: float, has_length: bool) -> np.ndarray:
        """The log-odds of a variant with each edit, and with those further off that its carriers share."""
        from scipy.sparse import csr_array

        cost = edit_cost(self.text.lengths[self.strand], self.text.size, has_length)
        is_kept = self.evidence[self._site] > 0
        site, read = self._site[is_kept], self._read[is_kept]
        carried = csr_array((np.sqrt(self.counts[read]), (site, read)), (len(cost), len(self.counts)))
        both, sizes = (carried @ carried.T).tocoo(), np.bincount(site, self.counts[read], len(cost))
        a, b, shared = both.row, both.col, both.data
        elsewhere = (sizes[b] - shared) / np.maximum(self.carriers.depth[a] - sizes[a], 1)
        links = -shared * np.log(np.clip(elsewhere + 3 * self.carriers.rate[b], 0, 1)) - cost[b]
        is_first = np.diff(self.where, prepend=-_APART) > 0
        links *= (
            (shared > _NEARLY_ALL * sizes[a]) & (abs(self.where[a] - self.where[b]) >= _APART) & is_first[b]
        )
        links = np.bincount(a, np.maximum(links, 0), len(cost))
        # Strands of one length cannot differ by one insertion or deletion.
        is_possible = (self.kind < self.text.size) | (links > 0) | (not has_length)
        return np.where(is_possible, self.evidence + links + prior - cost, -np.inf)

    def doubts(self, odds: np.ndarray) -> np.ndarray:
        """For each strand, the odds of the variants that are not worth trying."""
        is_faint, weight = odds <= _PROMISING, mattering(self.carriers.reads / self.carriers.depth)
        weight *= np.minimum((self.carriers.reads - 1) / (_READS_THAT_MATTER - 1), 1) ** 2
        return np.bincount(self.strand[is_faint], (np.exp(odds) * weight)[is_faint], len(self.depths))

    def proposals(self, odds: np.ndarray) -> Iterator[Proposal]:
        """The leaves of a decision tree on the promising sites, for each strand."""
        is_kept = (odds > _PROMISING)[self._site]
        order = np.flatnonzero(is_kept)[np.argsort(self._site[is_kept], kind="stable")]
        sites, reads = self._site[order], self._read[order]
        is_carrier, totals = np.zeros(len(self.counts), bool), np.bincount(sites, self.counts[reads])
        strands, firsts = np.unique(self.strand[sites], return_index=True)
        waiting = list(
            zip(np.split(sites, firsts)[1:], np.split(reads, firsts)[1:], self.depths[strands], strict=True)
        )
        while waiting:
            sites, reads, depth = waiting.pop()
            own, firsts = np.unique(sites, return_index=True)
            if not len(own) or depth < 2:
                continue
            count = np.add.reduceat(self.counts[reads], firsts)
            surprise = count * (np.log(count / (depth * self.carriers.rate[own])) - 1)
            divides = (count >= 2) & (count <= _NEARLY_ALL * depth)
            divides &= (2 * count > totals[own]) | (surprise > math.log(len(totals) + 1000))
            if divides.any():
                best = np.argmax(np.where(divides, surprise, -np.inf))
                is_carrier[carriers := reads[sites == own[best]]] = True
                side, is_carrier[carriers] = is_carrier[reads], False
                waiting += [
                    (sites[side], reads[side], count[best]),
                    (sites[~side], reads[~side], depth - count[best]),
                ]
            elif (is_shown := (2 * count > depth) & (count >= 2)).any():
                shown, strand = own[is_shown], int(self.strand[own[0]])
                edits = (self.where[shown] - self.text.starts[strand]) * len(self.rates.usual) + self.kind[
                    shown
                ]
                members = np.unique(reads[np.isin(sites, shown)])
                yield Proposal(strand, members, tuple(edits.tolist()), float(odds[shown].max()))


def mattering(share: Any) -> Any:
    """How much a second strand with this share of the reads counts against the first's confidence."""
    return np.minimum(share / _MATTERS, 1) ** 2


def edit_cost(length: np.ndarray | int, size: int, has_length: bool) -> np.ndarray:
    """The description length of one edit."""
    return np.log((size - 1 if has_length else 1.5 * size) * np.maximum(length, 1))
