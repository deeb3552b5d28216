"""The prior on each site's rate of errors, and the evidence that reads which agree there are no errors.

A site is one edit of one strand. Sequencers err again and again at the same places, so its rate is log-normal
around what the channel and its context predict. Both the contexts and the spread are learned from the other
sites, by empirical Bayes: no site vouches for its own rate.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A context is the symbol, its run, and two neighbours on either side.
_LONGEST_RUN, _GAP = 6, 3
# A coarser context counts for so many errors in a finer one. A site counts for one expected error at most,
# and for this multiple of it, so that variants do not raise the rates much.
_TRUST, _MOST_EXCESS = 4.0, 30.0
# The deepest strands teach, up to so many sites; or to fewer, once they are shallow.
_MOST_SITES, _FEWER_SITES, _SHALLOW = 2**20, 2**16, 16
# The grids of the hyperparameters, each with its log-prior. There is one of each for transitions, other
# replacements, insertions and deletions. A scale below 1 says that unsplit variants inflate the channel.
_SPREADS, _SPREAD_PRIOR = np.array([0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3]), np.log([2, 2, 2, 2, 1, 0.2, 0.01])
_SCALES = 2.0 ** -np.arange(9)
_SHARES = np.array([1e-4, 3e-3, 0.05, 0.3])
_PRIOR = -3.0 * (_SCALES < 1)[:, None, None] + _SPREAD_PRIOR[:, None] - np.arange(len(_SHARES))
# The Beta laws of a variant's share of the reads, and of the rate at a site where base calling fails.
_VARIANT, _FAILURE = (0.5, 1.0), (0.5, 2.0)
# The chance of such a site is (e / this) ** that, where e is the chance of the error that qualities warn of.
# It outweighs a variant up to about Phred 15.
_FAILING, _STEEPNESS = 0.05, 4
_NODES = 9


class Text:
    """Strands end to end, with unknown symbols between them. A site is a place `where` and a kind of edit."""

    def __init__(self, strands: Sequence[np.ndarray], size: int) -> None:
        gap = np.full(_GAP, -1, np.int32)
        self.size, self.lengths = size, np.array(list(map(len, strands)))
        self.symbols = np.concatenate([part for strand in strands for part in (gap, strand)] + [gap])
        self._digits = np.where(self.symbols < 0, 4, self.symbols % 4)
        self.starts = np.cumsum(self.lengths + _GAP) - self.lengths
        ends = np.flatnonzero(np.diff(self.symbols, append=-2)) + 1
        self.runs = np.repeat(ends, np.diff(ends, prepend=0)) - np.arange(len(self.symbols))

    def owners(self, where: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, where, "right") - 1

    def ways(self, where: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """How many edits do the same as this one, which is the leftmost of them.

        It is 0 for the others, for those that change nothing, and for an overhang.
        """
        here, before, sort = self.symbols[where], self.symbols[where - 1], kind // self.size
        symbol = np.where(sort == 2, here, kind % self.size)
        run = self.runs[where] * (symbol == here) * (here >= 0)
        is_inner = (symbol != before) & (before >= 0) & (self.symbols[where + run] >= 0)
        return np.where(sort == 0, (symbol != here) & (here >= 0), (run + (sort == 1)) * is_inner)

    def cells(self, where: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each site's group, and its cells: by sort, group and symbol; leftwards; rightwards; and in full.

        Large alphabets share four digits.
        """

        def digit(step: int) -> np.ndarray:
            return self._digits[where + step]

        sort, new = kind // self.size, kind % self.size & 3
        group = np.where(sort == 0, digit(0) ^ new != 2, sort + 1)
        symbol = (4 * sort + new) * 5 + digit(0)
        run = 5 * symbol + np.clip(self.runs[where], 2, _LONGEST_RUN) - 2
        left = [near := 5 * symbol + digit(-1), 5 * near + digit(-2)]
        right = [run, near := 5 * run + digit(1), 5 * near + digit(2)]
        return group, [sort, group, symbol, *left, *right, 25 * right[-1] + 5 * digit(-1) + digit(-2)]


