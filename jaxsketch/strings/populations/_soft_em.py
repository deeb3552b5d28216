"""New strings for a mixture: seeded from reads that it explains badly, and fitted as soft strings by EM."""

import numpy as np

from jaxsketch.strings._events import softened, widened
from jaxsketch.strings._reads import UNKNOWN
from jaxsketch.strings.alignment._scorer import length_cost
from jaxsketch.strings.populations._mixture import Mixture, shares

_STEPS = 12
_BATCH, _BATCH_PER_STRING = 256, 32
# How sure a seed is of its read's symbols.
_SEED_WEIGHT = 0.6
# A step goes this many times as far as plain EM would.
_OVERSHOOT = 2
# A read with less than this chance of coming from a string is not aligned to it again.
_HOPELESS = 1e-18
_LEAST_RATE = 3e-3


def new_strings(mixture: Mixture, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The present strings stay as they are, and compete for the reads."""
    scorer, size, length = mixture.scorer, mixture.scorer.size, mixture.usual
    events = softened(np.maximum(mixture.rates, _LEAST_RATE), size)
    events = widened(events, mixture.events.num_states, mixture.events.order)
    present, unrelated = shares(mixture.table, mixture.weights)[1], mixture.table[-1]

    def need(explained: np.ndarray, unrelated: np.ndarray) -> np.ndarray:
        # Against uniform strings that know about how long the reads are.
        lack = 1 / (1 + np.exp(np.clip(explained - unrelated - length_cost(length) + 1, -30, 30))) + 1e-3
        return lack / lack.sum()

    chances = (need(present, unrelated) + 1 / len(present)) / 2

    def draw() -> np.ndarray:
        most = min(len(present), max(_BATCH, _BATCH_PER_STRING * count))
        return rng.choice(len(present), most, replace=False, p=chances)

    batch, strings = draw(), []
    explained = present[batch]
    for _ in range(count):
        read = scorer.ragged.read(mixture.reads[rng.choice(batch, p=need(explained, unrelated[batch]))])
        stretched = np.append(read, [UNKNOWN])[np.arange(length) * len(read) // length]
        strings.append(_SEED_WEIGHT * (stretched[:, None] == np.arange(size)) + (1 - _SEED_WEIGHT) / size)
        own = scorer.likelihoods(events, [mixture.job(strings[-1], mixture.reads[batch])])[0]
        explained = np.logaddexp(explained, own)

    soft, weights = np.array(strings), np.full(count + 1, 1 / (count + 1))
    is_near = np.ones((count, len(present)), bool)
    for step in range(_STEPS):
        batch = draw()
        lanes = is_near[:, batch]
        jobs = [mixture.job(x, mixture.reads[batch[own]]) for x, own in zip(soft, lanes, strict=True)]
        likelihoods, slopes = scorer.replacements(events, jobs)
        table = np.vstack([np.full(lanes.shape, -np.inf), present[batch]])
        table[:-1][lanes] = np.concatenate(likelihoods)
        posterior = shares(table, weights)[0]
        is_near[:, batch] = (posterior[:-1] > _HOPELESS) | (step == 0)
        counts = posterior.sum(1)
        pull = np.array([slope @ p[own] for slope, p, own in zip(slopes, posterior, lanes, strict=False)])
        pull = (pull.swapaxes(1, 2) + 0.5) / (counts[:-1, None, None] + 0.5)
        soft = soft * pull**_OVERSHOOT
        soft = 0.99 * soft / soft.sum(2, keepdims=True) + 0.01 / size
        weights = (weights + (counts + 1) / (counts + 1).sum()) / 2
    return list(soft.argmax(2).astype(np.int32))
