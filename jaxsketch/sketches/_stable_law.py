"""Quantiles of |Z| for the symmetric stable law with E exp(i t Z) = exp(−|t|^p), computed on the host.

With θ uniform on (0, π/2) and W exponential, |Z| = a(θ) · W^((p − 1)/p) for an increasing function a. See
Chambers, Mallows and Stuck, "A method for simulating stable random variables".
"""

import functools
import math
from typing import Any

import numpy as np

from jaxsketch._internal._checks import check_level, check_positive, is_traced


def check_exponent(p: Any) -> float:
    if is_traced(p) or check_positive("p", p) > 2:
        raise ValueError(f"p={p!r} must be a Python number above 0 and at most 2; no other law is stable.")
    return float(p)


def stable_quantile(p: float, quantile: float = 0.5) -> float:
    """A quantile of |Z|, for the entries Z of `p_stable`. The default is the median, med_p.

    It is found by quadrature, to about ten digits.

    Examples:
        >>> import jaxsketch as js
        >>> print(*(f"{js.sketches.stable_quantile(p):.4f}" for p in (0.5, 1, 2)))
        1.2838 1.0000 0.9539
    """
    with np.errstate(over="ignore"):
        return float(np.exp(log_quantile(check_exponent(p), check_level(quantile, "quantile"))))


@functools.lru_cache(maxsize=256)
def log_quantile(p: float, quantile: float) -> float:
    from scipy.optimize import brentq

    if p == 1:
        return math.log(math.tan(math.pi / 2 * quantile))
    reach = 50 / min(p, 1)
    return float(brentq(lambda t: _distribution(p, t) - quantile, -reach, reach, xtol=1e-13))


def _distribution(p: float, log_size: float) -> float:
    """P(log |Z| ≤ log_size). Near p = 1 the integrand is a step, so the rule's nodes crowd around it."""
    from scipy.optimize import brentq

    def excess(theta: Any) -> Any:
        rest = (1 - p) / p * np.log(np.cos((1 - p) * theta))
        return np.log(np.sin(p * theta)) - np.log(np.cos(theta)) / p + rest - log_size

    low, high = 1e-100, math.pi / 2 * (1 - 1e-15)
    step = brentq(excess, low, high, xtol=1e-15) if excess(low) < 0 < excess(high) else high / 2
    # The tanh-sinh rule on (0, 1).
    t, spacing = np.linspace(-3.1, 3.1, 801, retstep=True)
    inside = math.pi / 2 * np.sinh(t)
    nodes, weights = 1 / (1 + np.exp(-2 * inside)), spacing * math.pi / 4 * np.cosh(t) / np.cosh(inside) ** 2
    total = 0.0
    for a, b in ((low, step), (step, high)):
        bound = np.exp(np.minimum(excess(a + (b - a) * nodes) * p / (1 - p), 50))
        total += (b - a) * weights @ (np.exp(-bound) if p < 1 else -np.expm1(-bound))
    return total * 2 / math.pi
