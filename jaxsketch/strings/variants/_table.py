"""A mixture of many strands, in which each read is aligned only with the few that it may be a copy of."""

import numpy as np

from jaxsketch.strings._events import Events
from jaxsketch.strings.alignment._edits import as_key
from jaxsketch.strings.alignment._scorer import Job, Scorer
from jaxsketch.strings.variants._neighbours import nearest

_EM_STEPS = 20
# A weight has settled when a step moves it by this part of its standard error.
_SETTLED = 0.02


class Table:
    """It starts from one strand and one band for each family. `scorer` has the reads, placed on those.

    Attributes:
        families, labels: Of each read.
        of_strands, weights: Each strand's family, and its expected reads. One that is dropped has none.
        keys, logs: The known log-likelihoods, by read × 2³² + strand in rising order.
        changed: The strands that have come or gone since the reads were assigned.
    """

    def __init__(
        self, scorer: Scorer, families: np.ndarray, strands: list[np.ndarray], bands: list[int]
    ) -> None:
        self.scorer, self.counts, self.bands = scorer, scorer.ragged.counts, bands
        self.families, self.labels = families, families.copy()
        self.strands, self.of_strands = list(strands), np.arange(len(strands))
        self.weights = np.bincount(families, self.counts, len(strands))
        self.keys, self.logs = np.zeros(0, np.int64), np.zeros(0)
        self.changed: list[int] = []

    def name(self, k: int) -> tuple[int, bytes]:
        """The same for a strand that is dropped and comes back."""
        return int(self.of_strands[k]), as_key(self.strands[k])

    def job(self, k: int, reads: np.ndarray) -> Job:
        return Job(self.strands[k], reads, self.scorer.unrelated(reads), self.bands[self.of_strands[k]])

    def jobs(self, reads: np.ndarray, strands: np.ndarray) -> tuple[list[Job], np.ndarray]:
        """For pairs of a read and a strand; and the order in which the jobs have them."""
        order = np.argsort(strands, kind="stable")
        chosen, firsts = np.unique(strands[order], return_index=True)
        return list(map(self.job, chosen, np.split(reads[order], firsts)[1:])), order

    def add(self, events: Events, groups: list[np.ndarray], strings: list[np.ndarray]) -> None:
        """A strand for each group of reads of one family, unless it is there already."""
        is_met = np.isin(self.of_strands, self.families[[reads[0] for reads in groups]]) & (self.weights > 0)
        numbers = {self.name(k): k for k in np.flatnonzero(is_met).tolist()}
        pairs, families, weights = [np.zeros((2, 0), int)], [], []
        for reads, string in zip(groups, strings, strict=True):
            family = int(self.families[reads[0]])
            if (k := numbers.setdefault((family, as_key(string)), len(self.strands))) == len(self.strands):
                self.strands.append(string)
                families.append(family)
                weights.append(self.counts[reads].sum())
                # EM would hardly move on from a start that counts these reads twice.
                np.subtract.at(self.weights, self.labels[reads], self.counts[reads])
                self.weights[self.labels[reads]] = np.maximum(self.weights[self.labels[reads]], 1)
            if (self.labels[reads] != k).any():
                pairs.append(np.stack([reads, 0 * reads + k]))
                self.changed.append(k)
        self.of_strands, self.weights = (
            np.append(self.of_strands, families).astype(int),
            np.append(self.weights, weights),
        )
        self._score(events, *np.hstack(pairs))

    def drop(self, heirs: np.ndarray) -> None:
        """Each strand's reads go to its heir, which is itself if it stays."""
        self.changed += np.flatnonzero(heirs != np.arange(len(heirs))).tolist()
        self.labels, self.weights = heirs[self.labels], np.bincount(heirs, self.weights, len(heirs))

    def rescore(self, events: Events) -> None:
        pairs, self.keys, self.logs = np.divmod(self.keys, 2**32), self.keys[:0], self.logs[:0]
        self._score(events, *pairs)

    def posterior(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The known pairs of a read and a strand, and the expected copies of each."""
        reads, strands = np.divmod(self.keys, 2**32)
        top = np.full(len(self.counts), -np.inf)
        np.maximum.at(top, reads, self.logs)
        joint = np.exp(np.maximum(self.logs - top[reads], -600)) * self.weights[strands]
        return reads, strands, joint * self.counts[reads] / np.bincount(reads, joint)[reads]

    def assign(self, events: Events, num_steps: int = _EM_STEPS) -> None:
        """Each read to its likeliest strand, after EM for the weights."""
        is_alive = self.weights > 0
        is_mixed = np.bincount(self.of_strands, is_alive) > 1
        is_new, self.changed = is_mixed & np.isin(np.arange(len(is_mixed)), self.of_strands[self.changed]), []
        is_kept = is_alive[self.keys % 2**32] & is_mixed[self.families[self.keys >> 32]]
        self.keys, self.logs = self.keys[is_kept], self.logs[is_kept]
        if is_new.any():
            reads, chosen = (
                np.flatnonzero(is_new[self.families]),
                np.flatnonzero(is_new[self.of_strands] & is_alive),
            )
            strings = [self.strands[k] for k in chosen]
            near = nearest(self.scorer.ragged, reads, self.families[reads], strings, self.of_strands[chosen])
            self._score(events, np.append(near[0], reads), np.append(chosen[near[1]], self.labels[reads]))
        is_free = is_mixed[self.of_strands] & is_alive
        self.weights = np.where(is_free, self.weights, np.bincount(self.labels, self.counts, len(is_alive)))
        if not is_free.any():
            return
        for _ in range(num_steps):
            reads, strands, copies = self.posterior()
            weights = np.maximum(np.bincount(strands, copies, len(is_alive)), 1e-3)
            before, self.weights = self.weights, np.where(is_free, weights, self.weights)
            if (abs(before - self.weights) < _SETTLED * np.sqrt(weights + 1)).all():
                break
        order = np.lexsort((-copies, reads))
        best = order[np.diff(reads[order], prepend=-1) > 0]
        self.labels[reads[best]] = strands[best]

    def _score(self, events: Events, reads: np.ndarray, strands: np.ndarray) -> None:
        new = np.setdiff1d(reads.astype(np.int64) << 32 | strands, self.keys)
        jobs, order = self.jobs(*np.divmod(new, 2**32))
        logs = np.concatenate([self.logs, *self.scorer.likelihoods(events, jobs)])
        self.keys, order = np.unique(np.append(self.keys, new[order]), return_index=True)
        self.logs = np.maximum(logs[order], self.scorer.unrelated(self.keys >> 32))
