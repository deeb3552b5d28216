"""The Bayes factor of each strand of a mixture against errors, less its description length."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsketch.strings.variants._differences import MOST_EDITS, differences
from jaxsketch.strings.variants._pileup import FEWEST_CARRIERS, edit_cost
from jaxsketch.strings.variants._sites import Carriers, Rates

# Errors come in bursts: within so many symbols of one, another has at least this chance.
_BURST, _FOLLOWING = 3, 0.3
# Reads that have one error are poor, and so much likelier to have another.
_POOR = 2.0


class Verdicts(NamedTuple):
    """For each strand: the log-odds that it is real, but for the prior; and its nearest, so many edits off.

    A strand that is alone has infinite odds. One that is heavier than its nearest is no variant.
    """

    odds: np.ndarray
    parents: np.ndarray
    edits: np.ndarray
    is_variant: np.ndarray


def judged(
    rates: Rates,
    strings: Sequence[np.ndarray],
    weights: np.ndarray,
    reads: np.ndarray,
    strands: np.ndarray,
    copies: np.ndarray,
    has_length: bool,
) -> Verdicts:
    """From the expected copies of pairs of a read and a strand. `weights` are their sums by strand."""
    count = len(weights)
    odds, edits = np.full(count, np.inf), np.zeros(count, int)
    parents, surprise = _rivals(reads, strands, copies, count)
    chosen = np.flatnonzero(parents != np.arange(count))
    scripts = {k: differences(strings[parents[k]], strings[k], rates.text.size) for k in chosen.tolist()}
    edits[chosen] = [MOST_EDITS + 1 if own is None else len(own.inner) for own in scripts.values()]
    rows = [
        (k, edit.kind, edit.place, is_inner)
        for k, own in scripts.items()
        if own is not None
        for is_inner in (True, False)
        for edit in own[not is_inner]
    ]
    owner, kind, place, is_inner = np.array(rows, int).reshape(-1, 4).T
    plain, rate, group = rates(rates.text.starts[parents[owner]] + place, kind)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(owner, terms, count)

    # The reads' qualities, as the factor by which they make each edit likelier than the channel does.
    poorness = np.exp(
        (-surprise - np.log(weights[parents] + 1e-9) - total(np.log(plain)))
        / np.maximum(total(owner >= 0), 1)
    )
    is_first = np.diff(owner, prepend=-1) > 0
    is_near = ~is_first & (np.diff(place, prepend=0) <= _BURST)
    failure = rates.failure_odds(plain, rate, poorness[owner])
    rate = np.maximum(rate * poorness[owner] * np.where(is_first, 1, _POOR), _FOLLOWING * is_near)
    costs = np.where(
        is_near,
        edit_cost(_BURST, rates.text.size, False),
        edit_cost(rates.text.lengths[owner], rates.text.size, has_length),
    )
    near = np.flatnonzero(total(is_inner))
    carriers = Carriers(
        weights[near],
        weights[near] + weights[parents[near]],
        np.exp(total(is_inner * np.log(np.minimum(rate, 1))))[near],
        group[np.searchsorted(owner, near)],
        total(is_inner * ~is_near)[near],
        total(is_inner * failure)[near],
    )
    odds[near] = rates.evidence(carriers) - total(is_inner * costs)[near]
    is_variant = (weights < weights[parents]) | ((weights == weights[parents]) & (parents < np.arange(count)))
    # An overhang makes no strand, nor does a lone read.
    odds[is_variant & (edits == 0)] = -math.inf
    odds[chosen[weights[chosen] < FEWEST_CARRIERS]] = -math.inf
    return Verdicts(odds, parents, edits, is_variant)


def _rivals(
    reads: np.ndarray, strands: np.ndarray, copies: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each strand's nearest, or itself; and the mean log-odds of its reads against all other strands.

    The odds are for each copy of the strand, so they are minus the log of the reads that others would give.
    """
    from scipy.sparse import csr_array

    weights, order = np.bincount(strands, copies, count), np.lexsort((-copies, reads))
    reads, strands, copies = reads[order], strands[order], copies[order]
    is_best = np.diff(reads, prepend=-1) > 0
    best = np.flatnonzero(is_best)[np.cumsum(is_best) - 1]
    # The rest is summed apart from the best, beside which it would vanish.
    rest = np.bincount(best, copies * ~is_best, len(reads))[best]
    others = np.where(is_best, rest, copies[best] + np.maximum(rest - copies, 0))
    following = np.minimum(best + 1, len(reads) - 1)
    rivals, shares = strands[np.where(is_best, following, best)], copies * (others > 0)
    logs = np.log(np.maximum(copies, 1e-300)) - np.log(np.maximum(others * weights[strands], 1e-300))
    seen = np.bincount(strands, shares, count)
    votes = csr_array((shares, (strands, rivals)), (count, count))
    parents = np.where(seen > 0, votes.argmax(1), np.arange(count))
    return parents, np.bincount(strands, shares * logs, count) / np.maximum(seen, 1e-300)
