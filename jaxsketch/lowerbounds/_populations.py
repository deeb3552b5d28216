"""Populations that share no string, yet whose reads are almost alike."""

import math
from typing import Any

import numpy as np

from jaxsketch._internal._checks import MAX_ENTRIES, check_between, check_count, check_entries
from jaxsketch._internal._public import public
from jaxsketch.strings import Population, Reads

# Up to here the weights are exact in float64.
_MOST_MOMENTS = 50


@public
def moment_matched(length: int, num_moments: int) -> tuple[Population, Population]:
    """Two populations of bit strings with a single 1, whose place has the same first ℓ moments in both.

    They use ℓ + 2 neighbouring places in the middle by turns, so their supports are disjoint. Place j has
    weight C(ℓ + 1, j) / 2^ℓ, which makes their difference a finite difference of order ℓ + 1. Their decks
    of that order are equal, and their reads differ by O(n^(−(ℓ + 1)/2)) in total variation. See Ban,
    "Sketches and Traces", chapter 10.

    Args:
        length: n, at least ℓ + 2.
        num_moments: ℓ, from 0 to 50.

    Returns:
        Two of `js.strings.Population`, in NumPy arrays. The weights are exact.

    Examples:
        >>> import jaxsketch as js
        >>> for population in js.lowerbounds.moment_matched(7, 1):
        ...     print(js.strings.decode(population.strings), population.weights)
        ['0010000', '0000100'] [0.5 0.5]
        ['0001000'] [1.]
    """
    order = check_count("num_moments", num_moments, 0)
    if order > _MOST_MOMENTS:
        raise ValueError(f"num_moments={order} is above the limit of {_MOST_MOMENTS}, for exact weights.")
    n = check_count("length", length, order + 2)
    check_entries(order + 2, n, MAX_ENTRIES, "take a shorter length")
    places = (n - order - 2) // 2 + np.arange(order + 2)
    strings = Reads((np.arange(n) == places[:, None]).astype(np.int32), np.full(order + 2, n, np.int32))
    weights = np.array([math.comb(order + 1, j) / 2**order for j in range(order + 2)])
    return Population(strings[0::2], weights[0::2]), Population(strings[1::2], weights[1::2])


@public
def moment_matched_rate(length: Any, num_moments: int, deletion_rate: float) -> Any:
    """(ℓ² / n)^((ℓ + 1)/2) · ℓ^(3/2) · (1 − δ): how the distance between the reads of such a pair falls.

    This is (10.1) of Ban, "Sketches and Traces". A factor C^(ℓ + 1), where C depends on δ, is omitted. So it
    gives the slope in n, and is no bound by itself; `read_total_variation` gives the exact value.

    Args:
        length: n, or a NumPy array of lengths.
        num_moments: ℓ, at least 1.
        deletion_rate: δ.
    """
    order, lengths = check_count("num_moments", num_moments), np.asarray(length)
    if lengths.dtype.kind not in "iuf" or not (lengths >= 1).all():
        raise ValueError(f"length={length!r} must be 1 or more.")
    kept = 1 - check_between("deletion_rate", deletion_rate, 0, 1, may_equal=True)
    return (order**2 / lengths.astype(np.float64)) ** ((order + 1) / 2) * order**1.5 * kept
