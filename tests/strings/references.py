"""Slow and plain versions of the string kernels, and generated reads."""

import functools
import itertools

import numpy as np

import jaxsketch as js
from jaxsketch.strings._events import Events


def all_strings(alphabet, *lengths):
    return ["".join(letters) for n in lengths for letters in itertools.product(alphabet, repeat=n)]


def listed_counts(text, k, alphabet):
    subsequences = ["".join(letters) for letters in itertools.combinations(text, k)]
    return np.array([subsequences.count(pattern) for pattern in all_strings(alphabet, k)])


def chance(read, source, size, deletion, insertion, substitution):
    """P(read | source), by the first event."""

    @functools.cache
    def rest(i, j):
        value = insertion / size * rest(i, j + 1) if j < len(read) else 0.0
        if i == len(source):
            return value + (1 - insertion) * (j == len(read))
        value += (1 - insertion) * deletion * rest(i + 1, j)
        if j < len(read):
            symbol = 1 - substitution if read[j] == source[i] else substitution / (size - 1)
            value += (1 - insertion) * (1 - deletion) * symbol * rest(i + 1, j + 1)
        return value

    return rest(0, 0)


def context_chance(read, source, events):
    """The same for tables with the states copied, substituted, inserted and deleted."""
    size, contexts = events.insert.shape[2], events.insert.shape[1]

    @functools.cache
    def rest(i, j, state):
        here = state, functools.reduce(lambda h, z: (h * (size + 1) + z) % contexts, read[:j], contexts - 1)
        value = events.insert[here][read[j]] * rest(i, j + 1, 2) if j < len(read) else 0.0
        if i == len(source):
            return value + events.stop[here] * (j == len(read))
        value += events.delete[here][source[i]] * rest(i + 1, j, 3)
        if j < len(read):
            value += events.emit[here][source[i], read[j]] * rest(i + 1, j + 1, int(source[i] != read[j]))
        return value

    return rest(0, 0, 0)


def random_events(size, order, seed=0):
    rng, shape = np.random.default_rng(seed), (4, (size + 1) ** order)
    inserting = rng.dirichlet([1] * size + [8 * size], shape)
    using = rng.gamma(1 + 8 * np.eye(size, size + 1), size=(*shape, size, size + 1))
    using *= inserting[..., -1, None, None] / using.sum(-1, keepdims=True)
    return Events(inserting[..., :-1], using[..., -1], using[..., :-1], inserting[..., -1])


def random_strings(count, length, alphabet="ACGT", seed=0):
    return ["".join(row) for row in np.random.default_rng(seed).choice(list(alphabet), (count, length))]


def noisy(sources, deletion, insertion=0.0, substitution=0.0, alphabet="ACGT", seed=0):
    """One read of each source, as text."""
    rng = np.random.default_rng(seed)

    def read(source):
        for symbol in [*source, None]:
            while rng.random() < insertion:
                yield alphabet[rng.integers(len(alphabet))]
            if symbol and rng.random() >= deletion:
                others = alphabet.replace(symbol, "")
                yield others[rng.integers(len(others))] if rng.random() < substitution else symbol

    return ["".join(read(source)) for source in sources]


def pooled(sources, weights, count, deletion, seed=0):
    """Reads of bits through the deletion channel, and the source of each."""
    origins = np.random.default_rng(seed).choice(len(sources), count, p=weights)
    texts = noisy([sources[k] for k in origins], deletion, alphabet="01", seed=seed + 1)
    return js.strings.encode(texts, "01"), origins


def reverse_complemented(text):
    return text[::-1].translate(str.maketrans("ACGT", "TGCA"))


def either_way(texts):
    """Sorted, and each in the direction that comes first."""
    return sorted(min(text, reverse_complemented(text)) for text in texts)


def half_turned(texts, seed=0):
    flips = np.random.default_rng(seed).random(len(texts)) < 0.5
    return [
        reverse_complemented(text) if flip else text for text, flip in zip(texts, flips, strict=True)
    ], flips


def ragged(texts, seed=0):
    """With 5 to 30 random bases at either end."""
    rng = np.random.default_rng(seed)
    return [text.join("".join(rng.choice(list("ACGT"), n)) for n in rng.integers(5, 31, 2)) for text in texts]


def changed(text, *places):
    return "".join("CATG"["ACGT".index(base)] if k in places else base for k, base in enumerate(text))


def illumina(sources, depths, seed=0):
    """Shuffled reads with scores 37, 25 and 11 in shares 0.93, 0.05 and 0.02, and substitutions to match."""
    rng, texts, scores = np.random.default_rng(seed), [], []
    for k in rng.permutation(np.repeat(np.arange(len(sources)), depths)):
        scores.append(rng.choice([37, 25, 11], len(sources[k]), p=[0.93, 0.05, 0.02]))
        bases = list(sources[k])
        for place in np.flatnonzero(rng.random(len(bases)) < 10 ** (-scores[-1] / 10)):
            bases[place] = rng.choice(list("ACGT".replace(bases[place], "")))
        texts.append("".join(bases))
    return js.strings.encode(texts, qualities=scores)


def mates(inserts, length):
    """The forward and the reverse reads, without errors."""
    sides = inserts, map(reverse_complemented, inserts)
    return [js.strings.encode([text[:length] for text in side], "ACGT") for side in sides]
