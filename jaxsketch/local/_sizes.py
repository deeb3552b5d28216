"""How much to read: what the proofs ask for, and what does in practice."""

import math
from typing import Any, NamedTuple

from jaxsketch._internal._checks import check_count, check_level, check_positive, is_traced
from jaxsketch.search import spelled

MAX_READS = 10**8


class Guarantee(NamedTuple):
    """With these options `reconstruct(method="enumerate")` keeps within `error_bound` with chance 2/3.

    Attributes:
        sample_size: The rows, and the columns, among which a core is sought.
        num_checks: The entries on which each is judged.
        num_candidates: The cores to try.
        error_bound: The share of entries that may differ from the input. At 1 it says nothing.
    """

    sample_size: int
    num_checks: int
    num_candidates: int
    error_bound: float


def guarantee(rank: int, epsilon: float = 0.01, gap: float | None = None) -> Guarantee:
    """Sizes and bound of Theorem 1.2 of David, Goldenberg and Krauthgamer, or with `gap` of Theorem 3.8.

    With d the rank, the bound is 72 √(d ε), or 72 d ε / gap. The arguments are those of `reconstruct`. The
    paper's factor ln d is taken as at least 1.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.local.guarantee(1, 1e-5).sample_size, f"{js.local.guarantee(1, 1e-5).error_bound:.2f}")
        2530 0.23
    """
    d, epsilon = check_count("rank", rank), check_epsilon(epsilon)
    gap, logarithm = check_gap(gap, d, epsilon), max(1, math.log(d))
    if gap is None:
        size, threshold = math.ceil(8 * math.sqrt(d / epsilon) * logarithm), 36 * math.sqrt(d * epsilon)
    else:
        size, threshold = math.ceil(8 * d * gap * logarithm / epsilon), 36 * d * epsilon / gap
    count = num_cores(size, core_sizes(d, gap))
    # By Hoeffding's bound a good core seems worse by under half the threshold, and none better by all of it.
    checks = max(4 * math.log(12), math.log(12 * max(1, count))) / (2 * threshold**2)
    return Guarantee(size, math.ceil(checks), count, min(1.0, 2 * threshold))


def check_epsilon(epsilon: Any) -> float:
    return check_level(epsilon, "epsilon")


def check_gap(gap: Any, rank: int, epsilon: float) -> float | None:
    if gap is None:
        return None
    # The paper prints 1/√ε, which no share can exceed.
    least = max(math.sqrt(epsilon), 8 * rank * epsilon)
    if is_traced(gap) or not least < check_positive("gap", gap) <= 1:
        raise ValueError(
            f"gap={gap!r} must be a Python number above {least:.3g}, the larger of sqrt(epsilon) and "
            "8 * rank * epsilon, and at most 1; or leave it out."
        )
    return float(gap)


def check_reads(count: int, max_reads: int, remedy: str) -> None:
    if count > check_count("max_reads", max_reads):
        raise ValueError(
            f"This would read {spelled(count)} entries, more than max_reads={max_reads:,}; "
            f"raise that limit, or {remedy}."
        )


def core_sizes(rank: int, gap: float | None) -> range:
    return range(1 if gap is None else rank, rank + 1)


def num_cores(sample_size: int, sizes: range) -> int:
    return sum(math.comb(sample_size, size) ** 2 for size in sizes)


def greedy_sample_size(rank: int, epsilon: float, gap: float | None) -> int:
    size = 4 * math.sqrt(rank / epsilon)
    if gap is not None:
        # Each of the steps of Claim 3.5 finds its pivot among this many pairs, but with chance 1 / (12 d).
        size = min(size, rank * 2 * math.log(12 * rank) / gap)
    return max(math.ceil(size), 8 * rank, 32)


def affordable_sample_size(rank: int, epsilon: float, gap: float | None, budget: int) -> int:
    """The largest, up to the paper's, with at most `budget` cores."""
    size, most = rank + 1, guarantee(rank, epsilon, gap).sample_size
    while size < most and num_cores(size + 1, core_sizes(rank, gap)) <= budget:
        size += 1
    return size


def default_checks(epsilon: float) -> int:
    """An error near ε then shows about ten times."""
    return max(1000, math.ceil(10 / epsilon))
