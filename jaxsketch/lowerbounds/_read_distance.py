"""The exact total variation between the reads of two populations, under deletions."""

import collections
from fractions import Fraction
from typing import Any

import numpy as np

from jaxsketch._internal._checks import check_between
from jaxsketch._internal._public import public
from jaxsketch.search import check_on_host, spelled
from jaxsketch.strings import Population
from jaxsketch.strings._population import check_population
from jaxsketch.strings._reads import check_same_alphabet, on_host, to_rows

Signed = dict[tuple[int, ...], Fraction]

MAX_WORK = 10**9
_BLOCK_ENTRIES = 2**20
# Sums in float64 that come out below this have lost too many digits to cancellation.
_RESOLVED = 1e-6
# The bits of a first table of integers, those that a result must keep, and the cost beside a float's.
_FIRST_BITS, _KEPT_BITS, _INTEGER_COST = 112, 32, 10


@public
def read_total_variation(
    first: Population, second: Population, deletion_rate: float, *, max_work: int = MAX_WORK
) -> float:
    """The total variation between one read of each population, through the deletion channel.

    No test tells the populations apart, with both error rates below 1/3, from fewer reads than 1/3 over this.
    It is a sum over all possible reads, on the host; nothing is sampled.

    - For bit strings of one length with a single 1 each, as from `moment_matched`, a read is two runs of
      zeros. The work grows with the length, and the result has nine right digits however small it is.
    - For any others, the work is the number of distinct subsequences times the total length, which allows
      about 30 random bits. The result is right to about 1e-14.

    Args:
        first: A population of `Reads`. Its weights are scaled to add up to exactly 1.
        second: Another, over the same alphabet.
        deletion_rate: The chance that a symbol is lost.
        max_work: A sum of more terms is refused.

    Examples:
        >>> import jaxsketch as js
        >>> for length in (100, 10_000):
        ...     pair = js.lowerbounds.moment_matched(length, 3)
        ...     print(f"{js.lowerbounds.read_total_variation(*pair, 0.5):.2e}")
        1.37e-04
        1.40e-08
    """
    rate = check_between("deletion_rate", deletion_rate, 0, 1, may_equal=True)
    signed = _difference(first, second)
    if not signed or rate == 1:
        return 0.0
    if rate == 0:
        return float(sum(map(abs, signed.values())) / 2)
    has_single_ones = len(set(map(len, signed))) == 1 and all(sum(string) == 1 for string in signed)
    return (_by_runs if has_single_ones else _by_subsequences)(signed, rate, max_work)


def _difference(first: Population, second: Population) -> Signed:
    """Each string with the exact difference of its weights, unless that is 0."""
    signed: Signed = collections.defaultdict(Fraction)
    check_on_host(first, second)
    for sign, name, population in ((1, "first", first), (-1, "second", second)):
        strings = on_host(check_population(population, name)[0], f"{name}.strings")
        check_same_alphabet(first.strings, strings)
        weights = list(map(Fraction, np.asarray(population.weights, np.float64).tolist()))
        total = sum(weights)
        for row, weight in zip(to_rows(strings), weights, strict=True):
            if (row < 0).any():
                raise ValueError(f"{name}.strings has a symbol that is not known; pass whole strings.")
            signed[tuple(row.tolist())] += sign * weight / total
    return {string: weight for string, weight in signed.items() if weight}


def _check_work(work: int, max_work: int, is_least: bool = False) -> None:
    if work > max_work:
        raise ValueError(
            f"The sum over all reads has {'over ' * is_least}{spelled(work)} terms, more than "
            f"max_work={max_work:,}; raise that limit, or take shorter strings."
        )


def _by_runs(signed: Signed, rate: float, max_work: int) -> float:
    """A read that lost the 1 tells nothing. One that kept it has a binomial run of zeros on each side."""
    before = [string.index(1) for string in signed]
    after = [len(next(iter(signed))) - 1 - count for count in before]
    bits = _FIRST_BITS
    left, right = _binomials(before, rate, bits), _binomials(after, rate, bits)
    _check_work(work := left.size * right.shape[1], max_work)
    weights = np.array([float(weight) for weight in signed.values()])
    total: Any = _absolute_sum(weights, *((table / 2**bits).astype(float) for table in (left, right)))
    if total < _RESOLVED:
        while True:
            _check_work(_INTEGER_COST * work, max_work)
            weights = np.array([round(weight * 2**bits) for weight in signed.values()], object)
            total = Fraction(_absolute_sum(weights, left, right), 2 ** (3 * bits))
            if total * 2**bits > 2**_KEPT_BITS * len(weights) * (left.shape[1] + right.shape[1]):
                break
            bits *= 2
            left, right = _binomials(before, rate, bits), _binomials(after, rate, bits)
            work = left.size * right.shape[1] * bits // _FIRST_BITS
    return (1 - rate) * float(total) / 2


def _binomials(counts: list[int], rate: float, bits: int) -> np.ndarray:
    """For each count of symbols, 2^bits times the chances of how many are kept, less columns of zeros."""
    lost, whole = rate.as_integer_ratio()
    kept, rows = whole - lost, []
    for n in counts:
        mode = (n + 1) * kept // whole
        row = {mode: 1 << (bits + 16)}
        for step in (1, -1):
            a = mode
            while row[a] and 0 <= a + step <= n:
                up, down = ((n - a) * kept, (a + 1) * lost) if step > 0 else (a * lost, (n - a + 1) * kept)
                row[a + step] = row[a] * up // down
                a += step
        total = sum(row.values())
        rows.append({a: share for a, value in row.items() if (share := (value << bits) // total)})
    columns = sorted(set().union(*rows))
    return np.array([[row.get(a, 0) for a in columns] for row in rows], object)


def _absolute_sum(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> Any:
    """Of all entries of leftᵀ diag(weights) right."""
    left, step = (left * weights[:, None]).T, max(1, _BLOCK_ENTRIES // 8 // right.shape[1])
    return sum(np.abs(left[start : start + step] @ right).sum() for start in range(0, len(left), step))


def _by_subsequences(signed: Signed, rate: float, max_work: int) -> float:
    """Walk the tree of all reads. A node holds the chance that each prefix of each string gives that read."""
    from scipy.signal import lfilter

    width = max(map(len, signed)) + 1
    cells = len(signed) * width
    counts = [_count_subsequences(string, max_work // cells) for string in signed]
    symbols = np.array([(-1, *string, *[-1] * (width - 1 - len(string))) for string in signed])
    _check_work(sum(counts) * cells, max_work, max(counts) > max_work // cells)
    ends = [len(string) for string in signed]
    weights = np.array([float(weight) for weight in signed.values()])
    stack, total = [np.broadcast_to(rate ** np.arange(width), (1, *symbols.shape))], 0.0
    while stack:
        nodes = stack.pop()
        total += np.abs(nodes[:, np.arange(len(ends)), ends] @ weights).sum()
        for symbol in np.unique(symbols[symbols >= 0]):
            kept = np.roll(nodes, 1, axis=2) * (symbols == symbol)
            if len(kept := kept[kept.any(axis=(1, 2))]):
                children = lfilter([1 - rate], [1, -rate], kept, axis=2)
                stack += np.array_split(children, min(len(children), -(-children.size // _BLOCK_ENTRIES)))
    return float(total / 2)


def _count_subsequences(string: tuple[int, ...], most: int) -> int:
    """The distinct ones, or some number above `most` if there are more."""
    count, earlier = 1, dict[int, int]()
    for symbol in string:
        count, earlier[symbol] = 2 * count - earlier.get(symbol, 0), count
        if count > most:
            break
    return count
