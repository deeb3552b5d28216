"""Hutch++: Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation"."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._hutchinson import deflated_sampler
from jaxsketch.spectral.traces._running_mean import Stage, probe, tally_of, used_columns


class _Stored(NamedTuple):
    basis: la.Block
    basis_products: la.Block
    probes: la.Block
    probe_products: la.Block


def hutchpp(key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None) -> Stage:
    """A third of the budget finds a basis Q, a third gives tr(Qᴴ A Q), and the rest samples the remainder."""
    kind, has_room = kind or "rademacher", stored is not None
    stored = stored or _Stored(*[la.zeros(op._rows, 0, op.dtype)] * 4)
    # A stored tracker goes on with these very probes.
    sketch_key, basis_key, probe_key = jax.random.split(key, 3)
    rank = budget // 3

    sketch = op._matmat(probe(sketch_key, op, kind, rank))
    basis = la.orthonormalize(basis_key, sketch, stored.basis).q
    probes = probe(probe_key, op, kind, budget - 2 * rank)
    basis_products, probe_products = la.split_columns(op._matmat(la.hstack([basis, probes])), [rank])
    new = basis, basis_products, probes, probe_products
    stored = _Stored(*map(la.hstack, zip(stored, new, strict=True)))

    # Probes are projected after the product, so that they still serve when the basis has grown.
    along = la.inner(stored.basis, stored.probes)
    remainders = la.column_dots(
        stored.probes - la.matmul(stored.basis, along),
        stored.probe_products - la.matmul(stored.basis_products, along),
    )
    core = la.inner(stored.basis, stored.basis_products)
    captured = jnp.trace(core)
    spent, is_used = stored.probes.shape[1] + 2 * len(core), used_columns(stored.probes, has_room)
    tally = tally_of(op, captured + remainders, spent, la.norm(core), is_used=is_used)
    return Stage(stored, tally, deflated_sampler(kind, stored.basis, captured, tally), spent)
