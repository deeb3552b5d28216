"""Maximum likelihood for a mixture of strings: rounds of adding, polishing and pruning."""

import dataclasses

import numpy as np

from jaxsketch.strings.alignment._edits import as_key
from jaxsketch.strings.alignment._scorer import Scorer
from jaxsketch.strings.populations._mixture import Mixture
from jaxsketch.strings.populations._soft_em import new_strings

_PATIENCE = 4
_MOST_SWEEPS = 6
# A string that is not yet polished may stay if it gains this much of its description length.
_LENIENCE = 0.25
_VARIANT_SHARE = 0.05


def likeliest(
    empty: Mixture, size: int, rng: np.random.Generator, num_restarts: int, num_search_reads: int
) -> tuple[Mixture, bool]:
    """The best mixture found, and whether the search came to rest."""
    ends = np.cumsum(empty.counts)
    drawn = rng.choice(ends[-1], min(ends[-1], num_search_reads), replace=False)
    copies = np.bincount(np.searchsorted(ends, drawn, "right"), minlength=len(ends))
    scorer = Scorer(empty.scorer.ragged.copied(copies), empty.scorer)
    best = dataclasses.replace(empty, scorer=scorer, reads=np.arange(len(drawn))).rescored()
    spare, highest, failures = max(2, size // 3), -np.inf, 0
    for _ in range(size + 4 * num_restarts + 1):
        count = size + spare - len(best.strings) if not failures else spare
        trial = best.adding(new_strings(best, count, rng), 1 / count)
        trial = _settled(trial, best, size + spare)
        if not failures or _keys(trial) != _keys(best):
            variants = trial.variants(_VARIANT_SHARE, _PATIENCE)
            trial = _settled(trial.adding(variants, _VARIANT_SHARE), trial, size + spare)
        trial = _settled(trial.pruned(size), trial, size)
        is_better = _keys(trial) != _keys(best) and trial.penalized_log_likelihood() > highest
        best, highest, failures = (
            (trial, trial.penalized_log_likelihood(), 0) if is_better else (best, highest, failures + 1)
        )
        if failures >= num_restarts:
            break
    best = best.with_final_channel()
    scorer = Scorer(empty.scorer.ragged, scorer)
    best = dataclasses.replace(best, scorer=scorer, reads=empty.reads).rescored().reweighted()
    return _settled(best, empty, size).with_deletions_alone_if_enough(), failures >= num_restarts


def _keys(mixture: Mixture) -> set[bytes]:
    return set(map(as_key, mixture.strings))


def _settled(mixture: Mixture, earlier: Mixture, size: int) -> Mixture:
    """Polish what `earlier` lacks, the heaviest first, and then all strings until none changes."""
    done = _keys(earlier)
    if _keys(mixture) == done:
        return mixture
    for _ in range(_MOST_SWEEPS):
        before, is_whole = _keys(mixture), not done
        while True:
            mixture = mixture.pruned(len(mixture.strings), _LENIENCE)
            waiting = [k for k, string in enumerate(mixture.strings) if as_key(string) not in done]
            if not waiting:
                break
            mixture = mixture.polished(chosen := mixture.independent(waiting), _PATIENCE)
            done |= {as_key(mixture.strings[k]) for k in chosen}
        mixture = mixture.pruned(size)
        if _keys(mixture) == _keys(earlier):
            break
        mixture, done = mixture.with_fitted_channel(1), set()
        if is_whole and _keys(mixture) == before:
            break
    return mixture
