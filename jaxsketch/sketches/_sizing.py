"""How many rows a sketch needs.

Throughout, a distortion of ε means (1 − ε) ‖x‖² ≤ ‖S x‖² ≤ (1 + ε) ‖x‖², and δ is the probability of failure.
"""

import bisect
import math
from typing import Any

from jaxsketch._internal._checks import check_choice, check_count, check_level, check_real
from jaxsketch._internal._estimate import Estimate


def _checked(epsilon: Any, delta: Any) -> tuple[float, float]:
    return check_level(epsilon, "epsilon"), check_level(delta, "delta")


def jl_rows(num_points: int, epsilon: float, delta: float = 0.01) -> int:
    """Rows for a Gaussian sketch to keep all squared distances among this many points within 1 ± ε.

    This is a union bound over the exact χ² tails, and so below Johnson and Lindenstrauss's formula.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.sketches.jl_rows(1000, 0.5))
        316
    """
    from scipy.special import chdtr, chdtrc

    pairs, (epsilon, delta) = math.comb(check_count("num_points", num_points), 2), _checked(epsilon, delta)

    def is_enough(m: int) -> bool:
        return bool(pairs * (chdtr(m, (1 - epsilon) * m) + chdtrc(m, (1 + epsilon) * m)) <= delta)

    most = math.ceil(12 * math.log(2 * (pairs + 1) / delta) / epsilon**2)
    return bisect.bisect_left(range(1, most), True, key=is_enough) + 1


def subspace_rows(
    dimension: int, epsilon: float, delta: float = 0.01, sketch: str = "gaussian", *, n: int | None = None
) -> int:
    """Rows for a distortion of at most ε on any one subspace of this dimension, except with probability δ.

    These are proven bounds. That for "gaussian" is nearly sharp, and in practice also serves `rademacher`,
    `sparse_sign` and `srht`. The others are cautious.

    Args:
        dimension: That of the subspace.
        epsilon: The distortion of squared lengths.
        delta: The probability of failure.
        sketch: "gaussian", "count_sketch", "srht" or "leverage_sample".
        n: The columns of the sketch; "srht" needs it.

    References:
        Nelson and Nguyên, "OSNAP: faster numerical linear algebra algorithms via sparser subspace
        embeddings".
        Tropp, "User-friendly tail bounds for sums of random matrices".
    """
    d, (epsilon, delta) = check_count("dimension", dimension), _checked(epsilon, delta)
    check_choice("sketch", sketch, ("gaussian", "count_sketch", "srht", "leverage_sample"))
    if sketch == "gaussian":
        return gordon_rows(2 * math.sqrt(d), epsilon, delta)
    if sketch == "count_sketch":
        return math.ceil((d * d + d) / (delta * epsilon**2))
    exponent = (1 + epsilon) * math.log1p(epsilon) - epsilon
    if sketch == "leverage_sample":
        return math.ceil(d * math.log(2 * d / delta) / exponent)
    length = 2 ** (check_count("n", n) - 1).bit_length()
    coherence = (math.sqrt(d) + math.sqrt(8 * math.log(2 * length / delta))) ** 2
    return min(length, math.ceil(coherence * math.log(4 * d / delta) / exponent))


def projection_cost_rows(rank: int, epsilon: float, delta: float = 0.01) -> int:
    """Rows for a Gaussian S to keep ‖(I − P) A Sᵀ‖²_F within 1 ± ε of ‖(I − P) A‖²_F for all P of this rank.

    So k-means and low-rank approximation can be solved on `A @ S.T`. The order (rank + log 1/δ) / ε² is
    proven. The constant is not: it is that of an embedding of dimension rank + 1, the hardest case that we
    know.

    References:
        Musco and Musco, "Projection-cost-preserving sketches: proof strategies and constructions".
    """
    return subspace_rows(check_count("rank", rank, 0) + 1, epsilon, delta)


def gordon_rows(width: float | Estimate, epsilon: float, delta: float = 0.01, *, n: int | None = None) -> int:
    """Rows for a Gaussian sketch to distort a set of unit vectors by at most ε, by Gordon's bound.

    Args:
        width: The set's Gaussian mean width, as `mean_width` defines it. Of an `Estimate`, the upper end of
            the 95% interval is used.
        epsilon: The distortion of squared lengths.
        delta: The probability of failure.
        n: If given, `width` is the spherical mean width in this many dimensions.

    References:
        Gordon, "On Milman's inequality and random subspaces which escape through a mesh in ℝⁿ".
    """
    epsilon, delta = _checked(epsilon, delta)
    size = check_real("width", width.interval()[1] if isinstance(width, Estimate) else width, 0)
    size *= 1 if n is None else math.sqrt(check_count("n", n))
    return math.ceil(((size / 2 + math.sqrt(2 * math.log(2 / delta))) / (math.sqrt(1 + epsilon) - 1)) ** 2)
