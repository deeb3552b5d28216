"""NA-Hutch++, whose queries do not depend on any answer.

See Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation", and Jiang, Pham,
Woodruff and Zhang, "Optimal Sketching for Trace Estimation".
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._hutchinson import corrected_samples, corrected_tally
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, probe, used_columns

Split = tuple[float, float, float]
DEFAULT_SPLIT = (0.25, 0.5, 0.25)


class _Stored(NamedTuple):
    probes: tuple[la.Block, ...]  # S, R and G
    products: tuple[la.Block, ...]


def check_split(split: Any) -> Split:
    shares = np.asarray(split).tolist()
    is_triple = isinstance(shares, list) and len(shares) == 3
    if is_triple and all(isinstance(c, float) and c > 0 for c in shares) and abs(sum(shares) - 1) < 1e-6:
        return shares[0], shares[1], shares[2]
    raise ValueError(
        f"split={split!r} must be three positive shares that add up to 1, such as {DEFAULT_SPLIT}."
    )


def smallest_budget(split: Split) -> int:
    """The budget from which on each of S, R and G has a column."""
    return math.ceil(1 / min(split) - 1e-6)


def na_hutchpp(
    key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None, split: Split
) -> Stage:
    """The trace of A R (Sᴴ A R)⁺ (A S)ᴴ, plus Hutchinson's estimate of the rest from the probes G."""
    kind, has_room = kind or "rademacher", stored is not None
    nothing = (la.zeros(op._rows, 0, op.dtype),) * 3
    stored = stored or _Stored(nothing, nothing)
    sizes = [int(share * budget + 1e-6) for share in split[:2]]

    def extend(parts: tuple[la.Block, ...], block: la.Block) -> tuple[la.Block, ...]:
        new_parts = la.split_columns(block, [sizes[0], sum(sizes)])
        return tuple(map(la.hstack, zip(parts, new_parts, strict=True)))

    block = probe(key, op, kind, budget)
    stored = _Stored(extend(stored.probes, block), extend(stored.products, op._matmat(block)))
    (s, _, g), (a_s, a_r, a_g) = stored

    scale = la.magnitude(a_r)
    u, singular_values, vh = jnp.linalg.svd(la.inner(s, lax.stop_gradient(a_r) / scale), full_matrices=False)
    # The pseudoinverse is applied as two factors: forming it would multiply the rounding error by its norm.
    is_signal = singular_values > 4 * la.epsilon(op.dtype) * singular_values[0]
    weights = jnp.where(is_signal, lax.rsqrt(singular_values), 0)
    left = la.matmul(a_r, la.adjoint(vh) * weights)
    right = la.matmul(lax.stop_gradient(a_s) / scale, u * weights)
    spent = sum(probes.shape[1] for probes in stored.probes)
    tally = corrected_tally(op, left, right, g, a_g, used_columns(g, has_room))
    sampler = Sampler(corrected_samples, kind, (left, right))
    return Stage(stored, tally._replace(num_matvecs=jnp.int32(spent)), sampler, spent)
