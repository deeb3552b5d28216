"""How many products a trace needs, with all constants omitted."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsketch._internal._checks import check_between, check_count, is_traced
from jaxsketch._internal._public import public


class Rates(NamedTuple):
    """Orders of growth, not budgets: every constant is omitted.

    Attributes:
        lower: No estimator needs fewer products than some constant times this.
        upper: A known one needs no more than some other constant times this.
    """

    lower: Any
    upper: Any


@public
def query_rates(
    epsilon: Any, delta: Any = 1 / 3, *, p: float = 1.0, adaptive: bool = True, bits: int | None = None
) -> Rates:
    """The products for an error of ε ‖A‖_p, except with chance δ. Constants are omitted.

    ‖A‖_p is the Schatten norm, so p = 1 is the relative error of a positive semidefinite matrix. With
    L = log(1/δ), and each logarithm taken as at least 1, the lower rates are:

    - adaptive: (√L / ε)^p.
    - adaptive, with b bits: 1 / (ε^p (b + log(1/ε))) + L / (b + log L).
    - not adaptive: (√L / ε)^p + L / log L.
    - not adaptive, with b bits: (√L / ε)^p / (b + log(1/ε)), or the adaptive rate if that is more.

    The term (√L / ε)^p is proved for ε < L^(1/2 − 1/p). Beyond, it takes the largest L for which that holds.
    The upper rate is (√L / ε)^p + L, of Hutch++; for positive semidefinite A, NA-Hutch++ has it too.

    Args:
        epsilon: From 0 to 1, both excluded; or a NumPy array of such. This runs on the host.
        delta: Likewise.
        p: From 1 to 2.
        adaptive: Whether a query may depend on earlier answers.
        bits: The bits in an entry of a query. By default entries are real numbers.

    Examples:
        >>> import jaxsketch as js
        >>> print(*js.lowerbounds.query_rates([0.1, 0.01]))
        [ 10.48147074 104.8147074 ] [ 11.58008303 105.91331969]

    References:
        Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation".
        Jiang, Pham, Woodruff and Zhang, "Optimal Sketching for Trace Estimation".
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    epsilon, L = _shares("epsilon", epsilon), _log_inverse(_shares("delta", delta))
    p = check_between("p", p, 1, 2, may_equal=True)
    proved = L if p == 2 else np.exp(np.minimum(np.log(L), -np.log(epsilon) * 2 * p / (2 - p)))
    lower = (np.sqrt(proved) / epsilon) ** p
    if bits is None:
        lower = lower if adaptive else lower + L / _log(L)
    else:
        cost = check_count("bits", bits) + _log_inverse(epsilon)
        lower = np.maximum(epsilon**-p / cost + L / (bits + _log(L)), 0 if adaptive else lower / cost)
    return Rates(lower, (np.sqrt(L) / epsilon) ** p + L)


@public
def tracking_rates(
    epsilon: Any, delta: Any, num_steps: int, drift: Any, *, p: float = 1.0, bits: int | None = None
) -> Rates:
    """The products for each trace of a changing matrix, to ε except with chance δ. Constants are omitted.

    The T matrices have Schatten p-norms of at most 1, and neighbours differ by at most α in that norm. The
    lower rate is max(αT, 1) times that of `query_rates`. With b bits, and ε and δ below 1/4, it is also at
    least T min(1, α/ε) L / (b + log L). With L′ = log(1 / (αδ)), the upper rate is
    (αT + 1) log(1/α)^(1 + p) (√L′ / ε)^p + T L′, whose last term shrinks by min(1, α/ε) for p = 1.
    `js.spectral.binary_tree` attains it from `epsilon`, `delta`, `drift` and `p`, up to its longest period.

    Args:
        epsilon: As for `query_rates`, like `delta`, `p` and `bits`.
        num_steps: T.
        drift: α, from 0 to 1, both excluded.

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    static, steps = query_rates(epsilon, delta, p=p, bits=bits), check_count("num_steps", num_steps)
    epsilon, delta, drift = _shares("epsilon", epsilon), _shares("delta", delta), _shares("drift", drift)
    lower, share = np.maximum(drift * steps, 1) * static.lower, np.minimum(1, drift / epsilon)
    if bits is not None:
        L, is_proved = _log_inverse(delta), np.maximum(epsilon, delta) < 1 / 4
        lower = np.maximum(lower, is_proved * steps * share * L / (bits + _log(L)))
    L = _log_inverse(drift * delta)
    tree = (drift * steps + 1) * _log_inverse(drift) ** (1 + p) * (np.sqrt(L) / epsilon) ** p
    return Rates(lower, tree + steps * L * (share if p == 1 else 1))


def _log(x: Any) -> Any:
    return np.log(np.maximum(x, math.e))


def _log_inverse(x: Any) -> Any:
    return np.maximum(-np.log(x), 1)


def _shares(name: str, values: Any) -> np.ndarray:
    if is_traced(values):
        raise ValueError(f"{name} is traced, but rates are computed on the host; pass numbers.")
    shares = np.asarray(values)
    if shares.dtype.kind not in "iuf" or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"{name}={values!r} must lie strictly between 0 and 1, such as 0.01.")
    return shares.astype(np.float64)