class Carriers(NamedTuple):
    """Of `depth` reads, so many `reads` have the edits. As an error, that has about this rate.

    `group` is that of an edit, `events` the number of places where it differs, and `failure` the log-chance
    that base calling fails there.
    """

    reads: np.ndarray
    depth: np.ndarray
    rate: np.ndarray
    group: np.ndarray
    events: np.ndarray | float
    failure: np.ndarray


def _tables() -> list[np.ndarray]:
    return [np.zeros((2, n)) for n in (3, 4, *(9 * 5**k for k in (1, 2, 3, 2, 3, 4, 6)))]


@dataclasses.dataclass
class Sites:
    """What finished strands have taught: errors and expected errors by cell, and the hyperparameters' odds.

    `is_independent` says that the user has given a channel whose reads share no errors but by chance.
    """

    is_independent: bool
    has_qualities: bool
    tables: list[np.ndarray] = dataclasses.field(default_factory=_tables)
    odds: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((4, *_PRIOR.shape)))


class Rates:
    """The earlier `sites`, and those of these strands. `counts` are of clean carriers, by where and kind.

    `usual` has the channel's rate for each kind of edit.
    """

    def __init__(
        self,
        sites: Sites,
        text: Text,
        depths: np.ndarray,
        usual: np.ndarray,
        counts: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        self.text, self.usual = text, usual
        order = np.argsort(-depths, kind="stable")
        sizes = text.lengths[order] * len(usual)
        teaches = np.zeros(len(depths), bool)
        most = np.where(depths[order] < _SHALLOW, _FEWER_SITES, _MOST_SITES)
        teaches[order] = (np.cumsum(sizes) - sizes < most) & (depths[order] > 0)
        places = _GAP + np.flatnonzero(np.repeat(teaches, text.lengths + _GAP) & (text.symbols[_GAP:] >= 0))
        where, kind = np.repeat(places, len(usual)), np.tile(np.arange(len(usual)), len(places))
        is_site = (ways := text.ways(where, kind)) > 0
        where, kind, ways = where[is_site], kind[is_site], ways[is_site]
        self._keys = np.append(where * len(usual) + kind, [len(text.symbols) * len(usual)])
        depth = depths[text.owners(where)]
        count = np.bincount(self._numbers(*counts[:2]), counts[2], len(self._keys))[:-1]
        expected = depth * usual[kind] * ways
        own = np.stack([np.minimum(count, 2 + _MOST_EXCESS * expected), expected]) / np.maximum(expected, 1)
        self._own = np.pad(own, ((0, 0), (0, 1)))
        group, cells = text.cells(where, kind)
        self.sites = copy.deepcopy(sites)
        factors = self._factors(cells, own, is_teaching=True)[1]
        self.sites.odds += _hyperparameter_odds(group, count, depth, usual[kind] * ways * factors)

        posterior = self.sites.odds + _PRIOR
        posterior -= np.logaddexp.reduce(posterior.reshape(4, -1), 1)[:, None, None, None]
        self._spreads = np.logaddexp.reduce(np.logaddexp.reduce(posterior, 3), 1)
        self._scales = np.exp(np.exp(posterior).sum((2, 3)) @ np.log(_SCALES))

    def _numbers(self, where: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """Among the sites that teach. All others get one number after them."""
        numbers = np.searchsorted(self._keys, keys := where * len(self.usual) + kind)
        return np.where(self._keys[numbers] == keys, numbers, len(self._keys) - 1)

    def _factors(
        self, cells: list[np.ndarray], own: np.ndarray, is_teaching: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Errors by expected errors, without each site's own: of its sort, and of its whole context.

        The model is log-linear, and fitted stagewise: each table has what the earlier ones leave over.
        """
        factors = [np.ones(own.shape[1])]
        for table, cell in zip(self.sites.tables, cells, strict=True):
            terms = own[0], own[1] * factors[-1]
            if is_teaching:
                table += [np.bincount(cell, part, table.shape[1]) for part in terms]
            errors, expected = (
                np.maximum(a[cell] - b, 0) + _TRUST for a, b in zip(table, terms, strict=True)
            )
            factors.append(factors[-1] * errors / expected)
        return factors[1], factors[-1]

    def __call__(self, where: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a read of the usual quality: the channel's rate, that of the site's context, and its group."""
        group, cells = self.text.cells(where, kind)
        of_sort, of_context = self._factors(cells, self._own[:, self._numbers(where, kind)])
        plain = self.usual[kind] * np.maximum(self.text.ways(where, kind), 1)
        return plain, plain * of_context / of_sort * self._scales[group], group

    def evidence(self, carriers: Carriers) -> np.ndarray:
        """The log of the Bayes factor for a variant, against errors."""
        count, depth, rate, group, events, failure = carriers
        spreads = _SPREADS[:, None] * np.sqrt(events) / (3 if self.sites.is_independent else 1)
        as_errors = np.logaddexp.reduce(_log_normal(count, depth, rate, spreads) + self._spreads[group].T)
        as_failure = failure + _beta_binomial(count, depth, *_FAILURE)
        return _beta_binomial(count, depth, *_VARIANT) - np.logaddexp(as_errors, as_failure)

    def failure_odds(self, plain: np.ndarray, rate: np.ndarray, poorness: np.ndarray) -> np.ndarray:
        """For carriers that make the error `poorness` times as likely. Scores tell that, or else contexts."""
        rate = plain if self.sites.has_qualities else rate
        return _STEEPNESS * np.log(np.clip(rate * (poorness - 2) / _FAILING, 1e-30, 1))


def _beta_binomial(count: np.ndarray, depth: np.ndarray, a: float, b: float) -> np.ndarray:
    """Without the binomial coefficient, as below."""
    from scipy.special import betaln

    return betaln(count + a, np.maximum(depth - count, 0) + b) - betaln(a, b)


def _log_normal(count: np.ndarray, depth: np.ndarray, rate: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The binomial log-likelihood, integrated over normal log-odds by adaptive Gauss-Hermite quadrature.

    Laplace's method alone would favour a wide spread by a little at each of thousands of sites.
    """
    from scipy.special import expit, logit

    centre, precision = logit(np.clip(rate, 1e-300, 0.6)) - spread**2 / 2, spread**-2
    # The slope is concave here, so Newton's steps from the right fall to its root.
    mode = np.maximum(np.minimum(centre + count / precision, logit((count + 0.5) / (depth + 1))), centre)
    for _ in range(12):
        curvature = depth * (chance := expit(mode)) * (1 - chance)
        mode = mode + np.clip(
            (count - depth * chance - precision * (mode - centre)) / (curvature + precision), -3, 3
        )
    nodes, weights = (
        part.reshape(-1, *[1] * mode.ndim) for part in np.polynomial.hermite_e.hermegauss(_NODES)
    )
    odds = mode + nodes / np.sqrt(curvature + precision)
    logs = count * odds - depth * np.logaddexp(0, odds) - precision * (odds - centre) ** 2 / 2 + nodes**2 / 2
    top = logs.max(0)
    return (
        top
        + np.log((weights * np.exp(logs - top)).sum(0) / weights.sum())
        - np.log1p(curvature / precision) / 2
    )


def _hyperparameter_odds(
    group: np.ndarray, count: np.ndarray, depth: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """The log-likelihood on the grids, where a share of the sites are variants. Like sites share a bin."""
    steps = np.array([[1], [4], [1], [2]])
    bins = np.round(steps * np.stack([group, np.log1p(np.round(count)), np.log1p(depth), -np.log(rate)]))
    _, inverse, sizes = np.unique(256.0 ** np.arange(4) @ bins, return_inverse=True, return_counts=True)
    group, count, depth, rate = (np.bincount(inverse, part) / sizes for part in (group, count, depth, rate))
    as_errors = _log_normal(count, depth, rate * _SCALES[:, None, None], _SPREADS[:, None])[:, :, None]
    as_variant = _beta_binomial(count, depth, *_VARIANT) + np.log(_SHARES)[:, None]
    logs = sizes * np.logaddexp(as_errors + np.log1p(-_SHARES)[:, None], as_variant)
    return np.stack([logs[..., group == k].sum(-1) for k in range(4)])
