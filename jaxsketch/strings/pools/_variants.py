"""Edits that some reads of a cluster share, weighed against the errors that reads share.

Sequencers err again and again at the same places. So the rate of a site's error is log-normal around that of
other sites with the same context, and a variant must stand out from that. Edits far apart that the same reads
carry support each other.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.strings._events import Events
from jaxsketch.strings.strands._clusters import Clusters

# A variant needs so many reads; or two, if it has three edits and the cluster is shallow.
FEWEST_CARRIERS, SHALLOW = 3, 20
# A read carries an edit by half if that gains this part of what a clean copy of it would.
_HALF = 0.4
_LEAST_FACTOR = 2.0
# Beforehand: a cluster of so many reads has one variant, and a smaller one far fewer; and its further edits.
_DEEP, _FURTHER = 50, 2.0
# The spread of a site's log-rate where its context is well known, and what is added where it is not: for
# transitions, other replacements, insertions, deletions, and symbols of a large alphabet with one digit.
_SPREAD, _UNKNOWN_SPREAD = 0.5, np.array([0.8, 0.4, 0.8, 0.8, 0.8])
# A coarser context counts for so many errors in a finer one, and a site for so many reads at most.
_TRUST, _MOST_READS = 2.0, 100
# A context is the symbol, its run, and the neighbours at these distances, from coarse to fine.
_NEIGHBOURS, _LONGEST_RUN = (1, -1, 2, -2), 6
_NUM_CONTEXTS = 5 * 5 * 5 ** len(_NEIGHBOURS)
_NORMAL, _SHARES = np.linspace(-3, 6, 28), np.geomspace(0.005, 0.7, 24)
_MOST_SCANNED = 4096
# Reads that share one error are so much likelier to have another.
_POOR = 3.0
_MOST_SITES, _APART, _CARRIED = 48, 10, 0.85


class Variant(NamedTuple):
    """The log-odds that it is real, the members that seem to carry it, and if it has several edits."""

    odds: float
    carriers: np.ndarray
    is_linked: bool


class _Sites(NamedTuple):
    """Each edit that some read supports."""

    kind: np.ndarray
    carried: np.ndarray
    depth: np.ndarray
    context: np.ndarray


@dataclasses.dataclass
class Caller:
    """Remembers the errors of the clusters without variants, by context and kind of edit.

    `is_independent` says that the user has given a channel whose reads share no errors but by chance.
    """

    is_independent: bool
    errors: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((_NUM_CONTEXTS, 9)))
    trials: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(_NUM_CONTEXTS))

    def __call__(
        self, clusters: Clusters, chosen: Sequence[int], events: Events, rates: np.ndarray
    ) -> dict[int, Variant]:
        """The likeliest variant of each chosen cluster that more likely has one than not."""
        from scipy.sparse import coo_array

        if not len(chosen):
            return {}
        q, strings = clusters.size, [clusters.strings[k] for k in chosen]
        strides = [1 + (len(clusters.members[k]) - 1) // _MOST_SCANNED for k in chosen]
        jobs = [
            clusters.job(k, clusters.members[k][::n], rates) for k, n in zip(chosen, strides, strict=True)
        ]
        supports = clusters.scorer.supports(events, jobs, _LEAST_FACTOR)
        owner = np.repeat(np.arange(len(chosen)), [own.shape[1] for own in supports])
        (read, kind, place), factor = np.hstack(supports)[:3].astype(int), np.hstack(supports)[3]

        # Three unknown symbols lie between the strings.
        text = np.concatenate([part for string in strings for part in ([-1] * 3, string)] + [[-1] * 3])
        lengths, depths = np.array(list(map(len, strings))), np.array([len(job.reads) for job in jobs])
        starts = np.cumsum(lengths + 3) - lengths
        where = starts[owner] + np.minimum(place, lengths[owner])
        symbol, sort = np.where(kind < 2 * q, kind % q, text[where]), kind // q
        # An edit must change something, and be the leftmost that does the same.
        is_new = np.where(sort == 0, symbol != text[where], symbol != text[where - 1])
        is_new &= place < lengths[owner] + (sort == 1)
        usual = np.maximum(rates[::-1], 1e-4) / [q - 1, q, 1]
        weights = (factor / (factor + _HALF / usual[sort]))[is_new]
        keys, site = np.unique((where * (2 * q + 1) + kind)[is_new], return_inverse=True)
        carried = coo_array((weights, (site, read[is_new])), (len(keys), depths.max())).tocsr()

        (where, kind), contexts = np.divmod(keys, 2 * q + 1), _contexts(text)
        cluster = np.searchsorted(starts, where, "right") - 1
        kind = kind // q * 4 + kind % q % 4
        sites = _Sites(kind, carried.sum(1), depths[cluster], contexts[where])
        # Each place counts for its cluster's reads.
        places, seen = np.repeat(np.arange(len(chosen)), lengths + 3), np.minimum(depths, _MOST_READS)
        trials = seen[places] * (text[3:] >= 0)
        expected, spread, errors = self._rates(sites, np.bincount(contexts[3:], trials, _NUM_CONTEXTS), usual)

        odds, found = np.full(len(keys), -np.inf), {}
        some = np.flatnonzero(sites.carried > 1.2)
        odds[some] = _against_errors(sites.carried[some], sites.depth[some], expected[some], spread[some])
        for j in np.unique(cluster[odds > 0]).tolist():
            first, last = np.searchsorted(cluster, [j, j + 1])
            best = first + np.argsort(-odds[first:last], kind="stable")[:_MOST_SITES]
            best = best[odds[best] > -np.inf]
            # Strings of one length cannot differ by one insertion or deletion, and reads that were chosen
            # by their length have them in pairs.
            may_stand_alone = (kind[best] < 4) | (clusters.length is None)
            own = (
                where[best],
                odds[best],
                expected[best],
                may_stand_alone,
                carried[best].toarray()[:, : depths[j]],
            )
            variant = _likeliest(
                *own, carried[first:last], (q - 1 if clusters.length else 2 * q) * lengths[j]
            )
            if variant.odds > 0:
                carriers = np.zeros(len(clusters.members[chosen[j]]), bool)
                carriers[:: strides[j]] = variant.carriers
                found[chosen[j]] = variant._replace(carriers=carriers)
        is_plain = ~np.isin(chosen, list(found))
        np.add.at(self.errors, (sites.context, kind), errors * is_plain[cluster])
        self.trials += np.bincount(contexts[3:], trials * is_plain[places], _NUM_CONTEXTS)
        return found

    def _rates(self, sites: _Sites, trials: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each site's rate from all others, the spread of its logarithm, and the errors it counts for."""
        trials, seen = trials + self.trials, np.minimum(sites.depth, _MOST_READS)
        rates = usual[sites.kind // 4]
        # Real variants must not raise the rates much.
        own = np.minimum(sites.carried * seen / sites.depth, 2 + 30 * rates * seen)
        errors = self.errors.copy()
        np.add.at(errors, (sites.context, sites.kind), own)

        # The coarsest groups are transitions, other replacements, insertions and deletions.
        symbols, kinds = np.arange(_NUM_CONTEXTS)[:, None] * 5 // _NUM_CONTEXTS, np.arange(9)
        groups = np.where(kinds < 4, np.where(symbols == kinds, 4, symbols ^ kinds != 2), kinds // 4 + 1)
        group = groups[sites.context, sites.kind]
        levels = [
            tuple(
                np.bincount(groups.ravel(), x.ravel())[group] for x in (errors, 0 * errors + trials[:, None])
            )
        ]
        for width in 5 ** np.arange(len(_NEIGHBOURS), -1, -1):
            coarse = sites.context // width
            levels.append(
                (
                    errors.reshape(-1, width, 9).sum(1)[coarse, sites.kind],
                    trials.reshape(-1, width).sum(1)[coarse],
                )
            )
        leanings = []
        for count, tried in levels:
            trust, tried = _TRUST / rates, np.maximum(tried - seen, 0)
            rates = (np.maximum(count - own, 0) + _TRUST) / (tried + trust)
            leanings.append(trust / (tried + trust))
        return (
            rates,
            np.sqrt(_SPREAD**2 + _UNKNOWN_SPREAD[group] ** 2 * leanings[3])
            / (3 if self.is_independent else 1),
            own,
        )


def _contexts(text: np.ndarray) -> np.ndarray:
    digits, runs, is_run = np.where(text < 0, 4, text % 4), np.ones(len(text), int), text >= 0
    for step in range(1, _LONGEST_RUN):
        runs += (is_run := is_run & (np.roll(text, -step) == text))
    contexts = 5 * digits + np.maximum(runs - 2, 0)
    for step in _NEIGHBOURS:
        contexts = 5 * contexts + np.roll(digits, -step)
    return contexts


def _binomial(count: np.ndarray, depth: np.ndarray, rates: np.ndarray) -> np.ndarray:
    rates = np.minimum(rates, 0.95)
    return count * np.log(rates) + (depth - count) * np.log1p(-rates)


def _against_errors(
    count: np.ndarray, depth: np.ndarray, rates: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """The log of the Bayes factor for a variant at each site."""
    count, depth, rates, spread = (part[:, None] for part in (count, depth, rates, spread))
    weights = -(_NORMAL**2) / 2 - np.logaddexp.reduce(-(_NORMAL**2) / 2)
    as_errors = _binomial(count, depth, rates * np.exp(spread * _NORMAL - spread**2 / 2)) + weights
    as_variant = _binomial(count, depth, rates + _SHARES) + np.log(np.sqrt(_SHARES) / np.sqrt(_SHARES).sum())
    return np.logaddexp.reduce(as_variant, 1) - np.logaddexp.reduce(as_errors, 1)


def _likeliest(
    places: np.ndarray,
    odds: np.ndarray,
    rates: np.ndarray,
    may_stand_alone: np.ndarray,
    weights: np.ndarray,
    every: Any,
    num_edits: int,
) -> Variant:
    """From a cluster's best sites with their (sites, reads) weights, and the weights of `every` site."""
    depth, carries = weights.shape[1], weights > 0.5
    sizes, totals = carries.sum(1, keepdims=True), weights.sum(1)
    # Poor reads share errors more often. Those that no other read has show how poor each is.
    private = every[every.sum(1) <= 1.2].sum(0)[:depth] + 1
    poorness = np.maximum(carries @ private[:, None] / private.mean() / np.maximum(sizes, 1), 1)
    # Entry (a, b): whether the carriers of a have b as a rule, or as often as any read.
    inside, anywhere = carries @ weights.T, np.maximum(totals / depth, rates)
    outside = np.maximum((totals - inside) / np.maximum(depth - sizes, 1), rates)
    rest = _binomial(totals - inside, depth - sizes, outside)
    as_linked = rest + _binomial(inside, sizes, np.array(_CARRIED))
    as_poor = rest + _binomial(inside, sizes, outside * poorness * _POOR)
    # A few reads cannot show that a site errs far more often than its context does.
    as_errors = np.maximum(
        as_poor, _binomial(totals, depth, anywhere if depth >= 10 else np.minimum(anywhere, 5 * rates))
    )
    links = np.logaddexp(0, as_linked - as_errors + math.log(_FURTHER / num_edits))
    # Edits near each other are often one burst of errors, so only the best of them counts.
    is_near = abs(places[:, None] - places) < _APART
    links *= ~is_near & ~np.tril(is_near, -1).any(1)
    is_linked = links > 1
    odds = odds + links.sum(1) + math.log(min(1, depth / _DEEP) ** 2 / num_edits)
    is_enough = (sizes[:, 0] >= FEWEST_CARRIERS) | (
        (sizes[:, 0] == 2) & (is_linked.sum(1) >= 2) & (depth <= SHALLOW)
    )
    odds = np.where(is_enough & (may_stand_alone | (is_linked.sum(1) >= 2)), odds, -np.inf)
    is_linked[best := odds.argmax(), best] = True
    return Variant(float(odds[best]), weights[is_linked[best]].mean(0) > 0.4, bool(is_linked[best].sum() > 1))
