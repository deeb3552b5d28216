"""XTrace, and the default estimator built on it.

See Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._hutchinson import deflated_sampler
from jaxsketch.spectral.traces._leave_out import Pairs, Remainder, removed_directions, shared_error
from jaxsketch.spectral.traces._nystrom_control import nystrom_control
from jaxsketch.spectral.traces._running_mean import Stage, Tally, count_of, only, probe, tally_of

# Deflation halves the number of probes, so it must halve the variance. For Hermitian A it removes at most
# twice the share of ‖A − cI‖²_F that lies in the range of the basis, which must therefore reach a quarter.
_WORTHWHILE_SHARE = 0.25


class Sketch(NamedTuple):
    """Probes Ω and products Y = A Ω, where Y = (basis @ r) * scales to rounding error."""

    probes: la.Block
    products: la.Block
    basis: la.Block
    r: Array
    scales: Array


class _Stored(NamedTuple):
    sketch: Sketch
    basis_products: la.Block


class _Samples(NamedTuple):
    values: Array
    size: Array  # of the terms that may have cancelled in them
    shared: Array  # the error common to them all


def draw_sketch(key: Array, op: Operator, count: int, kind: str, old: Sketch | None = None) -> Sketch:
    """A sketch with `count` more probes than `old`."""
    probe_key, basis_key = la.branches(key, 2)
    probes = probe(probe_key, op, kind, count)
    products = op._matmat(probes)
    new = la.orthonormalize(basis_key, products, old.basis if old else None)
    if old is None:
        return Sketch(probes, products, new.q, new.r, new.scales)
    r = jnp.block([[old.r, new.overlap], [jnp.zeros_like(new.overlap.T), new.r]])
    probes, products, basis = map(la.hstack, zip(old[:3], (probes, products, new.q), strict=True))
    return Sketch(probes, products, basis, r, jnp.hstack([old.scales, new.scales]))


def xtrace(
    key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None, refine: bool = False
) -> Stage:
    """Half of the budget goes to probes, and half to the basis of their products."""
    sketch = draw_sketch(key, op, budget // 2, kind or "sphere", stored.sketch if stored else None)
    products = op._matmat(sketch.basis[:, len(stored.sketch.r) if stored else 0 :])
    products = la.hstack([stored.basis_products, products]) if stored else products
    forms, normalize, strength = _forms_and_lengths(sketch), kind != "rademacher", 1.0 if refine else None
    is_used = forms[1] > 0 if stored else None
    directions = removed_directions(sketch.r if is_used is None else sketch.r + jnp.diag(~is_used))
    found, captured = _leave_one_out(sketch, forms, directions, products, normalize, strength, is_used)
    tally = tally_of(
        op, found.values, 2 * count_of(sketch.scales, is_used), found.size, found.shared, is_used
    )
    sampler = deflated_sampler(kind or "rademacher", sketch.basis, captured, tally)
    return Stage(_Stored(sketch, products), tally, sampler, 2 * len(sketch.r))


def xtrace_if_worthwhile(key: Array, op: Operator, budget: int, kind: str | None) -> Tally:
    """XTrace, unless the first half of the products shows that more probes would do better than deflation."""
    sketch_key, probe_key = la.branches(key, 2)
    # XTrace rescales its probes anyway, so only the plain estimate need put them on the sphere.
    sketch = draw_sketch(sketch_key, op, budget // 2, kind or "gaussian")
    directions = removed_directions(sketch.r)
    forms = _forms_and_lengths(sketch)
    share = _deflated_share(*lax.stop_gradient((sketch, *forms)), directions)
    deflate = share >= _WORTHWHILE_SHARE
    # Choosing the block, not the branch, keeps this to one product under vmap as well.
    more = partial(probe, probe_key, op, kind or "rademacher", budget // 2)
    block = la.when(~deflate, more, sketch.basis, is_cheap=True)
    products = op._matmat(block)
    # The control variate moves with the share, so switching it on at the threshold would bias the choice.
    strength = jnp.where(deflate, jnp.minimum(share / _WORTHWHILE_SHARE - 1, 1), 0)

    def deflated() -> _Samples:
        found, _ = _leave_one_out(sketch, forms, directions, products, kind != "rademacher", strength)
        return found._replace(values=jnp.tile(found.values, 2))

    first, second = (
        forms[0] if kind else forms[0] / (forms[1] / float(len(block))),
        la.forms_of(block, products),
    )
    plain = _Samples(jnp.hstack([first, second.values]), second.size, jnp.zeros_like(second.size))
    values, size, shared = la.when(deflate, deflated, plain)
    return tally_of(op, values, len(values), size, shared, ~deflate | (jnp.arange(len(values)) >= len(first)))


def _forms_and_lengths(sketch: Sketch) -> tuple[Array, Array]:
    """ωᴴ A ω and ωᴴ ω for each probe."""
    sums = la.column_dots(sketch.probes, sketch.products), la.squared(sketch.probes).sum(axis=0)
    return lax.optimization_barrier(sums)  # or XLA stores the terms, to add them up in two ways


def _deflated_share(sketch: Sketch, forms: Array, lengths: Array, directions: Array) -> Array:
    """Estimates ‖Qᴴ (A − cI)‖²_F / ‖A − cI‖²_F, with c the mean eigenvalue, by leaving each probe out."""
    (probes, products, basis, r, scales), unit = sketch, la.magnitude(sketch.scales)
    eigenvalue = jnp.sum(forms) / unit / jnp.sum(lengths)
    along = r * (scales / unit) - eigenvalue * la.inner(basis, probes)
    kept = la.diagonal(la.inner(along, along)).real - la.squared(la.diagonal(la.inner(directions, along)))
    return jnp.sum(kept) / la.squared(products / unit - eigenvalue * probes).sum()


def _leave_one_out(
    sketch: Sketch,
    forms_and_lengths: tuple[Array, Array],
    directions: Array,
    basis_products: la.Block,
    normalize: bool,
    strength: Array | float | None,
    is_used: Array | None = None,
) -> tuple[_Samples, Array]:
    """The XTrace samples, less this share of the Nyström control variate; and tr(Qᴴ A Q)."""
    (probes, products, basis, r, scales), (values, lengths) = sketch, forms_and_lengths
    n, k, unit = float(len(probes)), count_of(lengths, is_used), la.magnitude(scales)
    core, probed = la.inner(basis, basis_products) / unit, la.inner(basis_products, probes) / unit
    along = la.inner(basis, probes)
    first = la.with_derivative_of(la.inner(basis, products), r * scales) / unit
    forward = first - la.matmul(core, along)
    remainder = Remainder(
        directions=directions,
        core=core,
        along=along,
        forward=forward,
        backward=probed - la.inner(core, along),
        outside=values / unit - la.diagonal(la.inner(probed, along) + la.inner(along, forward)),
        outside_length=only(is_used, lengths - la.diagonal(la.inner(along, along)).real, 1),
        dimension=n - k if normalize else None,
    )
    pairs, forms = Pairs(remainder.directions), remainder.rescale(remainder.forms())
    lost = pairs.compress(core)
    corrections, paired = forms.singly - la.diagonal(lost), forms.paired - pairs.trace(lost)
    captured = jnp.sum(la.diagonal(core))

    if strength is not None:
        control = nystrom_control(remainder, basis, basis_products, unit, corrections, strength)
        # This factor is 1. Its derivative keeps the estimate proportional to A when A is scaled.
        frozen = lax.stop_gradient(captured)
        growth = 1 + (captured - frozen) / jnp.where(frozen.real > 0, frozen, 1)
        corrections, paired = corrections - growth * control.singly, paired - control.paired
    shared = shared_error(*lax.stop_gradient((corrections, paired)), is_used)
    size = jnp.sqrt(jnp.sum(la.squared(lax.stop_gradient(core))))
    return _Samples(unit * (captured + corrections), unit * size, unit * shared), unit * captured
